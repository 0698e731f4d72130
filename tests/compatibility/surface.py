"""Describes the public surface of whichever `tpm` is on the path: the release's or today's.

So this uses nothing but the commands, and the names that docs/api.md calls public.
"""

import contextlib
import inspect
import io
import json
import os
import re
import shlex
import subprocess
import sys
from importlib import import_module

import typer.main
from scapy.layers.l2 import Ether

from tests.support import tpmctl, tpmctl_json
from tpm import wire

APPS = {"tpmctl": "tpm.cli.main", "tpm-manager": "tpm.manager.main"}

OF_FILES = [
    "tpmctl topo show site.yaml",
    "tpmctl topo paths topology.yaml h0 h1",
    "tpmctl decode frames.pcap --topology topology.yaml",
    "tpm-manager trees topology.yaml plan.json",
]
"""These show what a stored file means, so their values must stay as well as their keys."""
OFFLINE = [
    "tpmctl trees topology.yaml --generations 2 --replaces plan.json",
    "tpmctl sim topology.yaml --schemes ecmp,adaptive --traffic traffic.csv --duration 1 --jobs 1",
    "tpmctl sim topology.yaml --schemes ecmp --sizes sizes.cdf --duration 0.1 --jobs 1",
    "tpmctl wan topology.yaml --demands demands.csv",
    "tpmctl reproduce dfsm leafspine:3,2,1 --seeds 1",
]
"""Each runs among the stored files."""

EXITS = [
    "tpm.cli topo show topology.yaml",
    "tpm.cli topo show absent.yaml",
    "tpm.cli status --socket absent.sock",
    "tpm.manager trees topology.yaml demands.csv",
    "tpm.edge --check --config agent.toml",
    "tpm.edge --check --config plan.json",
]

LABS = {
    "adaptive": ["--scheme", "adaptive"],
    "tpm": ["--scheme", "tpm"],
    "reroute": ["--scheme", "reroute:lldp_period_s=0.2:lldp_misses=15", "--fabric", "ovs"],
    "bmv2": ["--scheme", "ecmp", "--fabric", "bmv2"],
}
_OF_AGENTS = [f"h0 tpmctl {words}" for words in ("status", "flows", "paths h1", "top", "doctor")]
LIVE = {
    "adaptive": [*_OF_AGENTS, "h0 tpmctl probe h1 --timeout 10", "h0 metrics"],
    "tpm": ["h0 tpmctl status", "h0 tpmctl paths h1", "h0 metrics"],
    "reroute": ["l0 tpm-manager status", "l0 tpm-manager routes"],
    "bmv2": ["l0 tpm-manager counters bmv2.yaml"],
}
"""The node, and what is run there."""

_SCRAPE = """
from http.client import HTTPConnection
(server := HTTPConnection("127.0.0.1", 9469)).request("GET", "/metrics")
print(server.getresponse().read().decode())
"""


def commands():
    """For each command: its options, its arguments, and what of those must be given."""
    found = {}

    def walk(name, command):
        for word, subcommand in getattr(command, "commands", {}).items():
            walk(f"{name} {word}", subcommand)
        options = [each for each in command.params if each.opts[0].startswith("-")]
        arguments = [each for each in command.params if each not in options]
        found[name] = {
            "options": sorted(
                flag + ("" if option.is_flag else " VALUE")
                for option in options
                for flag in option.opts + option.secondary_opts
            ),
            "arguments": len(arguments),
            "required": [
                *(f"argument {n}" for n, each in enumerate(arguments, 1) if each.required),
                *(option.opts[0] for option in options if option.required),
            ],
        }

    for name, module in APPS.items():
        walk(name, typer.main.get_command(import_module(module).app))
    usage = subprocess.check_output([sys.executable, "-m", "tpm.edge", "--help"], text=True)
    options = sorted(set(re.findall(r"(?<= )--?[a-z]+", usage)))
    return found | {"tpm-agent": {"options": options, "arguments": 0, "required": []}}


def exit_status(line, directory):
    command = [sys.executable, "-m", *line.split()]
    return subprocess.run(command, cwd=directory, capture_output=True).returncode


def printed(line, directory):
    """What a command prints with --json. It runs in this process, which saves its start."""
    program, *arguments = shlex.split(line)
    with contextlib.chdir(directory), contextlib.redirect_stdout(io.StringIO()) as output:
        import_module(APPS[program]).app([*arguments, "--json"], standalone_mode=False)
    return json.loads(output.getvalue())


def keys(value, path=""):
    """Every path into a JSON value, with the type of what is there."""
    if isinstance(value, dict):
        found = {f"{path}.{key}" for key in value if value[key] in (None, [], {})}
        return found.union(*(keys(each, f"{path}.{key}") for key, each in value.items()), {path})
    if isinstance(value, list):
        return {path}.union(*(keys(each, f"{path}[]") for each in value))
    kinds = {bool: ": boolean", str: ": string", int: ": number", float: ": number"}
    return {path, path + kinds.get(type(value), "")}


def signatures(name):
    """Of a public name such as `tpm.wire:Reply`, and of a class's public members."""
    module, _, attribute = name.partition(":")
    value = getattr(import_module(module), attribute)
    found = {name: _parameters(value)}
    if inspect.isclass(value):
        ours = [base for base in value.__mro__ if base.__module__.startswith("tpm.")]
        members = {member for base in ours for member in (*vars(base), *base.__annotations__)}
        members |= {field.name for field in getattr(value, "fields_desc", [])}
        for member in sorted(member for member in members if not member.startswith("_")):
            method = getattr(value, member, None)
            is_method = inspect.isfunction(method) or inspect.ismethod(method)
            found[f"{name}.{member}"] = _parameters(method) if is_method else []
        found |= {f"{name} is a {base.__name__}": [] for base in ours[1:]}
    return found


def _parameters(function):
    """As in Python, but with `=` alone for a default, and `*` before each keyword-only one."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception that adds nothing to the built-in one
        return []
    marks = {"VAR_POSITIONAL": "*args=", "VAR_KEYWORD": "**keywords="}
    return [
        marks.get(each.kind.name)
        or "*" * (each.kind == each.KEYWORD_ONLY) + each.name + "=" * (each.default != each.empty)
        for each in parameters
    ]


def frames():
    """One frame of each kind that the public names can build."""
    here, there = "0a:74:70:00:00:00", "0a:74:70:00:01:00"
    tenant = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02", type=0x9000) / b"payload"
    pair = {"src_address": 0x0A0102030405, "dst_address": 0x0A0504030201}
    stamps = {"switch": 1, "percent": 40, "rate_kbps": 10_000, "queue_bytes": 3000, "elephants": 2}
    records = [wire.Record(port=2, **stamps), wire.Record(port=0, stay=1, **stamps)]
    built = {
        "unicast": wire.encapsulate(tenant, here, there, [1, 1, 0], vlan=7, flow_id=9, elephant=1),
        "broadcast": wire.encapsulate(tenant, here, "ff:ff:ff:ff:ff:ff", [1, 255, 255], kind=2),
        "bounce": wire.encapsulate(tenant, there, here, [2, 0, 0], kind=3),
        "addressed": wire.encapsulate(tenant, here, there, kind=4, **pair),
        "probe": wire.probe(here, [1, 1, 1, 0, 0], nonce=5, path_index=1),
        "query": wire.query(here, [1], [0, 1], [0, 0], nonce=6),
        "template": wire.Template.probe(here, [2, 0, 0]).frame(7),
        "reply": Ether(src=here, dst=here) / wire.Signal(records=records, cursor=2, nonce=8),
    }
    return {name: bytes(frame).hex() for name, frame in built.items()}


@contextlib.contextmanager
def busy_lab(kind):
    """Yield the status of a lab in which h0 sends an elephant to h1."""
    name = "--name", f"release{os.getpid()}-{kind}"
    try:
        lab = tpmctl_json("lab", "up", "leafspine:2,2,1", *LABS[kind], *name)
        h0, h1 = lab["hosts"]
        ping = "ping", "-q", "-i", "0.01", "-s", "1400", h1["tenant_address"]
        command = ["ip", "netns", "exec", h0["tenant_namespace"], *ping]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as sender:
            try:
                yield lab
            finally:
                sender.kill()
    finally:
        tpmctl("lab", "down", *name)


def shown_in(lab, line):
    """The JSON keys, or the metrics with their types and labels, that a line of `LIVE` shows."""
    node, *words = line.split()
    if words[0] == "tpmctl" and words[1] not in ("doctor", "probe"):  # these need the namespace
        return keys(printed(f"{shlex.join(words)} --socket {node}/control.sock", lab["directory"]))
    if words != ["metrics"]:
        inside = "lab", "exec", node, "--name", lab["name"], "--"
        return keys(json.loads(tpmctl(*inside, *words, "--json", cwd=lab["directory"]).stdout))
    scrape = ["ip", "netns", "exec", lab["hosts"][0]["namespace"], sys.executable, "-c", _SCRAPE]
    text = subprocess.check_output(scrape, text=True)
    labels = re.findall(r"^(tpm_\w+){(.*)}", text, re.M)
    return {
        *re.findall(r"^# TYPE (.*)", text, re.M),
        *(f"{name} by {label}" for name, text in labels for label in re.findall(r"(\w+)=", text)),
    }
