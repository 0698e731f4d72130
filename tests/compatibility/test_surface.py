"""All that docs/api.md called public in the release still works. Additions fail nothing here."""

import json
import tomllib

import pytest

from tests.compatibility import surface
from tests.compatibility.release import RECORDED, recorded
from tpm.edge.channels.trees.messages import Messages
from tpm.edge.daemon.config import load_config
from tpm.manager.controller.settings import ControllerSettings
from tpm.schemes.controller.routing.registry import create_router
from tpm.schemes.registry import SchemeChoice
from tpm.topology import load_topology
from tpm.wire import read_probe

PROSE = {"summary", "tenant"}
"""Keys whose values are sentences for people."""


def only_as_in(old, new):
    """`new` without the keys that have been added since `old`, and with the old prose."""
    if isinstance(old, dict) and isinstance(new, dict):
        shared = old.keys() & new.keys()
        return {key: old[key] if key in PROSE else only_as_in(old[key], new[key]) for key in shared}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(only_as_in, old, new))
    return new


def test_commands_take_all_that_they_took_and_require_no_more():
    now = surface.commands()
    for name, old in recorded("commands").items():
        assert set(old["options"]) <= set(now[name]["options"]), name
        assert old["arguments"] <= now[name]["arguments"], name
        assert set(now[name]["required"]) <= set(old["required"]), name


@pytest.mark.parametrize(("line", "status"), recorded("exits").items())
def test_commands_exit_as_they_did(line, status):
    assert surface.exit_status(line, RECORDED) == status


@pytest.mark.parametrize("line", recorded("offline"))
def test_json_has_the_keys_and_types_that_it_had(line):
    assert set(recorded("offline")[line]) - surface.keys(surface.printed(line, RECORDED)) == set()


@pytest.mark.parametrize("line", recorded("contents"))
def test_stored_topologies_plans_and_captures_mean_what_they_meant(line):
    old = recorded("contents")[line]
    for frame in old.get("frames", ()):
        if frame["kind"] == "foreign" and "Dot1Q / Dot1Q" in frame["summary"]:  # a wrong result
            frame |= {"kind": "announcement", "summary": "02:00:00:00:00:01 is on h0, tree 100"}
    assert only_as_in(old, surface.printed(line, RECORDED)) == old


def test_a_stored_configuration_with_every_key_is_read_as_it_is_written():
    written = tomllib.loads((RECORDED / "agent.toml").read_text())
    config = load_config(RECORDED / "agent.toml")
    read = config.file.model_dump(mode="json") | {"rate": "10M", "metrics": "127.0.0.1:9470"}
    assert only_as_in(written, read) == written
    assert (config.file.rate, config.file.metrics) == (10**7, ("127.0.0.1", 9470))


def test_command_lines_take_each_setting_under_its_old_name():
    settings = recorded("settings")
    for scheme, choices in settings["hosts"].items():
        for choice in choices:
            assert SchemeChoice.parse(f"{scheme}:{choice}").name == scheme
    for scheme, choices in settings["routers"].items():
        for choice in choices:
            assert create_router(f"{scheme}:{choice}", seed=0)
    assert SchemeChoice.split(":".join(["x", *settings["--set"]])).fill(ControllerSettings, {})


@pytest.mark.parametrize("name", recorded("python"))
def test_python_names_can_be_called_as_they_could(name):
    now = surface.signatures(name)
    for member, old in recorded("python")[name].items():
        new = now[member]
        # A parameter may gain a default, and new ones must have one.
        assert all(each in new or f"{each}=" in new for each in old), member
        assert all(each in old or each.endswith("=") for each in new), member
        before, after = ([p.rstrip("=") for p in side if p[0] != "*"] for side in (old, new))
        assert after[: len(before)] == before, member


def test_frames_are_built_byte_for_byte_and_read_as_they_were():
    old = recorded("frames")
    assert surface.frames().items() <= old.items()
    reply = read_probe(bytes.fromhex(old["reply"]))
    assert (reply.nonce, reply.stamps[0][:6]) == (8, (1, 2, 10**7, 0.4, 3000, 2))


def test_an_mqtt_message_is_read_and_written_as_it_was():
    topic, payload = recorded("mqtt")["topic"], recorded("mqtt")["payload"].encode()
    messages = Messages(load_topology(RECORDED / "topology.yaml"), "tpm")
    report = messages.decode(topic, payload)
    assert [count.path.end for count in report.counts] == ["l1"]
    assert messages.topic(report.host) == topic
    old = json.loads(payload)
    assert only_as_in(old, json.loads(messages.encode(report.serial, report.counts))) == old
