"""What running BMv2 takes: the extra `bmv2`, and a command line for `simple_switch_grpc`."""

import functools
import shutil
import subprocess
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

from tpm.errors import SetupError

PROGRAM = "simple_switch_grpc"

_FIRST_THRIFT_PORT = 9090


def require_extra() -> None:
    """Call this before importing `tpm.switches.p4runtime`."""
    if not all(map(find_spec, ("grpc", "p4runtime_sh"))):
        raise SetupError("P4Runtime needs the extra bmv2; in a checkout, pip install '.[bmv2]'")


def find_program() -> str:
    program = shutil.which(PROGRAM)
    if program is None:
        raise SetupError(
            f"{PROGRAM} is not on PATH; install BMv2 from https://github.com/p4lang/behavioral-model,"
            " configured --with-pi"
        )
    return program


def command(
    address: str, device_id: int, interfaces: Mapping[int, str], directory: Path
) -> list[str]:
    """Start a switch without a pipeline, in a network namespace that only the lab's switches share.

    A build with Thrift or nanomsg would claim the same port, or the same path under /tmp, as the
    next switch or the next lab. A build without them refuses the options that move those.
    """
    program = find_program()
    arguments = [program, "--no-p4", "--device-id", str(device_id)]
    arguments += ["--log-console", "--log-level", "error"]
    for number, interface in interfaces.items():
        arguments += ["--interface", f"{number}@{interface}"]
    if "--thrift-port" in _help(program):
        arguments += ["--thrift-port", str(_FIRST_THRIFT_PORT + device_id)]
    if "--notifications-addr" in _help(program):
        arguments += ["--notifications-addr", f"ipc://{directory}/bmv2-{device_id}.ipc"]
    return [*arguments, "--", "--grpc-server-addr", address]


@functools.cache
def _help(program: str) -> str:
    result = subprocess.run([program, "--help"], capture_output=True, text=True, check=False)
    if "--device-id" not in result.stdout:
        raise SetupError(f"{program} does not run: {result.stderr.strip()}")
    return result.stdout
