"""A certificate authority for tests of TLS."""

import subprocess
from pathlib import Path
from typing import NamedTuple


class Identity(NamedTuple):
    key: Path
    certificate: Path


def issue(directory, name, authority=None):
    """A key, and a certificate for 127.0.0.1. Without an authority, it is one itself."""
    key, certificate = directory / f"{name}.key", directory / f"{name}.pem"
    command = ["openssl", "req", "-x509", "-nodes", "-days", "2", "-subj", f"/CN={name}"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
    command += ["-keyout", key, "-out", certificate]
    if authority:
        command += ["-CA", authority.certificate, "-CAkey", authority.key]
        command += ["-addext", "subjectAltName=IP:127.0.0.1"]
        command += ["-addext", "basicConstraints=critical,CA:FALSE"]
    else:
        command += ["-addext", "keyUsage=critical,keyCertSign"]
    subprocess.run(command, check=True, capture_output=True)
    return Identity(key, certificate)
