import pytest

from tpm.topology import load_topology


@pytest.fixture
def load(tmp_path):
    def load(text, rate_bps=None, capacity_unit=None):
        (file := tmp_path / "graph").write_text(text)
        return load_topology(file, rate_bps, capacity_unit)

    return load
