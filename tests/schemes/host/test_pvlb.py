from tests.schemes.fabric import Fabric
from tpm.schemes.host.pvlb import Pvlb, PvlbSettings


def test_a_flow_draws_a_path_once_in_each_interval_of_its_life():
    fabric = Fabric("fattree:4", lambda source, rng: Pvlb(source, PvlbSettings(), rng))
    flow = fabric.start_flow("h0", "h15")
    fabric.run(9.9)
    assert flow.moves == 0
    fabric.run(1)
    seen = set()
    for _ in range(40):
        path, moves = flow.path, flow.moves
        fabric.run(10)
        assert flow.moves - moves == (flow.path != path)
        seen.add(flow.path)
    assert seen == set(fabric.schemes["h0"].candidates("e7"))
