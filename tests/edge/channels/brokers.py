"""A real Mosquitto on loopback, and ways to run its clients."""

import asyncio
import contextlib
import getpass
import subprocess


@contextlib.contextmanager
def mosquitto(directory, port, *lines):
    file = directory / "mosquitto.conf"
    file.write_text("\n".join([f"user {getpass.getuser()}", f"listener {port} 127.0.0.1", *lines]))
    with subprocess.Popen(["/usr/sbin/mosquitto", "-c", file], stderr=subprocess.DEVNULL) as server:
        try:
            yield server
        finally:
            server.kill()


@contextlib.asynccontextmanager
async def running(*clients):
    async with asyncio.timeout(60), asyncio.TaskGroup() as group:
        tasks = [group.create_task(client.run()) for client in clients]
        yield
        for task in tasks:
            task.cancel()


async def until(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.01)
