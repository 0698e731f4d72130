"""A lab's switches as Open vSwitch bridges, all in one `ovs-vswitchd`."""

from dataclasses import replace

from tpm.lab.lab import Lab
from tpm.lab.openvswitch import OpenVSwitch, add_bridge, add_shaped_port
from tpm.topology import Port, Topology, dump_topology
from tpm.topology.graph import Control

MANAGED_FILE = "managed.yaml"
"""In the lab's directory: its topology as `tpm-manager` needs it."""


def start_bridges(lab: Lab) -> Topology:
    """Start a bridge for each switch, and return the topology with where they are controlled.

    A bridge has its switch's short name, and port N is its OpenFlow port N + 1. It holds no rule
    and forwards nothing, as the fabric has loops.
    """
    ovs, topology = OpenVSwitch(lab), lab.topology
    control = {
        switch: Control(ovsdb=ovs.remote, datapath_id=index + 1)
        for switch, index in topology.switch_index.items()
    }
    commands = []
    for switch in topology.switches:
        bridge, datapath_id = lab.short_name(switch), control[switch].datapath_id
        commands.append(add_bridge(bridge))
        commands.append(f"set Bridge {bridge} other_config:datapath-id={datapath_id:016x}")
        for number in topology.peers(switch):
            name = lab.interface(Port(switch, number)).name
            commands.append(add_shaped_port(bridge, name))
            commands.append(f"set Interface {name} ofport_request={number + 1}")
    ovs.start(commands)
    ovs.wait_for_bridges()
    managed = replace(topology, control=control)
    (lab.directory / MANAGED_FILE).write_text(dump_topology(managed))
    return managed
