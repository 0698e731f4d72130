"""Two agents inside the guest, each with a bridge on the kernel datapath, and a cable between them.

    tenant --- [ br0 ] cable0 --- cable1 [ br1 ] --- far

There is no switch, whose work would hide what the bridges cost.
"""

import contextlib
import json

_CONFIG = """version = 1
host = "h{n}"
topology = "leafspine:2,2,1"
rate = "1G"
scheme = "{scheme}"
control_socket = "/run/h{n}.sock"
metrics = ""

[bridge]
name = "br{n}"
uplink = "cable{n}"

[schemes.adaptive]
find_failures = false
"""
_TENANTS = "tenant", "far"


class Bridges:
    def __init__(self, guest):
        self.guest = guest

    def ask(self, command):
        request = json.dumps({"version": 1, "command": command})
        return json.loads(self.guest.run(f"echo '{request}' | nc -U /run/h0.sock"))["result"]

    def measure(self, rounds):
        self.guest.wait_until("ip netns exec tenant ping -c 1 -W 1 192.168.0.2")
        return self.guest.run_module("rates", rounds)

    def stop_agents(self):
        """Their rules and tc programs stay."""
        self.guest.run("systemctl stop h0 h1")

    def make_plain(self):
        """With the agents stopped. `--remove` leaves an ordinary switch, without the uplink."""
        self.guest.run("""
            for n in 0 1; do
                tpm-agent --config /run/h$n.toml --remove
                ovs-vsctl add-port br$n cable$n
                ethtool -K cable$n tso on
            done""")


@contextlib.contextmanager
def bridges_in(guest, scheme):
    guest.run("ip link add cable0 mtu 1600 type veth peer cable1 mtu 1600")
    for n, tenant in enumerate(_TENANTS):
        guest.write(f"/run/h{n}.toml", _CONFIG.format(n=n, scheme=scheme))
        guest.run(f"""
            systemd-run --collect -u h{n} -p Type=notify tpm-agent --config /run/h{n}.toml
            ip netns add {tenant}
            ip link add {tenant} up type veth peer eth0 netns {tenant}
            ip -n {tenant} address add 192.168.0.{n + 1}/24 dev eth0
            ip -n {tenant} link set eth0 up
            ovs-vsctl add-port br{n} {tenant}""")
    try:
        yield Bridges(guest)
    finally:
        guest.run(f"""
            systemctl stop h0 h1 || true
            for n in 0 1; do tpm-agent --config /run/h$n.toml --remove; ovs-vsctl del-br br$n; done
            ip link delete cable0
            for n in {" ".join(_TENANTS)}; do ip link delete $n; ip netns delete $n; done""")
