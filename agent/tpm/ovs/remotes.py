"""The addresses of OVSDB servers: which are allowed, and why one does not answer."""

import asyncio
import contextlib
import ipaddress
import os
import socket
import ssl
from pathlib import Path

import ovs.stream

from tpm.errors import InputError, SetupError
from tpm.tls import identify, trust

_CONNECT_S = 3.0


class Unreachable(SetupError):
    """No OVSDB server answers at an address."""


def use_tls(key: Path, certificate: Path, authority: Path) -> None:
    """Set the credentials of all `ssl:` remotes, which the `ovs` library keeps per process.

    As with OVS's own tools, a server is trusted if the authority signed it, whatever its name.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trust(context, authority)
    identify(context, certificate, key)
    ovs.stream.Stream.ssl_set_private_key_file(str(key))
    ovs.stream.Stream.ssl_set_certificate_file(str(certificate))
    ovs.stream.Stream.ssl_set_ca_cert_file(str(authority))


def check_remote(remote: str, *, has_tls: bool) -> None:
    """Whoever can write to OVSDB owns the switch, so plain TCP is for loopback alone."""
    method, _, place = remote.partition(":")
    if method == "unix" and place:
        return
    host, _, port = place.rpartition(":")
    if method not in ("ssl", "tcp") or not host or not port.isdecimal() or int(port) > 0xFFFF:
        raise InputError(f"{remote!r} is no OVSDB address; write unix:PATH or ssl:HOST:PORT")
    if method == "ssl" and not has_tls:
        raise InputError(f"{remote} needs --private-key, --certificate and --ca-cert")
    if method == "tcp" and not _is_loopback(host):
        raise InputError(f"{remote} would cross the network unprotected; use ssl:{place}")


async def resolve(remote: str) -> list[str]:
    """The remote with each address of its host, as the `ovs` library looks up no names."""
    method, _, place = remote.partition(":")
    if method == "unix":
        return [remote]
    host, port = _host_and_port(place)
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is no host name")
        raise Unreachable(f"{remote}: cannot resolve {host}: {cause}") from None
    hosts = (f"[{a[0]}]" if family == socket.AF_INET6 else a[0] for family, *_, a in found)
    return [f"{method}:{host}:{port}" for host in dict.fromkeys(hosts)]


async def diagnose(remote: str) -> str:
    """Say why a server did not answer. To the `ovs` library, all failures look alike."""
    silent = f"no OVSDB server answers at {remote}"
    method, _, place = remote.partition(":")
    if method == "unix":
        return access_problem(Path(place)) or f"{silent}; start Open vSwitch"
    cause = ""
    for address in await resolve(remote):
        try:
            async with asyncio.timeout(_CONNECT_S):
                _, writer = await asyncio.open_connection(
                    *_host_and_port(address.partition(":")[2])
                )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else "timed out"
        else:
            writer.close()
            advice = "both sides' certificates" if method == "ssl" else "what listens there"
            return f"{silent}, although the port is open; check {advice}"
    return f"{silent} ({cause}); check the address, and that ovsdb-server listens on it"


def access_problem(path: Path) -> str | None:
    """What keeps this process from one of Open vSwitch's sockets. None if it is merely absent."""
    nearest = next(each for each in (path, *path.parents) if os.access(each, os.F_OK))
    if os.access(nearest, os.W_OK if nearest == path else os.X_OK):
        return None
    owner = f"user {nearest.stat().st_uid}"
    with contextlib.suppress(KeyError):
        owner = nearest.owner()
    remedy = "run this as root"
    if os.geteuid() == 0:
        remedy = "add CapabilityBoundingSet=CAP_DAC_OVERRIDE with `systemctl edit tpm-agent`"
    return f"{nearest} is closed to this user, as it belongs to {owner}; {remedy}"


def _host_and_port(place: str) -> tuple[str, int]:
    host, _, port = place.rpartition(":")
    return host.strip("[]"), int(port)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False
