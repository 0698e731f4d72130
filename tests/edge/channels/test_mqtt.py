"""The MQTT connection against a real Mosquitto."""

import asyncio
import signal

from tests.edge.channels.brokers import mosquitto, running, until
from tpm.edge.channels import mqtt
from tpm.edge.channels.mqtt import MqttConnection
from tpm.edge.channels.mqtt_socket import Message
from tpm.schemes.broker import BrokerSettings


class Client(MqttConnection):
    def __init__(self, name, port):
        self.heard = []
        super().__init__(
            BrokerSettings(broker=f"mqtt://127.0.0.1:{port}"),
            heartbeat=lambda: Message(f"alive/{name}", b"yes", retain=True),
            receive=self.heard.append,
            changed=lambda trouble: None,
        )


async def passes(sender, receiver, topic, payload):
    message = Message(topic, payload)
    await until(lambda: sender.publish(message) and message in receiver.heard)


def test_subscriptions_change_at_run_time_and_outlive_the_broker(tmp_path, port):
    async def story():
        a, b = Client("a", port), Client("b", port)
        b.subscribe("links/1")
        assert not a.publish(Message("links/1", b"too early"))
        async with running(a, b):
            with mosquitto(tmp_path, port, "allow_anonymous true"):
                await passes(a, b, "links/1", b"first")
                b.unsubscribe("links/1")
                b.subscribe("links/2")
                await passes(a, b, "links/2", b"second")
                await passes(b, b, "links/2", b"sent after unsubscribing")
                a.publish(Message("links/1", b"unwanted"))
                await passes(a, b, "links/2", b"third")
            await until(lambda: not a.connected and not b.connected)
            with mosquitto(tmp_path, port, "allow_anonymous true"):
                await passes(a, b, "links/2", b"fourth")
                await until(lambda: a.connected and b.connected)
        assert not {b"too early", b"unwanted", b"yes"} & {message.payload for message in b.heard}

    asyncio.run(story())


def test_a_client_that_the_broker_hangs_up_on_connects_again(tmp_path, port):
    async def story():
        a, b = Client("a", port), Client("b", port)
        b.subscribe("links/+")
        async with running(a, b):
            await until(lambda: a.connected)
            a.publish(Message("too/long", bytes(2000)))
            await until(lambda: not a.connected)
            await passes(a, b, "links/1", b"again")

    with mosquitto(tmp_path, port, "allow_anonymous true", "max_packet_size 1000"):
        asyncio.run(story())


def test_a_client_stops_at_whatever_moment_it_is_cancelled(tmp_path, port):
    async def story():
        for steps in range(100):
            a = Client("a", port)
            async with running(a):
                await until(lambda a=a, steps=steps: a.connected or steps % 2)
                for step in range(steps):
                    a.subscribe(f"links/{step}")
                    a.publish(Message(f"links/{step}", b"busy"))
                    await asyncio.sleep(0)
            assert not a.publish(Message("links/0", b"too late"))

    with mosquitto(tmp_path, port, "allow_anonymous true"):
        asyncio.run(story())


def test_a_rule_that_is_withdrawn_or_granted_later_is_noticed(tmp_path, port, monkeypatch):
    monkeypatch.setattr(mqtt, "HEARTBEAT_S", 0.05)
    monkeypatch.setattr(mqtt, "TIMEOUT_S", 1.0)
    acl = tmp_path / "acl"

    async def story(server):
        a = Client("a", port)
        async with running(a):
            await until(lambda: a.connected)
            acl.write_text("topic read #\n")
            server.send_signal(signal.SIGHUP)
            await until(lambda: "alive/a does not come back" in (a.trouble or ""))
            acl.write_text("topic readwrite #\n")
            server.send_signal(signal.SIGHUP)
            await until(lambda: a.connected)

    acl.write_text("topic readwrite #\n")
    with mosquitto(tmp_path, port, "allow_anonymous true", f"acl_file {acl}") as server:
        asyncio.run(story(server))
