"""Brings all switches from what they hold to what is wanted, in an order that is safe."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace

from tpm.manager.controller.pipeline import Layout
from tpm.manager.controller.recovery import recovered_routes
from tpm.manager.controller.settings import ControllerSettings
from tpm.manager.controller.switch import Switch
from tpm.schemes.controller.routing.route import Hop, Route, Toward, Traffic, ordered
from tpm.schemes.controller.routing.updates import steps
from tpm.topology import Port, Topology


class Installer:
    """Installs routes and the broadcast tree in steps, so that no packet loops meanwhile."""

    def __init__(self, switches: Mapping[str, Switch], settings: ControllerSettings) -> None:
        self._switches = switches
        self._settings = settings
        self._laid_out: set[Switch] = set()
        self.layout = Layout()
        self.routes: dict[Traffic, Route] = {}
        """As the switches hold them. One that is stuck half-changed still has no cycle."""

    def recover(self, fabric: Topology, layout: Layout) -> dict[Traffic, Route]:
        """Take what an earlier run left as the starting point, and return its routes."""
        found = {name: s.recovered for name, s in self._switches.items() if s.recovered}
        routes, group_ids = recovered_routes(found, fabric, layout.site_ids)
        routes = {traffic: route for traffic, route in routes.items() if traffic not in self.routes}
        for (name, traffic), group_id in group_ids.items():
            if traffic in routes:
                self._switches[name].group_ids[traffic] = group_id
        for traffic, route in routes.items():
            for name, hops in route.items():
                self._set(name, traffic, hops, route, layout)
        tree = {Port(name, number) for name in found for number in found[name].tree}
        self.layout = replace(layout, tree=frozenset(tree))
        self.routes |= routes
        return routes

    async def install(self, layout: Layout, routes: Mapping[Traffic, Route]) -> None:
        # Links are opened before routes lead over them, and routes exist before hosts need them.
        await self._lay_out(replace(self.layout, roles=layout.roles))
        await self._route(routes, layout)
        # Frames have no hop limit, so the tree loses its old links before it gains new ones.
        if not layout.tree >= self.layout.tree:
            await self._lay_out(replace(self.layout, tree=self.layout.tree & layout.tree))
        await self._lay_out(layout)

    async def _lay_out(self, layout: Layout) -> None:
        for switch in self._switches.values():
            if layout != self.layout or switch not in self._laid_out:
                switch.set_layout(layout)
        self.layout, self._laid_out = layout, set(self._switches.values())
        await self._reconcile()

    async def _route(self, routes: Mapping[Traffic, Route], layout: Layout) -> None:
        """A route's update stops at a disconnected switch, and resumes when that returns."""
        stuck: set[Traffic] = set()
        for step in steps(self.routes, routes):
            if step.drain:
                await asyncio.sleep(self._settings.drain_s)
            changes = [change for change in step.changes if change.traffic not in stuck]
            for name, traffic, hops in changes:
                switch = self._switches.get(name)
                if switch and hops is None:
                    switch.clear_route(traffic)
                elif switch and switch.session and hops is not None:
                    self._set(name, traffic, hops, routes[traffic], layout)
            await self._reconcile()
            stuck.update(
                traffic
                for name, traffic, hops in changes
                if hops is not None
                and not (name in self._switches and self._switches[name].session)
            )
        await self._clear_spare_groups()
        self.routes = {**routes, **{traffic: self._held(traffic) for traffic in stuck}}

    async def _clear_spare_groups(self) -> None:
        if any(switch.spare_groups for switch in self._switches.values()):
            await asyncio.sleep(self._settings.drain_s)
            for switch in self._switches.values():
                switch.clear_spare_groups()
            await self._reconcile()

    def _set(
        self, name: str, traffic: Traffic, hops: tuple[Hop, ...], route: Route, layout: Layout
    ) -> None:
        is_first = not isinstance(traffic, Toward) and name == next(reversed(list(route)))
        self._switches[name].set_route(
            traffic,
            hops,
            layout.site_ids,
            is_first=is_first,
            flow_idle_s=self._settings.flow_idle_s,
        )

    def _held(self, traffic: Traffic) -> Route:
        held = {name: switch.hops(traffic) for name, switch in self._switches.items()}
        route = ordered({name: hops for name, hops in held.items() if hops is not None})
        return {
            name: tuple(hop for hop in hops if held.get(hop.to) is not None)
            for name, hops in route.items()
            if held.get(name) is not None
        }

    async def _reconcile(self) -> None:
        await asyncio.gather(*(switch.reconcile() for switch in self._switches.values()))
