import pytest

from tests.reading import SAMPLES, noted
from tpm.errors import InputError

NATIVE = (SAMPLES / "sndlib-native.txt").read_text()
META = "META (\n  unit = MBITPERSEC\n  origin = a survey :-(\n)\nNODES"


def test_a_capacity_counts_in_the_files_unit_or_else_in_the_users(load, caplog):
    assert load(NATIVE.replace("NODES", META), 1, "k").links[0].rate_bps == 10**9
    assert load((SAMPLES / "sndlib-demands.xml").read_text()).links[0].rate_bps == 10**9
    assert load(NATIVE, 1, "k").links[0].rate_bps == 10**6
    assert load(NATIVE).links[0].rate_bps is None
    assert noted(caplog, "(1,000) have no unit")


def test_coordinates_give_delays_unless_they_are_a_drawings(load):
    assert load(NATIVE).links[0].delay_s == pytest.approx(0.0055, rel=0.01)
    drawn = NATIVE.replace("  B (", "  C (283 248)\n  B (")
    assert load(drawn).links[0].delay_s == 0


def test_a_network_that_lists_every_way_back_is_directed(load):
    assert len(load(NATIVE.replace("  L1", "  L2 ( B A ) 0 0 0 0 ( )\n  L1")).links) == 1
    assert len(load(NATIVE.replace("  L1", "  L2 ( A B ) 0 0 0 0 ( )\n  L1")).links) == 2


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ("L1 ( A B )", "L1 ( A C )", "line 7: unknown node id 'C'"),
        ("L1 ( A B )", "L1 ( A )", "line 7: a line of LINKS is written like"),
        ("UNLIMITED\n)", "UNLIMITED", r"line 9: DEMANDS \( is never closed"),
        ("type: network", "type: model", "line 1: .*not a network"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, right, wrong, complaint):
    with pytest.raises(InputError, match=complaint):
        load(NATIVE.replace(right, wrong))
