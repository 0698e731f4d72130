"""Bringing a lab up and taking it down.

The command that builds a lab holds a lock on its directory, and marks it as lasting if it is to
outlive the command. So a lab with neither lock nor mark was left by a command that was killed. The
next `up` or `down` of any lab removes it.
"""

import contextlib
import fcntl
import os
import shutil
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from tpm.errors import SetupError, TpmError
from tpm.lab import openvswitch, processes
from tpm.lab.cabling import cable
from tpm.lab.fabrics.base import fabric_of
from tpm.lab.hosts import Host, hosts_of
from tpm.lab.lab import LABS, Lab, directory_of, read_record
from tpm.lab.links import shape
from tpm.lab.plan import LabPlan
from tpm.lab.processes import Daemon, batch, in_parallel, run

ShowStep = Callable[[str], None]

_NAMESPACES = Path("/run/netns")
_PROGRAMS = {"ip": "iproute2", "tc": "iproute2", "ethtool": "ethtool", "ping": "iputils-ping"}
_INTERRUPTS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def require_root() -> None:
    if os.geteuid() != 0:
        raise SetupError("a lab is made of network namespaces, which need root; run this with sudo")


def up(name: str, plan: LabPlan, progress: ShowStep = lambda step: None) -> Lab:
    """Build a lab that stays until `down`. Returns once its tenants reach each other."""
    with temporary(name, plan, progress) as lab:
        lab.lasting = True
        lab.save()
    return lab


@contextlib.contextmanager
def temporary(name: str, plan: LabPlan, progress: ShowStep = lambda step: None) -> Iterator[Lab]:
    """A lab that lasts as long as the block."""
    require_root()
    bridges = plan.hypervisors and not plan.routed
    processes.require_programs(_PROGRAMS | (openvswitch.PROGRAMS if bridges else {}))
    lab = Lab(name, plan)
    lab.switch_namespaces = fabric_of(lab).switch_namespaces()
    hosts, switches = plan.topology.hosts, plan.topology.switches
    nodes = [*map(lab.namespace_of, hosts + switches), *map(lab.tenant_namespace, hosts)]
    lab.namespaces = list(dict.fromkeys(nodes))
    with contextlib.ExitStack() as stack:
        with _locked(LABS):
            _clear_abandoned()
            _refuse_taken(lab)
            stack.enter_context(_locked(lab.directory))
            stack.callback(lambda: None if lab.lasting else _remove(name))
            lab.save()
        _build(lab, progress)
        yield lab


def down(name: str) -> bool:
    """Remove a lab, and return whether there was one of that name."""
    require_root()
    directory = directory_of(name)
    with _locked(LABS):
        found = directory.exists()
        if found and _in_use(directory):
            raise TpmError(f"another command is building or using the lab {name!r}; end it first")
        if found:
            _remove(name)
        _clear_abandoned()
    return found


def _build(lab: Lab, progress: ShowStep) -> None:
    fabric, hosts = fabric_of(lab), hosts_of(lab)
    progress("cabling")
    cable(lab)
    shape(lab)
    progress("starting switches")
    fabric.start()
    lab.save()
    if hosts:
        progress(f"starting {len(hosts)} agents")
    if fabric.runs_agents(lab.plan.scheme.name):  # also on hosts whose agents may start later
        every_host = (Host(lab, name) for name in lab.topology.hosts)
        in_parallel(lambda host: host.prepare(fabric.agent_settings(host.name)), every_host)
    for host in hosts:
        host.start_agent(wait=False)
    for host in hosts:
        host.wait_until_ready()
        if not lab.plan.routed:
            host.add_own_address()
    progress("waiting for tenants to reach each other")
    _ping_around(lab)


def _ping_around(lab: Lab) -> None:
    """Each tenant pings its neighbour, and the one that is farthest from it in order."""
    hosts = lab.topology.hosts
    deadline_s = time.monotonic() + processes.START_TIMEOUT_S
    for stride in {1, len(hosts) // 2}:
        for source, target in zip(hosts, hosts[stride:] + hosts[:stride], strict=True):
            ping = ["ping", "-c", "1", "-W", "1", lab.tenant_address(target)]
            while not _succeeds(ping, lab.tenant_namespace(source)):
                if time.monotonic() > deadline_s:
                    raise TpmError(f"the tenant of {source} does not reach that of {target}")


def _succeeds(command: list[str], namespace: str) -> bool:
    try:
        run(command, namespace)
    except TpmError:
        return False
    return True


def _refuse_taken(lab: Lab) -> None:
    if lab.directory.exists():
        raise SetupError(
            f"a lab named {lab.name!r} is up; run `tpmctl lab down`, or give this one a --name"
        )
    for namespace in lab.namespaces:
        if (_NAMESPACES / namespace).exists():
            raise SetupError(f"the namespace {namespace} already exists; give the lab a --name")


def _clear_abandoned() -> None:
    for directory in LABS.iterdir():
        with contextlib.suppress(FileNotFoundError):  # its builder has just taken it down
            if not _in_use(directory) and not (read_record(directory.name) or {}).get("lasting"):
                _remove(directory.name)


def _remove(name: str) -> None:
    """This reads only `owner` and `namespaces`, so it can remove a lab of any release."""
    directory = directory_of(name)
    held = signal.pthread_sigmask(signal.SIG_BLOCK, _INTERRUPTS)  # a second Ctrl-C can wait
    try:
        if record := read_record(name):
            owner = record["owner"]
            daemons = [Daemon(name, file, owner).process for file in directory.rglob("*.daemon")]
            processes.end({*filter(None, daemons), *processes.owned_by(owner)}, signal.SIGKILL)
            left = [each for each in record["namespaces"] if (_NAMESPACES / each).exists()]
            batch("ip", None, (f"netns delete {namespace}" for namespace in left))
        shutil.rmtree(directory)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, held)


@contextlib.contextmanager
def _locked(directory: Path) -> Iterator[None]:
    directory.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _in_use(directory: Path) -> bool:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False
