import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpm.edge.channels.trees.messages import Messages
from tpm.schemes.host.tpm.events import Count, UsageReport
from tpm.schemes.host.tpm.routes import Routes
from tpm.schemes.trees.planning import structural_plan
from tpm.topology import Topology, load_topology
from tpm.topology.graph import cable

FATTREE = load_topology("fattree:4")
ROUTES = Routes(FATTREE, structural_plan(FATTREE), "h0")
MESSAGES = Messages(FATTREE, "site/tpm")
TOPIC = "site/tpm/v1/usage/h0"

paths = st.builds(ROUTES.to, st.sampled_from(FATTREE.tors), st.integers(100, 103))
counts = st.dictionaries(paths, st.integers(1, 10**6)).map(
    lambda flows: frozenset(Count(path, count, count // 2) for path, count in flows.items())
)


@given(counts)
def test_counts_are_read_as_they_were_written(counts):
    assert MESSAGES.topic("h0") == TOPIC
    assert MESSAGES.decode(TOPIC, MESSAGES.encode(7, counts)) == UsageReport("h0", 7, counts)


def test_a_host_may_be_named_with_mqtts_own_characters():
    topology = Topology("odd", ("rack/1+#",), ("s",), cable([("rack/1+#", "s")]))
    messages = Messages(topology, "tpm")
    assert messages.topic("rack/1+#") == "tpm/v1/usage/rack%2F1%2B%23"
    assert messages.decode(messages.topic("rack/1+#"), messages.encode(1, ())).host == "rack/1+#"


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[100, [0, 9], 1, 0]], "no path"),
        ([[100, [0, 2], 1, 0]], "to a ToR"),
        ([[100, [0, 2, 0], 1, 0]], "no tree's path"),
        ([[100, [0], 1, 2]], "contradict"),
        ([[100, [0], 1, 0], [100, [0], 2, 0]], "contradict"),
        ([[100, [0], -1, 0]], "greater than"),
        ([[4095, [0], 1, 0]], "less than"),
        ([[100, [0], "1", 0]], "integer"),
    ],
)
def test_counts_that_make_no_sense_are_refused(rows, cause):
    with pytest.raises(ValueError, match=cause):
        MESSAGES.decode(TOPIC, json.dumps({"serial": 1, "counts": rows}).encode())


@given(counts, st.integers(0, 400), st.binary(max_size=4), st.integers(0, 4))
def test_a_damaged_message_is_refused_or_makes_sense(counts, place, noise, lost):
    payload = MESSAGES.encode(7, counts)
    with contextlib.suppress(ValueError):
        report = MESSAGES.decode(TOPIC, payload[:place] + noise + payload[place + lost :])
        assert all(count.path.end in FATTREE.tors and count.flows > 0 for count in report.counts)
