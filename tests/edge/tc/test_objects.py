"""The committed objects and the agent's view of them both follow from the C source."""

import hashlib
import subprocess

import pytest

from tests.support import CHECKOUT
from tpm.ebpf.clang import compile_source
from tpm.edge.bridge import pins
from tpm.edge.bridge.encapsulations.port_address import PORTS_LEFT, UPLINK
from tpm.edge.bridge.encapsulations.vlan import TREE
from tpm.edge.bridge.pipeline import ELEPHANT, FLOW_ID, LABEL
from tpm.edge.overlay import layout
from tpm.edge.tc.flow_key import FLOW_KEY, pack_address
from tpm.lab.processes import run
from tpm.wire import tunnel_format
from tpm.wire.format import ELEPHANT_MARK, FLOW_ID_SHIFT, Kind

SOURCES = CHECKOUT / "bpf"


def test_the_objects_were_built_from_these_sources():
    _, *lines = (SOURCES / "sources.sha256").read_text().splitlines()
    recorded = {name.removeprefix("./"): digest for digest, name in map(str.split, lines)}
    files = [*SOURCES.glob("*/*.[cho]"), SOURCES / "packet.h", SOURCES / "wire.h"]
    actual = {
        str(file.relative_to(SOURCES)): hashlib.sha256(file.read_bytes()).hexdigest()
        for file in files
    }
    assert actual == recorded, "run `make bpf`"


@pytest.mark.parametrize("name", ["bridge", "overlay"])
def test_the_same_compiler_makes_the_same_instructions(tmp_path, name):
    compiler = (SOURCES / "sources.sha256").read_text().splitlines()[0].removeprefix("# ")
    is_same = run(["clang", "--version"]).splitlines()[0] == compiler
    run([CHECKOUT / "scripts/build-bpf", tmp_path])

    def instructions(directory):
        command = (
            "llvm-objcopy",
            "--dump-section",
            "tc=/dev/stdout",
            f"{name}/{name}.o",
            tmp_path / "rest",
        )
        return subprocess.run(command, cwd=directory, capture_output=True, check=True).stdout

    assert instructions(tmp_path) and instructions(SOURCES)
    assert not is_same or instructions(tmp_path) == instructions(SOURCES)


def test_the_overlays_structures_and_constants_are_those_of_its_programs(tmp_path):
    label = layout.Label(1)
    sizes = {
        "settings": len(layout.pack_settings(bytes(8), 1, 1, {}, False)),
        "address": len(pack_address("10.0.0.1")),
        "label": len(label.pack()),
        "elephant": len(layout.pack_elephant(label, 0)),
        "detour": len(layout.pack_detour([label] * 100)),
        "flow_key": FLOW_KEY.size,
        "flow": layout._FLOW.size,
        "flow_slot": layout._FLOW_SLOT.size,
        "peer_event": layout._PEER_EVENT.size,
        "elephant_event": layout._ELEPHANT_EVENT.size,
        "echo_event": layout._ECHO_EVENT.size,
        "hop_event": layout._HOP_EVENT.size,
        "departure_event": layout._DEPARTURE_EVENT.size,
        "probe": tunnel_format._REQUEST.size,
    }
    enums = tunnel_format.TunnelKind, tunnel_format.ProbeKind, tunnel_format.ProbeFlag
    values = {
        **{f"sizeof(struct {name})": size for name, size in sizes.items()},
        **{name.upper(): index for index, name in enumerate(layout.COUNTERS)},
        **{member.name: member.value for enum in enums for member in enum},
        "COUNTERS": len(layout.COUNTERS),
        "MAX_TUNNEL_PORTS": layout.MAX_TUNNEL_PORTS,
        "SEEN_PROBES": tunnel_format.SEEN_PROBES,
        "PROBE_VERSION": tunnel_format.VERSION,
    }
    assert_in_c(tmp_path, "overlay", values)


def test_the_bridges_structures_and_labels_are_those_of_its_program(tmp_path):
    def offset(bits):
        return (LABEL.width - bits.start - bits.width) // 8

    values = {
        "sizeof(struct pin)": pins._PIN.size,
        "sizeof(struct pin_settings)": pins._SETTINGS.size,
        "sizeof(struct totals)": pins._TOTALS.size,
        "sizeof(struct event)": pins._EVENT.size,
        "ELEPHANT_EVENT": pins._ELEPHANT_EVENT,
        "ELEPHANT_MARK": ELEPHANT_MARK,
        "FLOW_ID_SHIFT": FLOW_ID_SHIFT,
        "KIND_UNICAST": Kind.UNICAST.value,
        "ELEPHANT": ELEPHANT.put(1) >> 16,
        "SECOND_UPLINK": UPLINK.put(1) >> 16,
        **{
            f"__builtin_offsetof(union label, {name})": offset(bits)
            for name, bits in [("tree", TREE), ("ports_left", PORTS_LEFT), ("flow_id", FLOW_ID)]
        },
    }
    assert_in_c(tmp_path, "bridge", values)


def assert_in_c(directory, program, values):
    claims = [f'_Static_assert({name} == {value}, "");' for name, value in values.items()]
    source = f'#include "{SOURCES}/{program}/{program}.c"'
    (directory / "claims.c").write_text("\n".join([source, *claims]))
    compile_source(directory / "claims.c", "-fsyntax-only")
