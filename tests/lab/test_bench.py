"""`tpmctl bench` on real TCP. Speeds are for benchmarks; links here only set an upper bound."""

from pathlib import Path

import pytest

from tests.support import needs_root, tpmctl, tpmctl_json

pytestmark = needs_root


def test_endless_flows_are_measured_beside_one_switch_and_obey_the_links():
    """Four flows cross one spine, two each way, so they get half of what one switch gives."""
    options = "--traffic", "stride:2", "--duration", "3", "--rate", "4M"
    report = tpmctl_json("bench", "leafspine:2,1,2", "--schemes", "ecmp", *options)
    ecmp, star = report["results"]
    assert (ecmp["scheme"], star["scheme"]) == ("ecmp", "non-blocking")
    assert 0 < ecmp["throughput_bps"] < 1.2 * 8e6
    assert ecmp["share_of_non_blocking"] == ecmp["throughput_bps"] / star["throughput_bps"]
    assert ecmp["mean_fct_s"] is None


@pytest.mark.parametrize("scheme", ["pflbs", "linux-ecmp", "mptcp"])
def test_finite_transfers_are_timed_to_their_last_byte(tmp_path, scheme):
    if scheme == "mptcp" and not Path("/proc/sys/net/mptcp").exists():
        pytest.skip("this kernel has no Multipath TCP")
    traffic = tmp_path / "traffic.csv"
    traffic.write_text("src,dst,bytes,start\nh0,h1,500000,0\nh1,h0,1,0.2\n")
    options = "--traffic", traffic, "--duration", "20", "--schemes", scheme
    result, _ = tpmctl_json("bench", "leafspine:2,2,1", *options)["results"]
    assert result["unfinished"] == 0
    small, medium = result["by_size"]
    assert small["transfers"] == medium["transfers"] == 1
    assert medium["mean_fct_s"] > 500_000 * 8 / 10e6


def test_a_bad_traffic_file_is_refused_with_its_line(tmp_path):
    traffic = tmp_path / "traffic.csv"
    traffic.write_text("src,dst\nh0,h1\nh0,h77\n")
    complaint = tpmctl("bench", "fattree:4", "--traffic", traffic, status=2).stderr
    assert f"{traffic}, line 3: unknown host 'h77'" in complaint
