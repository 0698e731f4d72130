"""Port-based forwarding load-balancing scheduling (Liu, Zhao and Liang, 2021)."""

from tpm.schemes.host.pflbs.policies import ByDestination, ByPattern, BySource
from tpm.schemes.host.pflbs.scheme import Pflbs, PflbsSettings

__all__ = ["ByDestination", "ByPattern", "BySource", "Pflbs", "PflbsSettings"]
