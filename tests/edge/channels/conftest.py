import socket

import pytest

from tpm.edge.channels import mqtt


@pytest.fixture
def port(monkeypatch):
    """A free port for a broker, whose clients will retry quickly."""
    monkeypatch.setattr(mqtt, "RETRY_S", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
