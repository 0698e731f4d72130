import pytest

from tpm.errors import InputError
from tpm.ovs.remotes import check_remote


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
