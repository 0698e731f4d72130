"""The controller's schemes by name. A scheme's module is imported only when it is used."""

import pkgutil
import random
from typing import Any

from tpm.errors import InputError, unknown
from tpm.schemes.controller.routing.router import Router
from tpm.schemes.registry import SchemeChoice

ROUTERS = {
    "reroute": "tpm.schemes.controller.reroute:Reroute",
    "dfsm": "tpm.schemes.controller.dfsm.router:Dfsm",
    "ecmp": "tpm.schemes.controller.routing.router:Router",
    "single": "tpm.schemes.controller.routing.router:SinglePath",
}


def router_type(name: str) -> type[Router[Any]]:
    if name not in ROUTERS:
        raise InputError(unknown("scheme", name, ROUTERS))
    found: type[Router[Any]] = pkgutil.resolve_name(ROUTERS[name])
    return found


def create_router(text: str, seed: int | None) -> Router[Any]:
    """From a command line's `reroute`, or `reroute:period_s=1:congested=0.8`."""
    choice = SchemeChoice.split(text)
    kind = router_type(choice.name)
    return kind(choice.fill(kind.settings_type, {}), random.Random(seed))
