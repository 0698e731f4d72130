"""The ways in which another machine's OVSDB may be reached: a Unix socket, or TLS."""

import ipaddress
import ssl
from pathlib import Path

import ovs.stream

from tpm.errors import InputError
from tpm.tls import identify, trust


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


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False
