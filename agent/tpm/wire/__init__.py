"""The wire format, as Scapy layers.

Scapy is imported when the first of these names is used, so `tpm.wire.format` does without it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tpm.wire.layers import Data, Record, Signal, encapsulate, probe, query
    from tpm.wire.signalling import Reply, Stamp, Template, read_probe

__all__ = [
    "Data",
    "Record",
    "Reply",
    "Signal",
    "Stamp",
    "Template",
    "encapsulate",
    "probe",
    "query",
    "read_probe",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    layers, signalling = map(import_module, ("tpm.wire.layers", "tpm.wire.signalling"))
    return getattr(layers if hasattr(layers, name) else signalling, name)
