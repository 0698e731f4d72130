import hashlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpm.errors import InputError
from tpm.topology import Control, Link, dump_topology, load_topology

VERSION_1 = """\
version: 1
rate: 10G
hosts: [web, no]
switches:
  - left
  - {name: right, grpc: "127.0.0.1:9559", device_id: 7}
links:
  - {a: web, b: left}
  - {a: no, b: right, rate: 2.5 Gbit/s}
  - {a: left, a_port: 0, b: right, b_port: 9, delay_s: 0.001}
"""


@pytest.mark.parametrize(
    ("source", "hosts", "switches", "links", "pods"),
    [
        ("fattree:4", 16, 20, 48, 4),
        ("fattree:8", 128, 80, 384, 8),
        ("leafspine:4,2,3", 12, 6, 20, 4),
        ("clos:4,4", 8, 10, 24, 2),
        ("threetier", 24, 20, 60, 3),
        ("star:5", 5, 1, 5, 1),
    ],
)
def test_generators_have_their_sizes(source, hosts, switches, links, pods):
    topology = load_topology(source)
    topology.require_connected()
    assert topology.hosts == tuple(f"h{index}" for index in range(hosts))
    assert (len(topology.switches), len(topology.links)) == (switches, links)
    assert len(topology.pods) == pods
    for switch in topology.switches:
        down = topology.down_ports(switch)
        assert down == list(range(len(down)))


@given(st.integers(8, 40), st.integers(3, 6), st.integers(1, 8), st.integers(0, 999))
def test_a_jellyfish_is_connected_and_nearly_out_of_ports(switches, ports, tors, seed):
    topology = load_topology(f"jellyfish:{switches},{ports},{tors},1,{seed}")
    topology.require_connected()
    free = [ports - len(topology.peers(switch)) for switch in topology.switches]
    assert set(free) <= {0, 1}
    assert len({frozenset((link.a, link.b)) for link in topology.links}) == len(topology.links)


def test_a_jellyfish_string_always_names_the_same_graph():
    cabling = str([link.ends for link in load_topology("jellyfish:20,4,8,2").links])
    assert hashlib.sha256(cabling.encode()).hexdigest()[:12] == "df85ed71d616"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_version_1_file_opens_whole(tmp_path, encoding):
    file = tmp_path / "site.yaml"
    file.write_text(VERSION_1, encoding, newline="\r\n")
    topology = load_topology(file, rate_bps=1)
    assert (topology.hosts, topology.switches) == (("web", "no"), ("left", "right"))
    assert topology.control == {"right": Control(grpc="127.0.0.1:9559", device_id=7)}
    assert topology.links == (
        Link("web", 0, "left", 1, 10**10),
        Link("no", 0, "right", 0, 25 * 10**8),
        Link("left", 0, "right", 9, 10**10, 0.001),
    )
    file.write_text(dump_topology(topology))
    again = load_topology(file)
    assert (again.hosts, again.links) == (topology.hosts, topology.links)
    assert again.control == topology.control


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 2\nracks: []", "line 1: format version 2"),
        ("rate: 10G", "rate: fast", "line 2: 'fast' is not a rate"),
        ("rate: 10G", "speed: 10G", "line 2: unknown key 'speed'"),
        ("[web, no]", "[web, no, web]", "line 3: the name 'web' is used twice"),
        ("b: left}", "b: lft}", "line 8: unknown node 'lft'"),
        ("b: left}", "b: no}", "line 8: a link joins the hosts"),
        ("b: left}", "b: right, b_port: 9}", "line 10: port 9 of right has two links"),
        ("b_port: 9", "b_port: -9", "line 10: expected a whole number"),
        (", b: left}", "}", "line 8: the key 'b' is missing"),
        ("b: left}", "b: left", "line 9: not valid YAML"),
        ("[web, no]", "[" * 5000, "line 3: .*nesting"),
    ],
)
def test_a_wrong_file_names_line_and_cause(tmp_path, old, new, message):
    file = tmp_path / "site.yaml"
    file.write_text(VERSION_1.replace(old, new))
    with pytest.raises(InputError, match=f"site.yaml, {message}"):
        load_topology(file)


@given(st.integers(0, len(VERSION_1)), st.integers(0, 9), st.text(max_size=4))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, start, length, noise):
    file = tmp_path_factory.getbasetemp() / "damaged.yaml"
    file.write_text(VERSION_1[:start] + noise + VERSION_1[start + length :])
    try:
        assert load_topology(file).switches
    except InputError as error:
        assert "damaged.yaml" in str(error)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("fattree:3", "even"),
        ("fattree", "fattree:K"),
        ("fattree:four", "whole numbers"),
        ("fattree:1000", "the limit is"),
        ("jellyfish:10,2,10,2", "too few ports"),
        ("fatree:4", "no such file, and not one of fattree:K"),
    ],
)
def test_a_wrong_string_says_what_to_write(source, message):
    with pytest.raises(InputError, match=message):
        load_topology(source)
