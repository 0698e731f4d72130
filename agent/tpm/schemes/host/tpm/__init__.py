"""TPM's selection phase: each flow takes the VLAN tree that is least used on its way."""

from tpm.schemes.host.tpm.scheme import Tpm
from tpm.schemes.host.tpm.stp import Stp

__all__ = ["Stp", "Tpm"]
