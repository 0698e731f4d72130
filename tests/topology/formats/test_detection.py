import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.reading import SAMPLES, damaged
from tpm.errors import CONTROL_CHARACTER, InputError
from tpm.topology import dump_topology, load_topology

COUNTS = {
    "topology.dot": (2, 1, 2),
    "tiny.clab.yml": (2, 1, 2),
    "netbox-cables.csv": (2, 1, 2),
    "ifnames.yaml": (2, 1, 2),
    "p4app.json": (2, 1, 2),
    "p4-tutorial-old.json": (2, 1, 2),
    "hpcc-topology.txt": (2, 2, 3),
    "sndlib-native.txt": (0, 2, 1),
    "sndlib-demands.xml": (0, 2, 1),
    "node-link-servers.json": (4, 1, 4),
    "node-link-attrs.json": (0, 3, 3),
    "yed.graphml": (0, 2, 1),
}


def whole(topology):
    return topology.hosts, topology.switches, topology.links, topology.interfaces


@pytest.mark.parametrize("name", COUNTS)
def test_a_format_is_known_by_its_content_and_survives_export(load, caplog, name):
    topology = load((SAMPLES / name).read_text())
    assert (len(topology.hosts), len(topology.switches), len(topology.links)) == COUNTS[name]
    caplog.clear()
    assert whole(load(dump_topology(topology))) == whole(topology)
    assert caplog.messages == []


@pytest.mark.parametrize("name", COUNTS)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused_in_plain_text(tmp_path_factory, name, data):
    file = tmp_path_factory.getbasetemp() / "damaged"
    file.write_text(data.draw(damaged((SAMPLES / name).read_text())))
    try:
        topology = load_topology(file)
    except InputError as error:
        assert str(error).startswith(str(file))
        assert not CONTROL_CHARACTER.search(str(error))
    else:
        file.write_text(dump_topology(topology))
        assert whole(load_topology(file)) == whole(topology)


@pytest.mark.parametrize("text", ["a b\nb c\n", '{"name": "x"}', "a: [b\n", "src,dst\na,b\n"])
def test_an_unknown_format_is_answered_with_the_known_ones(load, text):
    with pytest.raises(InputError, match=r"no known format.*GraphML.*containerlab.*NetBox"):
        load(text)


@pytest.mark.parametrize(
    ("opening", "repeated", "count", "limit"),
    [
        ("version: 1\nhosts:\n", "- a-host-with-a-long-name-here\n", 2_000_000, "32 MiB for YAML"),
        ("version: 1\nhosts: [", "a,", 3_000_000, "2,000,000 values"),
        ("version: 1\nhosts:\n", "- a\n", 250_001, "250,000 entries"),
        ("topology:\n  nodes: ", "[", 99, "16"),
        ('{"nodes": [', "1,", 4_000_001, "4,000,000 values"),
        ('{"topology": {"links": ', "[", 99, "16"),
        ("graph ", "{", 99, "16"),
        ("graph {", "a;", 500_000, "1,000,000 words"),
        ("graph ", "[ a ", 99, "16"),
        ("<graphml>", "<a>", 99, "64"),
        ("<network>", "<a/>", 4_000_001, "4,000,000 tags"),
        ("NODES (\n)\nADMISSIBLE_PATHS (\n", "D (\n", 99, "16"),
        ("999999999 1 1\n0\n", "0 1 1Gbps 1ms 0\n", 1, "250,000 nodes"),
        ("side_a_device\n", "\n", 1_000_001, "1,000,000 lines"),
        ('{"targets": {"a": {"num-hosts": 999999999', "}", 3, "250,000 hosts"),
    ],
)
def test_a_file_past_a_limit_is_refused(load, opening, repeated, count, limit):
    with pytest.raises(InputError, match=f"the limit of {limit}"):
        load(opening + repeated * count)


def test_a_small_file_cannot_stand_for_a_huge_one(load):
    group = "{" + " ".join(f"n{index}" for index in range(600)) + "}"
    with pytest.raises(InputError, match="limit of 250,000 edges"):
        load(f"graph {{ {group} -- {group} }}")
    with pytest.raises(InputError, match="nesting is deeper"):
        load("topology: &endless\n  <<: *endless\n")


def test_a_name_with_a_control_character_is_refused():
    with pytest.raises(InputError, match=r"line 2: the name 'a\\x1b\[31mb'"):
        load_topology(SAMPLES / "escape.yaml")


def test_windows_1252_is_read_with_a_note(tmp_path, caplog):
    (tmp_path / "g").write_bytes('graph [ node [ id 1 label "Zürich" ] ]'.encode("cp1252"))
    assert load_topology(tmp_path / "g").switches == ("Zürich",)
    assert "read as Windows-1252" in caplog.text
