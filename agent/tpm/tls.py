"""Loading a user's certificates and keys, with errors that name the file."""

import ssl
from pathlib import Path

from tpm.errors import InputError


def trust(context: ssl.SSLContext, authority: Path) -> None:
    try:
        context.load_verify_locations(authority)
    except OSError as error:
        raise InputError(f"holds no authority to trust: {error.strerror}", authority) from None


def identify(context: ssl.SSLContext, certificate: Path, key: Path | None) -> None:
    """Without `key`, it is in the certificate's file."""
    try:
        # With no password given, OpenSSL would ask the terminal for an encrypted key's.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        cause = f"cannot be loaded with the key in {key or certificate}: {error.strerror}"
        raise InputError(cause, certificate) from None
