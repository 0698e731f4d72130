"""Record what the release does, by running its own code: `python -m tests.compatibility.record`.

This needs root and BMv2. Run it after adding a question to surface.py, never to make a test pass.
The imports of internal modules here are the release's, so they are made only once that is running.
"""

import json
import re
import subprocess
import sys
import sysconfig
import tempfile
import time
import tomllib
import venv
from pathlib import Path

import tomli_w
from paho.mqtt import subscribe
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from tests.compatibility import surface
from tests.compatibility.release import RECORDED, unpack
from tests.support import tpmctl

WRITTEN_BY_HAND = {
    "site.yaml": """\
version: 1
rate: 10G
hosts: [h0, h1]
switches:
  - {name: left, ovsdb: "unix:/run/left.sock", datapath_id: 7}
  - {name: right, grpc: "127.0.0.1:9559", device_id: 2}
  - spine
links:
  - {a: h0, b: left}
  - {a: h0, b: right}
  - {a: h1, b: right, rate: 25G}
  - {a: left, a_port: 48, b: spine, b_port: 1, delay_s: 0.001}
  - {a: right, a_port: 48, b: spine, b_port: 2}
""",
    "traffic.csv": "src,dst,bytes,start\nh0,h1,,\nh1,h0,50000,0.1\n",
    "demands.csv": "src,dst,rate,min_latency,max_latency\nl0,l1,8M,0,2ms\nl1,l0,1M,0,0\n",
    "sizes.cdf": "0 0\n10000 0.5\n100000 1\n",
}
UNSTABLE = re.compile(
    r"echoes_lost|late_or_unasked|counters\.(probes_lost|moves)|scaled_settings\."
)
"""What shows only if a frame is lost or a flow moves, and what the lab chooses to scale."""


def save(name, value):
    (RECORDED / f"{name}.json").write_text(json.dumps(value, indent=1, default=sorted) + "\n")


def record_files():
    for name, text in WRITTEN_BY_HAND.items():
        (RECORDED / name).write_text(text)
    exported = tpmctl("topo", "export", "leafspine:2,2,1", "--rate", "10M").stdout
    (RECORDED / "topology.yaml").write_text(exported)
    tpmctl("trees", "topology.yaml", "--output", "plan.json", cwd=RECORDED)
    frames = surface.frames() | internal_frames()
    save("frames", frames)
    packets = [Ether(bytes.fromhex(frame)) for frame in frames.values()]
    for packet in packets:
        packet.time = 0
    wrpcap(str(RECORDED / "frames.pcap"), packets)


def internal_frames():
    """Those that only agents build: a failure notification, and the signalling of VLAN trees."""
    from tpm.schemes.failures.news import News, Scope
    from tpm.wire.news import pack_news

    from tpm.topology import Port, load_topology
    from tpm.wire import Template, trees
    from tpm.wire.format import Locator, SignalKind

    topology = load_topology(RECORDED / "topology.yaml")
    h0, h1 = (Locator.of(topology, host) for host in topology.hosts)
    notice = pack_news(topology, News(Port("l0", 1), 0.5, "h0", Scope.RACK, 1))
    built = {
        "notification": Template.probe(h0.mac, [2, 1, 0], kind=SignalKind.NEWS).frame(0) + notice,
        "announcement": trees.announcement(h0, 100, bytes.fromhex("020000000001"), 7),
        "roll call": trees.roll_call(h0, 100),
        "echo": trees.echo(h0, 101, h1, 9),
    }
    return {name: frame.hex() for name, frame in built.items()}


def record_settings():
    """A configuration that has every key, and each scheme's settings as command lines give them."""
    from tpm.edge.config import BridgeSection, TenantsSection
    from tpm.schemes.routing.registry import ROUTERS, router_type

    from tpm.manager.controller.settings import ControllerSettings
    from tpm.schemes.registry import SCHEMES, scheme_type

    def defaults(model, **given):
        return model(**given).model_dump(mode="json", exclude_none=True)

    def choices(model):
        fields = model.model_json_schema()["properties"].items()
        found = {key: field.get("enum", [field.get("default")]) for key, field in fields}
        return [f"{key}={value}" for key in found for value in found[key] if value is not None]

    schemes = {name: defaults(scheme_type(name).settings_type) for name in SCHEMES}
    schemes["stp"]["plan"] = schemes["tpm"]["plan"] = "plan.json"
    schemes["tpm"] |= {"broker": "mqtts://127.0.0.1", "username": "h0", "password_file": "secret"}
    schemes["tpm"] |= {"ca_file": "ca.pem", "certificate_file": "h0.pem", "key_file": "h0.key"}
    uplinks = {"uplink": "eth1", "second_uplink": "eth2", "uplink_mtu": 1600}
    file = {"version": 1, "host": "h0", "topology": "site.yaml", "rate": "10M", "seed": 1}
    file |= {"scheme": "adaptive", "control_socket": "control.sock", "log_level": "debug"}
    file |= {"metrics": "127.0.0.1:9470", "bridge": defaults(BridgeSection, **uplinks)}
    file |= {"tenants": defaults(TenantsSection), "schemes": schemes}
    (RECORDED / "agent.toml").write_text(tomli_w.dumps(file))
    hosts = {name: choices(scheme_type(name).settings_type) for name in SCHEMES}
    routers = {name: choices(router_type(name).settings_type) for name in ROUTERS}
    save("settings", {"hosts": hosts, "routers": routers, "--set": choices(ControllerSettings)})


def record_python(manual):
    rows = re.findall(r"^\| `(tpm\.\w+)` \|(.*)", manual.read_text(), re.M)
    names = [f"{module}:{name}" for module, row in rows for name in re.findall(r"`(\w+)`", row)]
    save("python", {name: surface.signatures(name) for name in names})


def record_lab(kind):
    with surface.busy_lab(kind) as lab:
        time.sleep(5)  # for the elephant to be found, and its counts to be shared
        shown = {line: surface.shown_in(lab, line) for line in surface.LIVE[kind]}
        if kind in ("adaptive", "tpm"):
            text = Path(lab["hosts"][1]["directory"], "agent.toml").read_text()
            (RECORDED / f"lab-{kind}.toml").write_text(text.replace(lab["directory"], "LAB"))
        if kind == "tpm":
            broker = tomllib.loads(text)["schemes"]["tpm"]["broker"].removeprefix("unix:")
            record_message(broker)
    shown["tpmctl lab up"] = surface.keys(lab)
    return {line: {key for key in shown[line] if not UNSTABLE.search(key)} for line in shown}


def record_message(socket):
    heard = subscribe.simple("tpm/+/+/h0", hostname=socket, transport="unix")
    save("mqtt", {"topic": heard.topic, "payload": heard.payload.decode()})


def record(release):
    record_files()
    record_settings()
    record_python(release / "docs/api.md")
    save("commands", surface.commands())
    save("exits", {line: surface.exit_status(line, RECORDED) for line in surface.EXITS})
    lines = *surface.OF_FILES, *surface.OFFLINE
    printed = {line: surface.printed(line, RECORDED) for line in lines}
    save("offline", {line: surface.keys(value) for line, value in printed.items()})
    save("contents", {line: printed[line] for line in surface.OF_FILES})
    save("live", {kind: record_lab(kind) for kind in surface.LABS})


def install(release, home):
    """Return the Python of an environment that has the release, and borrows our dependencies."""
    venv.create(home, symlinks=True)
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip = [home / "bin/python", "-m", "pip", "install", "--quiet", "--ignore-installed"]
    subprocess.run([*pip, "--no-index", "--no-deps", "--no-build-isolation", release], check=True)
    return home / "bin/python"


if __name__ == "__main__":
    if sys.argv[1:]:
        record(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as directory:
            assert unpack(directory), "this clone lacks the release's commit"
            python = install(directory, Path(directory, "environment"))
            sys.exit(subprocess.call([python, "-m", __spec__.name, directory]))
