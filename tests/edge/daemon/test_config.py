import contextlib
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import needs_root
from tpm.edge.daemon.config import load_config
from tpm.errors import InputError

GOOD = """\
version = 1
host = "h0"
topology = "fattree:4"
rate = "10G"
scheme = "pflbs"

[bridge]
uplink = "eth1"

[schemes.pflbs]
period_s = 0.1
"""


def agent(*arguments, prefix=()):
    command = [*prefix, sys.executable, "-m", "tpm.edge", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "agent.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_however_it_was_saved(file, encoding):
    file.write_text(GOOD, encoding, newline="\r\n")
    config = load_config(file)
    assert (config.file.bridge.uplink, config.settings.period_s) == ("eth1", 0.1)
    assert config.topology.links[0].rate_bps == 10**10


def test_a_topology_file_is_found_beside_the_configuration(file):
    links = "links: [{a: h0, b: s}, {a: h1, b: s}]"
    file.with_name("net.yaml").write_text(f"version: 1\nhosts: [h0, h1]\nswitches: [s]\n{links}")
    file.write_text(GOOD.replace("fattree:4", "net.yaml"))
    assert load_config(file).topology.hosts == ("h0", "h1")


@pytest.mark.parametrize(
    ("good", "bad", "complaint"),
    [
        ("version = 1", "version = 2", "line 1: version is 2"),
        ('"h0"', '"h99"', "line 2: unknown host 'h99'"),
        ('"h0"', '"h0', "line 2: not valid TOML"),
        ("fattree:4", "fattree:3", "line 3: fattree:3"),
        ("10G", "fast", "line 4: rate: 'fast' is not a rate"),
        ('"pflbs"', '"pflb"', "line 5: unknown scheme 'pflb'"),
        ("uplink", "uplnk", "line 8: unknown key 'bridge.uplnk'"),
        ('uplink = "eth1"', "", "line 7: the key 'bridge.uplink' is missing"),
        ("eth1", "eth 1", "line 8: bridge.uplink: 'eth 1' is no interface name"),
        ("schemes.pflbs", "schemes.other", "line 10: unknown scheme 'other'"),
        ("0.1", "-1", "line 11: schemes.pflbs.period_s is -1"),
    ],
)
def test_a_mistake_is_named_with_its_line(file, good, bad, complaint):
    file.write_text(GOOD.replace(good, bad))
    with pytest.raises(InputError) as caught:
        load_config(file)
    assert f"{file}, {complaint}" in str(caught.value)


@given(st.integers(0, len(GOOD)), st.integers(0, 8), st.text("[]{}=.\"'\n\\0 9-ex\x00", max_size=6))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, start, length, damage):
    file = tmp_path_factory.getbasetemp() / "damaged.toml"
    file.write_text(GOOD[:start] + damage + GOOD[start + length :])
    with contextlib.suppress(InputError):
        assert load_config(file).file.version == 1


def test_the_agent_checks_a_file_and_exits_with_2_on_a_bad_one(file):
    file.write_text(GOOD)
    assert agent("--check", "--config", file).returncode == 0
    file.write_text(GOOD.replace("0.1", "true true"))
    result = agent("--config", file)
    assert result.returncode == 2
    assert result.stderr.startswith(f"tpm-agent: {file}, line 11: not valid TOML")


@needs_root
def test_too_small_an_mtu_is_refused_with_both_remedies(file, tmp_path):
    file.write_text(GOOD.replace('"eth1"', f'"eth1"\nrun_directory = "{tmp_path}"'))
    cabled = ["unshare", "--net", "sh", "-c", 'ip link add eth1 type veth && exec "$@"', "sh"]
    result = agent("--config", file, prefix=cabled)
    assert result.returncode == 2
    assert "eth1 has MTU 1500 and pflbs needs 1538" in result.stderr
    assert "1462" in result.stderr
