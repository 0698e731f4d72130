"""`adaptive`: each host searches, with probes alone, for paths on which its elephants meet none."""

from tpm.schemes.host.adaptive.scheme import Adaptive

__all__ = ["Adaptive"]
