"""`tpmctl lab`: a topology made of network namespaces on this machine."""

import os
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tpm.cli.examples import LAB_SCHEMES
from tpm.cli.options import JsonOption, RateOption, SeedOption, TopologyArgument, optional_rate
from tpm.cli.output import print_json, print_table, stderr, stdout
from tpm.errors import InputError, unknown
from tpm.lab.plan import RoutedOptions
from tpm.schemes.registry import DEFAULT_SCHEME
from tpm.topology import load_topology
from tpm.units import format_rate, parse_rate

if TYPE_CHECKING:
    from tpm.lab.lab import Lab

# The lab's modules bring Scapy and os-ken, which the other commands should not wait for. So each
# command imports what it needs.

app = typer.Typer(
    help="Build a topology from network namespaces. Needs root.", no_args_is_help=True
)

NameOption = Annotated[
    str, typer.Option("--name", envvar="TPM_LAB", help="Labs of different names run side by side.")
]
FabricOption = Annotated[
    str, typer.Option("--fabric", help="The switches: routed, kernel, bmv2 or ovs.")
]
MtuOption = Annotated[int | None, typer.Option("--mtu", help="The fabric's; tenants get less.")]
DemandsOption = Annotated[
    Path | None, typer.Option("--demands", metavar="CSV", help="For dfsm: src,dst,rate.")
]


def _routed_option(flag: str, help: str) -> Any:
    return typer.Option(flag, help=help, rich_help_panel="With --fabric routed")


OverlayOption = Annotated[str, _routed_option("--overlay", "Linux's vxlan, or ovn with Geneve.")]
UnderlayOption = Annotated[str, _routed_option("--underlay", "ipv4 or ipv6.")]
RoutingOption = Annotated[
    str, _routed_option("--routing", "static, or FRR's bgp over unnumbered links.")
]
ChecksumsOption = Annotated[
    bool, _routed_option("--checksums/--no-checksums", "The tunnels' outer UDP checksums.")
]
BrokerOption = Annotated[
    bool, _routed_option("--broker/--no-broker", "Whether the agents have an MQTT broker.")
]
AgentsOption = Annotated[
    str, _routed_option("--agents", "The hosts that run an agent: all, half, none, or h0,h3.")
]


def routed_options(*values: Any) -> RoutedOptions | None:
    """The options above, in their order. None if all have their defaults."""
    options = RoutedOptions(*values)
    return None if options == RoutedOptions() else options


class LinkAction(StrEnum):
    UP = "up"
    DOWN = "down"
    BLACKHOLE = "blackhole"


class DaemonAction(StrEnum):
    START = "start"
    STOP = "stop"


@app.command(epilog=LAB_SCHEMES)
def up(
    topology: TopologyArgument,
    scheme: Annotated[
        str, typer.Option("--scheme", help="It may carry settings: pflbs:period_s=0.1.")
    ] = DEFAULT_SCHEME,
    fabric: FabricOption = "kernel",
    rate: RateOption = None,
    mtu: MtuOption = None,
    demands: DemandsOption = None,
    overlay: OverlayOption = "vxlan",
    underlay: UnderlayOption = "ipv4",
    routing: RoutingOption = "static",
    checksums: ChecksumsOption = True,
    broker: BrokerOption = True,
    agents: AgentsOption = "all",
    seed: SeedOption = 0,
    name: NameOption = "lab",
    as_json: JsonOption = False,
) -> None:
    """Build a lab, and return once its tenants reach each other."""
    from tpm.lab import building
    from tpm.lab.fabrics.base import make_plan

    graph = load_topology(topology)
    routed = routed_options(overlay, underlay, routing, checksums, broker, agents)
    plan = make_plan(graph, scheme, fabric, optional_rate(rate), mtu, seed, demands, routed)
    _print_status(building.up(name, plan, stderr.print), as_json)


@app.command()
def status(name: NameOption = "lab", as_json: JsonOption = False) -> None:
    """Show the lab's hosts and tenants, and with --json its links."""
    _print_status(_open(name), as_json)


@app.command("exec", context_settings={"ignore_unknown_options": True})
def execute(
    node: Annotated[str, typer.Argument(metavar="NODE", help="A host or a switch.")],
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND")],
    tenant: Annotated[bool, typer.Option("--tenant", help="In the host's tenant.")] = False,
    name: NameOption = "lab",
) -> None:
    """Run a command on a node. On a host, tpmctl and OVS's tools talk to that host's daemons."""
    from tpm.lab.fabrics.base import fabric_of
    from tpm.lab.hosts import Host
    from tpm.lab.openvswitch import OpenVSwitch
    from tpm.lab.processes import OWNER_VARIABLE, inside, search_path

    lab = _open(name)
    topology = lab.topology
    known = topology.hosts if tenant else topology.hosts + topology.switches
    if node not in known:
        raise InputError(unknown("host" if tenant else "node", node, known))
    own = Host(lab, node) if topology.is_host(node) else OpenVSwitch(lab)
    its = fabric_of(lab).environment() | own.environment
    words = inside(lab.tenant_namespace(node) if tenant else lab.namespace_of(node), command)
    os.execvpe("ip", words, os.environ | its | {"PATH": search_path(), OWNER_VARIABLE: lab.owner})


@app.command()
def link(
    a: Annotated[str, typer.Argument(metavar="A")],
    b: Annotated[str, typer.Argument(metavar="B")],
    state: Annotated[
        LinkAction | None,
        typer.Argument(
            help="Both ends notice down. A blackhole is up, and drops all. Up mends both."
        ),
    ] = None,
    rate: Annotated[str | None, typer.Option("--rate", help="A new rate, like 5M.")] = None,
    loss: Annotated[
        float | None, typer.Option("--loss", help="Silently drop this share of frames, like 0.2.")
    ] = None,
    larger_than: Annotated[
        int | None,
        typer.Option(
            "--larger-than",
            metavar="BYTES",
            min=1,
            help="With blackhole or --loss: drop only larger packets, as a wrong MTU does.",
        ),
    ] = None,
    one_way: Annotated[bool, typer.Option("--one-way", help="Drop only from A to B.")] = False,
    name: NameOption = "lab",
) -> None:
    """Break, mend or slow the link between two nodes."""
    from tpm.lab import links
    from tpm.lab.fabrics.base import check_rate, fabric_of

    if larger_than and loss is None and state != LinkAction.BLACKHOLE:
        raise InputError("--larger-than says which packets to drop; add blackhole or --loss")
    if (state, rate, loss) == (None, None, None):
        raise InputError("say what to do with the link: down, blackhole, up, --loss or --rate")
    if loss is not None and not 0 <= loss <= 1:
        raise InputError("--loss is a share from 0 to 1, like 0.2")
    if one_way and state == LinkAction.DOWN:
        raise InputError("a link goes down in both directions; use blackhole with --one-way")
    if rate is not None:
        check_rate(parse_rate(rate))
    if loss is None and state in (LinkAction.UP, LinkAction.BLACKHOLE):
        loss = float(state == LinkAction.BLACKHOLE)
    lab = _open(name)
    for each in links.links_between(lab, a, b):
        if loss is not None:
            senders = (end for end in each.ends if end.node == a or not one_way)
            links.set_loss(lab, senders, loss, larger_than or 0)
        if state is not None:
            links.set_carrier(lab, each, state != LinkAction.DOWN)
        if rate is not None:
            for end in each.ends:
                if not lab.topology.is_host(end.node):
                    fabric_of(lab).set_rate(end, parse_rate(rate))
            links.reshape(lab, each, parse_rate(rate))


@app.command()
def agent(
    host: Annotated[str, typer.Argument(metavar="HOST")],
    action: DaemonAction,
    name: NameOption = "lab",
) -> None:
    """Stop a host's agent, or start it and wait until it is ready."""
    from tpm.lab.fabrics.base import fabric_of
    from tpm.lab.hosts import Host

    lab = _open(name)
    if not fabric_of(lab).runs_agents(lab.plan.scheme.name):
        raise InputError(f"under {lab.plan.scheme.name}, hosts run no agent")
    if host not in lab.topology.hosts:
        raise InputError(unknown("host", host, lab.topology.hosts))
    if action == DaemonAction.STOP:
        Host(lab, host).agent.stop()
    else:
        Host(lab, host).start_agent()


@app.command()
def broker(action: DaemonAction, name: NameOption = "lab") -> None:
    """Stop the lab's MQTT broker, or start it again."""
    from tpm.lab.broker import Broker

    lab = _open(name)
    daemon = Broker(lab).daemon
    if not daemon.record.exists():
        raise InputError(f"under {lab.plan.scheme}, the lab runs no broker")
    if action == DaemonAction.STOP:
        daemon.stop()
    else:
        Broker(lab).start()


@app.command()
def down(name: NameOption = "lab") -> None:
    """End what the lab started, and remove its namespaces."""
    from tpm.lab import building

    if not building.down(name):
        stderr.print(f"no lab named {name!r} was up")


def _open(name: str) -> "Lab":
    from tpm.lab.building import require_root
    from tpm.lab.lab import Lab

    require_root()
    return Lab.open(name)


def _print_status(lab: "Lab", as_json: bool) -> None:
    from tpm.lab.status import status_of

    report: dict[str, Any] = status_of(lab)
    if as_json:
        print_json(report)
        return
    rates = " or ".join(map(format_rate, sorted({link["rate_bps"] for link in report["links"]})))
    stdout.print(
        f"{report['topology']} runs {report['scheme']} on the {report['fabric']} fabric, "
        f"at {rates} and MTU {report['mtu']}."
    )
    print_scaled(report["scheme"], report["scaled_settings"])
    columns = ("name", "agent_pid", "tenant_namespace", "tenant_address")
    print_table(
        ["host", "agent's process", "tenant's namespace", "tenant's address"],
        ([host[column] for column in columns] for host in report["hosts"]),
    )


def print_scaled(scheme: str, settings: dict[str, Any]) -> None:
    if settings:
        listed = ", ".join(f"{key}={value}" for key, value in settings.items())
        stdout.print(f"{scheme} is scaled to the lab's links with {listed}.")
