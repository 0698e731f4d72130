"""The agent's control socket, from both ends: one line of JSON in, one line out."""

import asyncio
import contextlib
import inspect
import json
import os
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import Any

from tpm.errors import SetupError, TpmError, unknown

DEFAULT_SOCKET = Path("/run/tpm-agent/control.sock")
SOCKET_VARIABLE = "TPM_AGENT_SOCKET"
VERSION = 1
TIMEOUT_S = 10.0

Commands = Mapping[str, Callable[..., Any]]


def ask(path: Path, command: str, *, server: str = "agent", **arguments: Any) -> Any:
    """Put one question to the agent that listens at `path`."""
    request = json.dumps({"version": VERSION, "command": command, "arguments": arguments})
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(TIMEOUT_S)
            connection.connect(os.fspath(path))
            connection.sendall(request.encode() + b"\n")
            with connection.makefile() as stream:
                reply = json.load(stream)
    except PermissionError:
        raise SetupError(f"{path} is closed to this user; run this as root") from None
    except (OSError, ValueError):
        raise SetupError(
            f"no {server} answers at {path}; start it, or name its socket with --socket"
        ) from None
    if "error" in reply:
        raise TpmError(reply["error"])
    return reply["result"]


@contextlib.asynccontextmanager
async def serve(path: Path, commands: Commands, server: str = "agent") -> AsyncIterator[None]:
    """Answer at `path`, to this user alone, until the block ends."""

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, ValueError):
            async with asyncio.timeout(TIMEOUT_S):
                reply = await _answer(await reader.readline(), commands)
                writer.write(json.dumps(reply).encode() + b"\n")
                await writer.drain()

    listener = await asyncio.start_unix_server(converse, sock=_bind(path, server))
    try:
        yield
    finally:
        listener.close()
        _unlink(path)


def _bind(path: Path, server: str) -> socket.socket:
    with socket.socket(socket.AF_UNIX) as other:
        if path.is_socket() and other.connect_ex(os.fspath(path)) == 0:
            raise SetupError(f"another {server} already answers at {path}; stop it first")
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _unlink(path)
        # Linux gives the socket's mode to the file, so the file is never open to others.
        os.fchmod(listener.fileno(), 0o600)
        listener.bind(os.fspath(path))
    except OSError as error:
        listener.close()
        advice = "run as root, or give the control socket another path"
        raise SetupError(f"cannot listen at {path} ({error.strerror or error}); {advice}") from None
    return listener


def _unlink(path: Path) -> None:
    if path.is_socket():
        path.unlink()


async def _answer(line: bytes, commands: Commands) -> dict[str, Any]:
    try:
        request = json.loads(line)
        if request["version"] != VERSION:
            return {"error": f"this socket speaks version {VERSION} of the control protocol"}
        if request["command"] not in commands:
            return {"error": unknown("command", str(request["command"]), commands)}
        result = commands[request["command"]](**request.get("arguments", {}))
        return {"result": await result if inspect.isawaitable(result) else result}
    except TpmError as error:
        return {"error": str(error)}
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        return {"error": f"malformed request: {error!r}"}
