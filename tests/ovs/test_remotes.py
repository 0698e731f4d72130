import asyncio
import socket

import pytest

from tests.certificates import issue
from tpm.errors import InputError
from tpm.ovs.ovsdb import Unreachable, open_ovsdb
from tpm.ovs.remotes import check_remote, use_tls


def test_plain_tcp_is_for_loopback_alone():
    for remote in ("unix:/run/db.sock", "tcp:127.0.0.1:6640", "tcp:[::1]:6640", "ssl:tor1:6640"):
        check_remote(remote, has_tls=True)
    for remote in ("tcp:192.0.2.1:6640", "tcp:tor1:6640"):
        with pytest.raises(InputError, match="unprotected"):
            check_remote(remote, has_tls=True)


@pytest.mark.parametrize("remote", ["unix:", "ssl:tor1", "ssl:tor1:70000", "ptcp:6640", "tor1"])
def test_what_is_no_address_is_refused(remote):
    with pytest.raises(InputError, match="no OVSDB address"):
        check_remote(remote, has_tls=True)


@pytest.fixture(autouse=True)
def credentials(tmp_path):
    identity = issue(tmp_path, "authority")
    use_tls(identity.key, identity.certificate, identity.certificate)


def cause(remote):
    async def attempt():
        async with open_ovsdb(remote, {}):
            pass

    with pytest.raises(Unreachable) as caught:
        asyncio.run(attempt())
    return str(caught.value)


def test_a_name_that_does_not_resolve_is_the_cause_given():
    # The resolver refuses an empty label without asking anyone.
    assert "cannot resolve tor1..example" in cause("ssl:tor1..example:6640")


def test_a_closed_port_is_not_blamed_on_certificates():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        said = cause(f"ssl:localhost:{closed.getsockname()[1]}")
    assert "Connection refused" in said
    assert "certificates" not in said
