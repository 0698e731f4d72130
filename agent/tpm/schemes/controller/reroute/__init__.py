"""Re-routing of large flows by a controller: Kanagavelu et al. See docs/reroute.md."""

from tpm.schemes.controller.reroute.router import Reroute, RerouteSettings

__all__ = ["Reroute", "RerouteSettings"]
