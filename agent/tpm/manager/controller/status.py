"""What the controller answers on its control socket."""

from typing import Any

from tpm.manager.controller.controller import Controller
from tpm.manager.controller.switch import Switch
from tpm.schemes.controller.routing.route import FlowKey, Pair, Toward

_KINDS = {Toward: "default", Pair: "pair", FlowKey: "flow"}


def status(controller: Controller) -> dict[str, Any]:
    loads_bps = controller.monitor.measurement().loads_bps
    return {
        "steady": controller.is_steady,
        "moves": controller.router.moves,
        "switches": [
            _switch(controller, switch) for _, switch in sorted(controller.switches.items())
        ],
        "links": [
            {"a": link.a, "a_port": link.a_port, "b": link.b, "b_port": link.b_port}
            | {"rate_bps": link.rate_bps, "loads_bps": [loads_bps.get(end) for end in link.ends]}
            for link in controller.fabric.links
        ],
        "hosts": [
            {"mac": mac, "addresses": addresses, "switch": port.node, "port": port.number}
            for mac, port, addresses in sorted(controller.network.hosts)
        ],
    }


def routes(controller: Controller) -> list[dict[str, Any]]:
    usage = controller.monitor.measurement().usage
    return [
        {
            "kind": _KINDS[type(traffic)],
            **traffic._asdict(),
            "rate_bps": usage[traffic].rate_bps if traffic in usage else None,
            "hops": [
                {"at": switch, **hop._asdict()}
                for switch in reversed(list(route))
                for hop in route[switch]
            ],
        }
        for traffic, route in controller.installer.routes.items()
    ]


def _switch(controller: Controller, switch: Switch) -> dict[str, Any]:
    snapshots = controller.monitor.snapshots.get(switch.name, ())
    tables = snapshots[-1].tables if snapshots else {}
    roles = controller.installer.layout.roles
    return {
        "name": switch.name,
        "datapath_id": switch.datapath_id,
        "connected": switch.session is not None,
        "ports": {port.number: role for port, role in roles.items() if port.node == switch.name},
        "snapshots": [snapshot.sequence for snapshot in snapshots],
        "tables": {table: counters._asdict() for table, counters in tables.items()},
    }
