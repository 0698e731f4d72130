"""An overlay inside the guest, whose hosts and router are namespaces.

    tenant --- [ kernel OVS ] uplink --- [ router ] --- uplink [ Linux's Geneve device ]
               the guest itself                         the namespace `far`

The cables offload nothing, so each checksum is computed by its sender and checked by its receiver.
An uplink is called `uplink` whether it is a card, a bond or a VLAN.
"""

import contextlib
import json

ENDPOINTS = {4: ("10.1.0.2", "10.2.0.2"), 6: ("fd01::2", "fd02::2")}
RATE_BPS = 10_000_000
FAR_TENANT = "192.168.0.2"
BONDS = [("layer3+4", False, 4), ("encap3+4", True, 6)]
"""The hash policy, whether the uplink is a VLAN on the bond, and the version of IP."""
UNITS = {"near": "tpm-agent", "far": "tpm-far"}

_SOCKETS = {"near": "/run/tpm-agent/control.sock", "far": "/run/tpm-far/control.sock"}
_FAR_UNIT = """
[Service]
NetworkNamespacePath=/run/netns/far
Environment=TPM_AGENT_CONFIG=/etc/tpm-agent/far.toml
RuntimeDirectory=
RuntimeDirectory=tpm-far
"""
_FUNCTIONS = """
cable() {  # NAMESPACE NAME NAMESPACE NAME
    ip -n $1 link add $2 group 7 mtu 1600 type veth peer $4 group 7 mtu 1600 netns $3
    ip netns exec $1 ethtool -K $2 tx off rx off gso off >/dev/null
    ip netns exec $3 ethtool -K $4 tx off rx off gso off >/dev/null
}
"""


class Overlay:
    def __init__(self, guest):
        self.guest = guest
        self._version = 4

    def cable_directly(self):
        """Without a router, whose work would hide what the programs cost."""
        self._recable("cable near uplink far uplink")
        for host, ours, theirs in (("near", 1, 2), ("far", 2, 1)):
            self.guest.run(f"""ip -n {host} -batch - <<END
                link set uplink up
                address add 10.{ours}.0.2 peer 10.{theirs}.0.2 dev uplink
                address add fd0{ours}::2/16 dev uplink nodad
                route add fd0{theirs}::2 dev uplink\nEND""")

    def cable_to_router(self, policy=None, vlan=False):
        """The cables are `cable0` and `cable1`, or `near0` at the router.

        The near host has a bond if it is given a hash `policy`. The far one always has, since an
        agent leaves a flow alone where there is only one path.
        """
        script = []
        for host, number, bond_policy in (("near", 1, policy), ("far", 2, policy or "layer3+4")):
            for n in range(2 if bond_policy else 1):
                script += [f"cable {host} cable{n} router {host}{n}"]
            ends = (host, "cable", "uplink", 2), ("router", host, f"to-{host}", 1)
            for namespace, cable, top, last in ends:
                hashing = bond_policy and ("layer3+4" if namespace == "router" else bond_policy)
                commands = _stack(cable, top, hashing, vlan)
                commands += [
                    f"address add 10.{number}.0.{last}/24 dev {top}",
                    f"address add fd0{number}::{last}/64 dev {top} nodad",
                ]
                for n in range(2 if bond_policy else 1):
                    shaper = f"tbf rate {RATE_BPS} burst 5k limit 50k"
                    script += [f"tc -n {namespace} qdisc add dev {cable}{n} root {shaper}"]
                if namespace == host:
                    commands += [f"route add 10.0.0.0/14 via 10.{number}.0.1"]
                    commands += [f"route add fd00::/14 via fd0{number}::1"]
                script += [f"ip -n {namespace} -batch - <<END", *commands, "END"]
        self._recable("\n".join(script))

    def tunnel(self, version):
        """Geneve with checksums and an option, as OVN makes it, over this version of IP."""
        near, far = ENDPOINTS[version]
        self._version = version
        self.guest.run(f"""
            ovs-vsctl set Interface tunnel options:local_ip='"{near}"' options:remote_ip='"{far}"'
            ip -n far -force -batch - <<END || true
                link delete tunnel
                link add tunnel address 02:00:00:00:00:02 mtu 1500 up type geneve id 7 \\
                    remote {near} ttl 64 {"udpcsum" if version == 4 else ""}
                address add {FAR_TENANT}/24 dev tunnel
                address add fd99::2/64 dev tunnel nodad\nEND""")
        self.guest.wait_until(f"ip netns exec tenant ping -c 1 -W 1 {FAR_TENANT}")

    def start_agents(self):
        """Those that run already start afresh, by a reload, which takes far less time."""
        self.guest.run(f"""
            for unit in {" ".join(UNITS.values())}; do systemctl kill -s HUP $unit || true; done
            systemctl start {" ".join(UNITS.values())}""")
        for host in UNITS:
            self.guest.wait_until(f"tc -n {host} filter show dev uplink egress | grep tpm_egress")

    def stop_agents(self):
        self.guest.run(f"systemctl stop {' '.join(UNITS.values())}")

    def ask(self, command, host="near"):
        request = json.dumps({"version": 1, "command": command})
        return json.loads(self.guest.run(f"echo '{request}' | nc -U {_SOCKETS[host]}"))["result"]

    @contextlib.contextmanager
    def elephants(self, count):
        """Endless TCP flows from the tenant to the far host."""
        ports = range(5001, 5001 + count)
        sinks = "".join(f"nc -dl {port} >/dev/null & " for port in ports)
        sources = "".join(f"nc {FAR_TENANT} {port} </dev/zero & " for port in ports)
        start = "systemd-run --collect -p NetworkNamespacePath=/run/netns/"
        self.guest.run(f"{start}far -u sinks sh -c '{sinks} wait'")
        self.guest.wait_until(f"[ $(ss -N far -Hlt 'sport < 6000' | wc -l) = {count} ]")
        self.guest.run(f"{start}tenant -u sources sh -c '{sources} wait'")
        try:
            yield
        finally:
            self.guest.run("systemctl stop sources sinks")

    def cables_filled(self, seconds=2):
        """What the far tenant receives, over the most that one cable could bring it."""
        now = "cat /sys/class/net/tunnel/statistics/rx_bytes; echo $EPOCHREALTIME"
        readings = self.guest.run(f"ip netns exec far bash -c '{now}; sleep {seconds}; {now}'")
        before, began_s, after, ended_s = map(float, readings.split())
        headers_bytes = {4: 72, 6: 92}[self._version]
        return 8 * (after - before) / (ended_s - began_s) * (1 + headers_bytes / 1500) / RATE_BPS

    def silence(self, cable):
        """Make a cable of the near host lose all, both ways, with its carrier up. Returns when."""
        for namespace, end in (("near", cable), ("router", cable.replace("cable", "near"))):
            self.guest.run(f"tc -n {namespace} qdisc replace dev {end} root handle 9: blackhole")
        return self.clock_s()

    def elephants_cables(self):
        """The cable of each steered elephant, as the agent believes."""
        return sorted(p["uplink"] for p in self.ask("paths")["paths"] for _ in range(p["flows"]))

    def wait_until(self, condition, patience_s=60):
        """The patience is by the guest's clock."""
        deadline_s = self.clock_s() + patience_s
        while not (value := condition()):
            assert self.clock_s() < deadline_s, f"{self.ask('paths')}\n{self.guest.journal()}"
            self.guest.run("sleep 0.1")
        return value

    def clock_s(self):
        return float(self.guest.run("echo $EPOCHREALTIME"))

    def _recable(self, script):
        unplug = "for n in near far router; do ip -n $n link delete group 7 || true; done"
        self.guest.run(f"{_FUNCTIONS}\n{unplug}\n{script}")


@contextlib.contextmanager
def overlay_in(guest):
    """Nothing is cabled or started yet. Both agents have the shipped unit and example."""
    guest.write("/run/systemd/system/tpm-far.service.d/far.conf", _FAR_UNIT)
    guest.run(f"""
        example=$(echo /opt/tpm-agent/lib/*/site-packages/tpm/shipped/systemd/agent.toml)
        sed 's/^uplinks = .*/uplinks = ["uplink"]/; s/^# rate = .*/rate = "10M"/' $example \\
            >/etc/tpm-agent/agent.toml
        sed '1i control_socket = "{_SOCKETS["far"]}"' /etc/tpm-agent/agent.toml \\
            >/etc/tpm-agent/far.toml
        cp /etc/systemd/system/tpm-agent.service /run/systemd/system/tpm-far.service
        systemctl daemon-reload

        ip netns attach near 1
        for namespace in far router tenant; do ip netns add $namespace; done
        ip -n far link set lo up
        ip netns exec router sh -c 'cd /proc/sys/net
            echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding'
        ip link add tenant up type veth peer eth0 netns tenant
        ip -n tenant address add 192.168.0.1/24 dev eth0
        ip -n tenant address add fd99::1/64 dev eth0 nodad
        ip -n tenant link set eth0 up

        ovs-vsctl add-br br-int -- set-fail-mode br-int secure -- add-port br-int tenant \\
            -- add-port br-int tunnel -- set Interface tunnel type=geneve \\
            options:key=7 options:csum=true options:remote_ip=flow
        ovs-ofctl add-tlv-map br-int '{{class=0x102,type=0,len=4}}->tun_metadata0'
        ovs-ofctl add-flow br-int 'in_port=tenant,actions=set_field:0x10002->tun_metadata0,tunnel'
        ovs-ofctl add-flow br-int 'in_port=tunnel,actions=tenant'""")
    overlay = Overlay(guest)
    try:
        yield overlay
    finally:
        overlay.stop_agents()
        guest.run("""
            ovs-vsctl del-br br-int
            ip link delete tenant
            ip link delete group 7 || true
            for namespace in near far router tenant; do ip netns delete $namespace; done""")


def _stack(cable, top, bond_policy, vlan):
    """The commands for `ip` that put `top` on the cables."""
    lower = f"{top}-base" if vlan else top
    if bond_policy:
        bond = f"type bond mode balance-xor miimon 100 xmit_hash_policy {bond_policy}"
        commands = [f"link add {lower} group 7 mtu 1600 {bond}"]
        commands += [f"link set {cable}{n} master {lower}" for n in range(2)]
    else:
        commands = [f"link set {cable}0 name {lower}"]
    commands += [f"link set {lower} up"]
    if vlan:
        commands += [f"link add {top} link {lower} up type vlan id 100"]
    return commands
