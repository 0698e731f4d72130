"""The MQTT channel against a real Mosquitto."""

import asyncio
import re
import subprocess
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest
from paho.mqtt.publish import multiple
from pydantic import ValidationError

from tests.certificates import issue
from tests.edge.channels.brokers import mosquitto, running, until
from tpm.edge.channels import mqtt
from tpm.edge.channels.trees import broker
from tpm.errors import InputError
from tpm.schemes.host.tpm.events import Count, Share
from tpm.schemes.host.tpm.routes import Routes
from tpm.schemes.host.tpm.settings import TpmSettings
from tpm.schemes.trees.planning import structural_plan
from tpm.topology import load_topology

TOPOLOGY = load_topology("leafspine:2,2,1")
PATH = Routes(TOPOLOGY, structural_plan(TOPOLOGY), "h0").to(TOPOLOGY.tor_of("h1"), 100)


class Host(broker.UsageSharing):
    """The channel, with a list in place of its scheme."""

    def __init__(self, name, **settings):
        self.heard, self.counters = [], Counter()
        file = SimpleNamespace(host=name)
        config = SimpleNamespace(file=file, topology=TOPOLOGY, settings=TpmSettings(**settings))
        super().__init__(
            SimpleNamespace(config=config, tell_scheme=self.heard.append, counters=self.counters)
        )

    @property
    def trouble(self):
        return self.status()["broker"]["trouble"]

    def share(self, flows):
        self.carry_out(Share(frozenset([Count(PATH, flows, 0)])))

    def knows(self, flows):
        return self.heard and self.heard[-1].counts == {Count(PATH, flows, 0)}


async def passes(sender, receiver, flows):
    """Share again and again, as a scheme does."""
    await until(lambda: sender.share(flows) or receiver.knows(flows))


def test_counts_pass_before_and_after_the_brokers_death_and_nonsense_is_dropped(tmp_path, port):
    async def story():
        a, b = (Host(name, broker=f"mqtt://127.0.0.1:{port}") for name in ("h0", "h1"))
        async with running(a, b):
            await until(lambda: "refused" in a.trouble)
            with mosquitto(tmp_path, port, "allow_anonymous true"):
                await passes(a, b, 1)
                nonsense = [("h0", b"\xff{"), ("h0", b"[" * 10**5), ("h9", b"{}")]
                multiple([(f"tpm/v1/usage/{h}", text) for h, text in nonsense], "127.0.0.1", port)
                await until(lambda: b.counters["reports_malformed"] == 3)
                await passes(a, b, 2)
            await until(lambda: a.trouble and b.trouble)
            with mosquitto(tmp_path, port, "allow_anonymous true"):
                await passes(a, b, 3)
        serials = [report.serial for report in b.heard]
        assert serials == sorted(set(serials))
        assert {report.host for report in b.heard} == {"h0"}

    asyncio.run(story())


def test_tls_and_passwords_let_in_only_those_who_trust_and_are_trusted(tmp_path, port):
    authority = issue(tmp_path, "authority")
    server, client = issue(tmp_path, "server", authority), issue(tmp_path, "client", authority)
    users, right, wrong = tmp_path / "users", tmp_path / "right", tmp_path / "wrong"
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "agent", "open sesame"], check=True)
    right.write_text("open sesame\n")
    wrong.write_text("open barley\n")
    settings = {"broker": f"mqtts://127.0.0.1:{port}", "ca_file": authority.certificate}
    settings |= {"certificate_file": client.certificate, "key_file": client.key}
    settings |= {"username": "agent", "password_file": right}

    async def story():
        a, b = Host("h0", **settings), Host("h1", **settings)
        guesser = Host("h0", **settings | {"password_file": wrong})
        doubter = Host("h0", **settings | {"ca_file": issue(tmp_path, "other").certificate})
        async with running(a, b, guesser, doubter):
            await passes(a, b, 1)
            await until(lambda: "Not authorized" in guesser.trouble)
            await until(lambda: "certificate verify failed" in doubter.trouble)
        assert "sesame" not in str(a.status())

    lines = f"cafile {authority.certificate}", "require_certificate true", f"password_file {users}"
    with mosquitto(
        tmp_path, port, f"certfile {server.certificate}", f"keyfile {server.key}", *lines
    ):
        asyncio.run(story())


def test_the_manuals_acl_suffices_and_a_missing_rule_is_trouble(tmp_path, port, monkeypatch):
    monkeypatch.setattr(mqtt, "TIMEOUT_S", 1.0)
    manual = Path(__file__).parents[4] / "docs/tpm.md"
    rules = re.findall(r"^pattern .*", manual.read_text(), re.MULTILINE)
    acl = tmp_path / "acl"

    async def story():
        a, b = (Host(h, broker=f"mqtt://127.0.0.1:{port}", username=h) for h in ("h0", "h1"))
        async with running(a, b):
            for missing in [*rules, None]:
                acl.write_text("".join(f"{rule}\n" for rule in rules if rule != missing))
                with mosquitto(tmp_path, port, "allow_anonymous true", f"acl_file {acl}"):
                    if missing:
                        await until(lambda: "ACL" in (a.trouble or ""))
                        assert not a.status()["broker"]["connected"]
                        assert a.counters["reports_sent"]
                    else:
                        await passes(a, b, 1)
                        await until(lambda: not a.trouble and not b.trouble)
                await until(lambda: "refused" in (a.trouble or ""))

    assert len(rules) == 2
    asyncio.run(story())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"broker": "127.0.0.1:1883"}, "write mqtts://"),
        ({"broker": "mqtt://127.0.0.1:99999"}, "out of range"),
        ({"broker": "mqtt://me:secret@127.0.0.1"}, "password_file"),
        ({"broker": "mqtt://127.0.0.1", "ca_file": "ca.pem"}, "must begin with mqtts"),
        ({"password_file": "secret"}, "needs username"),
        ({"topic": "tpm/#"}, "pattern"),
        ({"broker": "mqtts://127.0.0.1", "ca_file": __file__}, "no authority"),
        ({"broker": "mqtts://127.0.0.1", "certificate_file": __file__}, "cannot be loaded"),
    ],
)
def test_bad_settings_are_refused_before_anything_runs(settings, cause):
    with pytest.raises((ValidationError, InputError), match=cause):
        Host("h0", **settings)
