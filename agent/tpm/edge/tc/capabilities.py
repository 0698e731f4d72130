"""What this process must be allowed, and on which kernel, to work with tc programs."""

import platform
import re
from pathlib import Path

from tpm.errors import SetupError

OLDEST_KERNEL = 5, 10

_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_SYS_ADMIN": 21}


def require_kernel_and_capabilities() -> None:
    release = platform.release()
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < OLDEST_KERNEL:
        oldest = ".".join(map(str, OLDEST_KERNEL))
        raise SetupError(f"steering needs Linux {oldest} or later, and this is {release}")
    held = int(Path("/proc/self/status").read_text().partition("CapEff:")[2].split()[0], 16)
    if missing := [name for name, bit in _CAPABILITIES.items() if not held >> bit & 1]:
        raise SetupError(
            f"steering needs {' and '.join(missing)}; start tpm-agent anew as root, "
            "with that in its unit's CapabilityBoundingSet"
        )
