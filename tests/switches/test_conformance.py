"""One behaviour, two targets: frames in at a host, and frames and counters out.

 s0   s1      Leaves reach their hosts by ports 0 and 1, and the spines by 2 and 3.
 |  X  |      Spines reach l0 by port 0, and l1 by port 1.
 l0   l1
h0 h1 h2 h3
"""

import random
import time
from contextlib import ExitStack
from dataclasses import replace

import pytest
from scapy.layers.l2 import Dot1Q, Ether

from tests.support import needs_root, wait_until
from tests.switches.rig import BURST, MTU, Rig, cabled, interfaces
from tests.switches.testbed import Bmv2Switches, needs_bmv2
from tpm.switches.counters import Drop
from tpm.switches.kernel import KernelSwitches
from tpm.switches.settings import Tuning
from tpm.topology import Port, load_topology, shortest_paths
from tpm.topology.addressing import addressing_of
from tpm.wire import Template, encapsulate, probe, query
from tpm.wire.format import FLOOD_PORT, MAX_RECORDS, OVERHEAD_BYTES, Kind, Locator, SignalKind

pytestmark = needs_root

RATE_BPS = 2_000_000
TUNING = Tuning(queue_bytes=60_000, elephant_timeout_s=1)
_PLAIN = load_topology("leafspine:2,2,2")
_RATES = {("l0", "s0"): RATE_BPS, ("h1", "l0"): None, ("l1", "s1"): 400 * 10**9}
TOPOLOGY = replace(
    _PLAIN, links=tuple(replace(x, rate_bps=_RATES.get((x.a, x.b), 10**8)) for x in _PLAIN.links)
)
H0, H1, H2 = (Locator.of(TOPOLOGY, host).mac for host in ("h0", "h1", "h2"))
TENANT = bytes.fromhex("020000000002 020000000001 0800") + bytes(range(46))
TO_H2, TO_L1_AND_HOME = [2, 1, 0], [2, 1, 2, 0, 0]


@pytest.fixture(scope="module", params=["kernel", pytest.param("bmv2", marks=needs_bmv2)])
def rig(request, tmp_path_factory):
    with ExitStack() as stack:
        namespace = stack.enter_context(cabled(TOPOLOGY))
        if request.param == "kernel":
            switches = KernelSwitches.load(TOPOLOGY, namespace, interfaces(TOPOLOGY), TUNING)
        else:
            switches = Bmv2Switches(TOPOLOGY, namespace, tmp_path_factory.mktemp("bmv2"), TUNING)
            stack.enter_context(switches).program()
        yield stack.enter_context(Rig(TOPOLOGY, namespace, switches))


def data(route, size=0, source=H0, **fields):
    tenant = TENANT.ljust(size - OVERHEAD_BYTES, b"\xa5")
    return bytes(encapsulate(tenant, source, H2, route, **fields))


def addressed(source, destination, **fields):
    return data([], kind=Kind.ADDRESSED, src_address=source, dst_address=destination, **fields)


def walk(rng, switches):
    """A route from h0 through so many switches, and on to a host if the last is a leaf."""
    route = [rng.choice((0, 1) if hop % 2 else (2, 3)) for hop in range(switches - 1)]
    return [*route, rng.choice((0, 1))]


def reasons(outcome):
    return [reason for _, reason in outcome.dropped.elements()]


def receivers(outcome):
    return sorted(host for host, _ in outcome.delivered.elements())


def test_each_switch_pops_its_port_and_spends_a_hop(rig):
    fields = {"vlan": 7, "flow_id": 513}
    outcome = rig.conforms("h0", [data([*TO_H2, 9, 8], **fields)])
    assert list(outcome.delivered) == [("h2", data([9, 8], hop_limit=60, **fields))]


@pytest.mark.parametrize("switches", range(1, 13))
def test_every_hop_count(rig, switches):
    route = walk(random.Random(switches), switches)
    outcome = rig.conforms("h0", [data(route), probe(H0, route)])
    assert outcome.sent_frames.total() == 2 * switches
    assert outcome.delivered.total() == 2 * (switches % 2)


def test_a_broadcast_from_a_spine_reaches_every_host_once(rig):
    outcome = rig.conforms("h0", [data([3, FLOOD_PORT], kind=Kind.BROADCAST)])
    assert receivers(outcome) == ["h0", "h1", "h2", "h3"]
    arrived = data([FLOOD_PORT], kind=Kind.BROADCAST, hop_limit=60)
    assert {frame for _, frame in outcome.delivered} == {arrived}


def test_a_broadcast_from_a_leaf_stays_below_it(rig):
    assert receivers(rig.conforms("h0", [data([FLOOD_PORT])])) == ["h0", "h1"]


def test_a_port_that_does_not_exist(rig):
    frames = [data([4]), data([2, 254]), probe(H0, [4]), probe(H0, [FLOOD_PORT])]
    frames.append(query(H0, [], [0, 9], [0]))
    assert reasons(rig.conforms("h0", frames)) == [Drop.NO_SUCH_PORT] * 5


def test_an_empty_route(rig):
    frames = [data([]), data([2]), data([FLOOD_PORT], ports_left=0), probe(H0, []), probe(H0, [2])]
    frames.append(query(H0, [], [0, 1], []))
    assert reasons(rig.conforms("h0", frames)) == [Drop.EMPTY_ROUTE] * 6


def test_a_spent_hop_limit(rig):
    frames = [data(TO_H2, hop_limit=limit) for limit in range(5)]
    outcome = rig.conforms("h0", [*frames, data([FLOOD_PORT], hop_limit=1)])
    assert reasons(outcome) == [Drop.HOP_LIMIT] * 5
    assert list(outcome.delivered) == [("h2", data([], hop_limit=1))]


def test_a_probe_comes_home_stamped_by_each_switch(rig):
    stamps = rig.probe("h0", [2, 1, 3, 0, 1])
    assert [(TOPOLOGY.switches[s.switch], s.port, s.rate_bps) for s in stamps] == [
        ("l0", 2, RATE_BPS),
        ("s0", 1, 10**8),
        ("l1", 3, 400 * 10**9),
        ("s1", 0, 10**8),
        ("l0", 1, 0),
    ]


def test_a_full_probe(rig):
    full = query(H0, walk(random.Random(1), MAX_RECORDS - 1)[:-1], [3], [0])
    too_long = bytearray(bytes(full) + bytes(16))
    too_long[16] += 1
    outcome = rig.conforms("h0", [full, too_long, probe(H0, [0], cursor=1)])
    assert outcome.delivered.total() == 1
    assert sorted(reasons(outcome)) == [Drop.EMPTY_ROUTE, Drop.MALFORMED]


def test_signalling_carries_a_payload_of_any_kind_to_another_host(rig):
    frames = [probe(H0, TO_H2, kind=kind) / b"link down" for kind in (SignalKind.NEWS, 200)]
    outcome = rig.conforms("h0", frames)
    assert [(host, frame[-9:]) for host, frame in outcome.delivered] == [("h2", b"link down")] * 2


def test_a_query_is_answered_by_one_switch(rig):
    rig.conforms("h0", [query(H0, [2, 1], [0, 1, 2, 3] * 21, [2, 0, 0])])
    answers = rig.ask("h0", Template.query(H0, [2, 1], [3, 0], [2, 0, 0])).answers
    assert [stamp[:3] for stamp in answers] == [(1, 3, 400 * 10**9), (1, 0, 10**8)]


def test_truncated_headers(rig):
    whole = [data(TO_H2)[:OVERHEAD_BYTES], bytes(probe(H0, TO_H2))]
    cut = [frame[:length] for frame in whole for length in range(14, len(frame))]
    outcome = rig.conforms("h0", cut + whole)
    assert reasons(outcome) == [Drop.MALFORMED] * len(cut)
    assert receivers(outcome) == ["h2", "h2"]


def test_other_versions_and_formats_are_malformed(rig):
    wrong = {"nsh_version": 1, "nsh_words": 2, "metadata_type": 2, "next_protocol": 1}
    frames = [data(TO_H2, **{k: v}) for k, v in (wrong | {"version": 2, "ports_left": 13}).items()]
    frames += [probe(H0, TO_H2, version=0), probe(H0, TO_H2, cursor=4), probe(H0, [1], count=2)]
    assert reasons(rig.conforms("h0", frames)) == [Drop.MALFORMED] * 9


def test_foreign_frames_are_not_forwarded(rig):
    tagged = Ether(src=H0, dst=H2) / Dot1Q(vlan=5, type=0x894F) / data(TO_H2)[14:]
    assert reasons(rig.conforms("h0", [TENANT, tagged])) == [Drop.FOREIGN] * 2


def test_the_largest_frame(rig):
    padded = bytes(probe(H0, TO_H2)).ljust(MTU + 14, b"\x5a")
    outcome = rig.conforms("h0", [data(TO_H2, size=MTU + 14), padded])
    assert [len(frame) for _, frame in outcome.delivered] == [MTU + 14] * 2


def test_a_pair_of_addresses_takes_the_path_that_it_names(rig):
    for host in TOPOLOGY.hosts[1:]:
        for path in shortest_paths(TOPOLOGY, "h0").to(host):
            outcome = rig.conforms("h0", [addressed(*addressing_of(TOPOLOGY).pair(path))])
            assert set(outcome.sent_frames) == set(path.exits[1:])


def test_addresses_that_match_no_prefix(rig):
    source = addressing_of(TOPOLOGY).addresses("h0")[0]
    outcome = rig.conforms("h0", [addressed(0, 0), addressed(source, 2**48 - 1)])
    assert sorted(outcome.dropped) == [("l0", Drop.NO_PREFIX), ("s0", Drop.NO_PREFIX)]


@pytest.mark.parametrize("seed", range(4))
def test_random_routes_and_damaged_headers_against_the_model(rig, seed):
    rng = random.Random(seed)
    addresses = [a for host in TOPOLOGY.hosts for a in addressing_of(TOPOLOGY).addresses(host)]
    frames = []
    for _ in range(80):
        route = walk(rng, rng.randint(1, 12))
        route[rng.randrange(len(route))] = rng.choice((0, 1, 2, 3, 4, FLOOD_PORT, route[0]))
        choices = [
            data(route, rng.randrange(300), flow_id=rng.getrandbits(16), vlan=rng.getrandbits(12)),
            addressed(rng.choice(addresses), rng.choice(addresses)),
            query(H0, route[:2], rng.sample(range(4), rng.randrange(3)), route[2:], nonce=seed),
        ]
        frame = bytearray(bytes(rng.choice(choices)))
        if rng.random() < 0.4:
            frame[rng.randrange(14, min(len(frame), 62))] ^= 1 << rng.randrange(8)
        frames.append(frame)
    outcome = rig.conforms("h0", frames)
    assert outcome.delivered
    assert outcome.dropped


def readings(rig, share, count=5):
    """Load l0's port 2 to a share of its rate, and return its stamps once the meter has settled."""
    frame, stamps, sent, start = data([2, 1, 0], size=1000), [], 0, time.monotonic()
    while len(stamps) < count:
        elapsed_s = time.monotonic() - start
        while sent * len(frame) * 8 < elapsed_s * share * RATE_BPS:
            rig.send("h0", frame)
            sent += 1
        if elapsed_s > 0.3 + 0.04 * len(stamps):
            stamps.append(state_of_uplink(rig))
        time.sleep(0.002)
    return stamps


def state_of_uplink(rig):
    return rig.ask("h0", Template.query(H0, [], [2], [0])).answers[0]


@pytest.mark.parametrize("share", [0.2, 0.5, 0.9])
def test_utilisation_follows_the_load_and_returns_to_zero(rig, share):
    wait_until(lambda: all(abs(s.utilisation - share) <= 0.1 for s in readings(rig, share)))
    wait_until(lambda: state_of_uplink(rig)[3:5] == (0, 0))


def test_an_overloaded_port_stamps_a_queue_no_longer_than_its_limit(rig):
    def is_full(stamp):
        assert stamp.queue_bytes <= TUNING.queue_bytes
        return stamp.utilisation >= 0.9 and stamp.queue_bytes > 0.8 * TUNING.queue_bytes

    wait_until(lambda: all(map(is_full, readings(rig, 2))))
    wait_until(lambda: state_of_uplink(rig)[3:5] == (0, 0))


def test_signalling_alone_is_no_queue(rig):
    wait_until(lambda: state_of_uplink(rig).queue_bytes == 0)
    for _ in range(20):
        rig.send("h0", bytes(probe(H0, TO_H2)).ljust(1500, b"\0"))
    assert state_of_uplink(rig).queue_bytes == 0


def test_a_port_takes_a_new_rate_while_it_runs(rig):
    try:
        rig.switches.set_rate(Port("l0", 2), 2 * RATE_BPS)
        assert state_of_uplink(rig).rate_bps == 2 * RATE_BPS
        wait_until(lambda: all(abs(s.utilisation - 0.4) <= 0.1 for s in readings(rig, 0.8)))
    finally:
        rig.switches.set_rate(Port("l0", 2), RATE_BPS)


def elephants_after(rig, frames):
    """The counts of l0's ports 2 and 3 once the frames have passed."""
    for start in range(0, len(frames) + 1, BURST):
        for frame in frames[start : start + BURST]:
            rig.send("h0", frame)
        reply = rig.ask("h0", Template.query(H0, [], [2, 3], [0]))
    return [stamp.elephants for stamp in reply.answers]


def test_elephants_are_counted_once_each_and_forgotten_when_they_stop(rig):
    pair = addressing_of(TOPOLOGY).pair(shortest_paths(TOPOLOGY, "h0").nth("h2", 1))
    lasting = [data(TO_H2, elephant=1, flow_id=flow) for flow in (1, 2, 1, 1)]
    lasting.append(data(TO_H2, flow_id=3))
    brief = [data(TO_H2, source=H1, elephant=1, flow_id=1), addressed(*pair, elephant=1, flow_id=4)]
    wait_until(lambda: elephants_after(rig, lasting + brief) == [3, 1])
    wait_until(lambda: elephants_after(rig, lasting) == [2, 0])
    wait_until(lambda: [s.elephants for s in rig.probe("h0", TO_L1_AND_HOME)] == [0] * 5)


def test_a_port_counts_two_hundred_elephants(rig):
    frames = [data([3, 1, 0], elephant=1, flow_id=flow) for flow in range(200)]
    wait_until(lambda: elephants_after(rig, frames) == [0, 200])
    wait_until(lambda: elephants_after(rig, []) == [0, 0])
