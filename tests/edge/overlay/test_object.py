"""The committed object and the agent's view of it both follow from the C source."""

import hashlib
import subprocess

import pytest

from tests.support import CHECKOUT
from tpm.ebpf.clang import compile_source
from tpm.edge.overlay import layout
from tpm.lab.processes import run
from tpm.wire import tunnel_format

SOURCES = CHECKOUT / "bpf/overlay"


def test_the_object_was_built_from_these_sources():
    _, *lines = (SOURCES / "sources.sha256").read_text().splitlines()
    recorded = {name.removeprefix("./"): digest for digest, name in map(str.split, lines)}
    files = [*SOURCES.glob("*.[ch]"), SOURCES / "overlay.o"]
    actual = {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in files}
    assert actual == recorded, "run `make bpf`"


def test_the_same_compiler_makes_the_same_instructions(tmp_path):
    compiler = (SOURCES / "sources.sha256").read_text().splitlines()[0].removeprefix("# ")
    if run(["clang", "--version"]).splitlines()[0] != compiler:
        pytest.skip(f"the object was built by {compiler}")
    run([CHECKOUT / "scripts/build-bpf", tmp_path])

    def instructions(directory):
        command = "llvm-objcopy", "--dump-section", "tc=/dev/stdout", "overlay.o", tmp_path / "rest"
        return subprocess.run(command, cwd=directory, capture_output=True, check=True).stdout

    assert instructions(tmp_path) == instructions(SOURCES) != b""


def test_the_agents_structures_and_constants_are_those_of_the_programs(tmp_path):
    label = layout.Label(1)
    sizes = {
        "settings": len(layout.pack_settings(bytes(8), 1, 1, {}, False)),
        "address": len(layout.pack_address("10.0.0.1")),
        "label": len(label.pack()),
        "elephant": len(layout.pack_elephant(label, 0)),
        "detour": len(layout.pack_detour([label] * 100)),
        "flow_key": layout._FLOW_KEY.size,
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
    claims = [f'_Static_assert({name} == {value}, "");' for name, value in values.items()]
    (tmp_path / "claims.c").write_text("\n".join([f'#include "{SOURCES}/overlay.c"', *claims]))
    compile_source(tmp_path / "claims.c", "-fsyntax-only")
