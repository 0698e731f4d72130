import asyncio
import json
import random
import re
import socket
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.edge.channels.brokers import mosquitto, running, until
from tests.edge.overlay.damage import SOUND, damaged_payloads
from tests.pages import blocks
from tests.support import CHECKOUT
from tpm.edge.channels.mqtt_socket import Message
from tpm.edge.overlay import sharing
from tpm.edge.overlay.messages import HealthReport, LoadReport, Topics
from tpm.schemes.broker import BrokerSettings

PAGE = CHECKOUT / "docs/wire-format.md"
TOPICS = Topics("tpm", "h0")
LINK = "10.1.0.2%0>"


def test_the_documented_messages_are_read_and_written_as_shown():
    rows = re.findall(r"^\| `(\S+/SENDER)` \| `({.*?})`", PAGE.read_text(), re.MULTILINE)
    assert len(rows) == 6
    for topic, payload in rows:
        topic = "tpm/overlay/1/" + topic.replace("ASKER", "h0")
        sender = Topics("tpm", "SENDER")
        if "heartbeat" in topic:
            written = sender.heartbeat()
        else:
            subject, _, report = TOPICS.decode(Message(topic, payload.encode()))
            written = sender.encode(subject, report)
            if "answer" in topic:
                written = sender.encode_answer("h0", subject, report)
        assert (written.topic, json.loads(written.payload)) == (topic, json.loads(payload))


@pytest.mark.parametrize("kind", SOUND)
def test_a_damaged_payload_is_refused_and_a_later_releases_key_is_not(kind):
    topic = f"tpm/overlay/1/{kind}/{LINK}/h1"
    assert TOPICS.decode(Message(topic, json.dumps(SOUND[kind] | {"new": 1}).encode()))
    for payload in damaged_payloads(kind, random.Random(kind), 500):
        with pytest.raises(ValueError):
            TOPICS.decode(Message(topic, payload))


@settings(max_examples=200)
@given(st.lists(st.sampled_from(["load", "answer", "h1", "", "#", "\n", "x" * 200]), max_size=5))
def test_a_topic_is_read_only_if_it_names_a_kind_and_a_sender(levels):
    message = Message("/".join(["tpm/overlay/1", *levels]), json.dumps(SOUND["load"]).encode())
    if len(levels) == 3 and levels[0] == "load" and levels[2] in ("load", "answer", "h1"):
        assert TOPICS.decode(message)[:2] == (levels[1], levels[2])
    else:
        with pytest.raises(ValueError):
            TOPICS.decode(message)


class Host(sharing.Sharing):
    def __init__(self, name, port, username=None):
        self.counters, self.heard = Counter(), []
        broker = BrokerSettings(broker=f"mqtt://127.0.0.1:{port}", username=username or name)
        hear = lambda *report: self.heard.append(report)  # noqa: E731
        super().__init__(broker, name, 10**9, hear, lambda: None, self.counters)


def test_under_the_documented_acl_only_the_asker_is_answered_and_no_host_speaks_for_another(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(sharing, "REPEAT_S", 3600)
    (acl := tmp_path / "acl").write_text(blocks(PAGE, "conf")[0])
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    async def story():
        loader, early, late = hosts = [Host(name, port) for name in ("h0", "h1", "h2")]
        misnamed = Host("h3", port, username="h0")
        async with running(*hosts, misnamed):
            await until(lambda: all(host.connection.connected for host in hosts))
            loader.set_own({LINK: LoadReport(elephants=2, rate_bps=5)})
            early.subscribe({(LoadReport, LINK), (HealthReport, LINK)})
            await until(lambda: early.load(LINK) == (2, 5))
            misnamed.set_own({LINK: LoadReport(elephants=7, rate_bps=7)})
            await until(lambda: "does not come back" in misnamed.connection.trouble)
            received = early.counters["reports_received"]
            late.subscribe({(LoadReport, LINK)})
            await until(lambda: late.load(LINK) == (2, 5))
            loader.publish(LINK, HealthReport.model_validate_json(json.dumps(SOUND["health"])))
            await until(lambda: any(isinstance(r, HealthReport) for *_, r in early.heard))
            assert early.counters["reports_received"] == received + 1
            assert early.load(LINK) == (2, 5)

    with mosquitto(tmp_path, port, "allow_anonymous true", f"acl_file {acl}"):
        asyncio.run(story())
