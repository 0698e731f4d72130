"""The `[overlay]` table of the agent's file."""

import pytest

from tests.edge.overlay.kernel import two_hosts
from tests.support import needs_root
from tpm.edge.daemon.config import load_config
from tpm.errors import InputError, SetupError
from tpm.lab.processes import batch
from tpm.switches.namespace import call_in

GOOD = 'version = 1\nrate = "25G"\n\n[overlay]\nuplinks = ["lo"]\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, **saving):
        (file := tmp_path / "agent.toml").write_text(text, **saving)
        return load_config(file)

    return write_and_load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_uplink_is_a_whole_configuration_however_it_was_saved(load, encoding):
    config = load(GOOD, encoding=encoding, newline="\r\n")
    assert (config.rate_bps, config.file.overlay.uplinks) == (25 * 10**9, ("lo",))
    assert set(config.file.overlay.tunnels) == {4789, 8472, 6081}


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("uplinks", "uplink", 5, "unknown key 'overlay.uplink'"),
        ('["lo"]', '"lo"', 5, "list"),
        ('["lo"]', "[]", 5, "at least 1"),
        ('["lo"]', '["lo", "lo"]', 5, "named twice"),
        ('["lo"]', '["eth0, eth1"]', 5, "interface"),
        ('["lo"]', '["lo"]\nmode = "watch"', 6, "'steer' or 'observe'"),
        ('["lo"]', '["lo"]\nbroker = "broker.example"', 6, "mqtts://HOST"),
        ('["lo"]', '["lo"]\nvxlan_ports = [6081]', 4, "none in common"),
        ('["lo"]', '["lo"]\ngeneve_ports = [70000]', 6, "65535"),
        ('["lo"]', '["lo"]\nfabric_rate = "fast"', 6, "rate"),
        ('"25G"', '"25G"\ntopology = "fattree:4"', 3, "owns a bridge"),
        ('"25G"', '"25G"\nscheme = "dard"', 3, "topology"),
        ('"25G"', '"25G"\nhost = "rack 1/h0"', 3, "no valid name"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, old, new, line, cause):
    with pytest.raises(InputError) as caught:
        load(GOOD.replace(old, new))
    assert f"agent.toml, line {line}:" in str(caught.value)
    assert cause in str(caught.value)


@pytest.mark.parametrize("uplink", ["lo", "absent0"])
def test_without_a_rate_the_uplink_must_be_a_card(load, uplink):
    with pytest.raises(SetupError, match=r"set overlay\.uplinks"):
        load(f'version = 1\n[overlay]\nuplinks = ["{uplink}"]')


@needs_root
def test_a_rate_is_asked_for_where_the_uplink_has_no_speed(load):
    with two_hosts() as (host, _), pytest.raises(SetupError, match='like rate = "25G"'):
        batch("ip", host, ["link add empty type bridge"])
        call_in(host, lambda: load('version = 1\n[overlay]\nuplinks = ["empty"]'))
