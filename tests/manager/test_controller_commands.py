import pytest
from typer.testing import CliRunner

from tpm.errors import TpmError
from tpm.manager.controller.server import Listener
from tpm.manager.main import app


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("control --scheme pflbs", "unknown scheme 'pflbs'; choose from reroute"),
        ("control --scheme reroute:congested=2", "congested: Input should be less than"),
        ("control --set lldp=1", "unknown controller setting 'lldp'"),
        ("control --listen 127.0.0.1:99999", "write --listen like"),
        ("control --ca ca.pem", "TLS needs all of"),
        ("control --ca ca.pem --certificate a --private-key b", "ca.pem: holds no authority"),
        ("control --demands demands.csv", "they need --topology"),
        ("status", "no controller answers at"),
    ],
)
def test_bad_arguments_are_named_before_anything_listens(arguments, complaint, tmp_path):
    words = [*arguments.split(), "--socket", str(tmp_path / "control.sock")]
    error = CliRunner().invoke(app, words).exception
    assert isinstance(error, TpmError) and error.exit_status == 2 and complaint in str(error)


def test_beyond_loopback_it_takes_tls_or_the_operators_word():
    with pytest.raises(TpmError, match="could pose as a switch"):
        Listener.parse("192.0.2.1", None, allow_plaintext=False)
    assert Listener.parse("192.0.2.1", None, allow_plaintext=True).port == 6653
    assert Listener.parse("[::1]:7000", None, allow_plaintext=False).address == "::1"
