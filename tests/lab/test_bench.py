"""`tpmctl bench` on real TCP. The links are slow, so that they and not the CPU are the limit."""

from pathlib import Path

import pytest

from tests.support import needs_root, tpmctl, tpmctl_json

pytestmark = needs_root

PAYLOAD_SHARE = 1410 / 1514
"""Of a full frame, what is left beside the headers of both Ethernets, NSH, IP and TCP."""


def test_endless_flows_fill_their_links_and_are_measured_beside_one_switch(tmp_path):
    """Two flows share the one spine, so they get half of what one switch gives them."""
    traffic = tmp_path / "traffic.csv"
    traffic.write_text("src,dst\nh0,h2\nh1,h3\n")
    options = "--traffic", traffic, "--duration", "4", "--rate", "4M"
    report = tpmctl_json("bench", "leafspine:2,1,2", "--schemes", "ecmp", *options)
    ecmp, star = report["results"]
    assert (ecmp["scheme"], star["scheme"]) == ("ecmp", "non-blocking")
    assert ecmp["throughput_bps"] == pytest.approx(PAYLOAD_SHARE * 4e6, rel=0.2)
    assert star["throughput_bps"] == pytest.approx(PAYLOAD_SHARE * 8e6, rel=0.2)
    assert ecmp["share_of_non_blocking"] == pytest.approx(0.5, abs=0.12)
    assert ecmp["mean_fct_s"] is None


@pytest.mark.parametrize("scheme", ["pflbs", "linux-ecmp", "mptcp"])
def test_finite_transfers_are_timed_to_their_last_byte(tmp_path, scheme):
    if scheme == "mptcp" and not Path("/proc/sys/net/mptcp").exists():
        pytest.skip("this kernel has no Multipath TCP")
    traffic = tmp_path / "traffic.csv"
    traffic.write_text("src,dst,bytes,start\nh0,h1,500000,0\nh1,h0,1,1\n")
    options = "--traffic", traffic, "--duration", "20", "--rate", "4M", "--schemes", scheme
    result, _ = tpmctl_json("bench", "leafspine:2,2,1", *options)["results"]
    assert result["unfinished"] == 0
    small, medium = result["by_size"]
    assert small["transfers"] == medium["transfers"] == 1
    assert 1 < medium["mean_fct_s"] < 2.5  # its bytes alone take 1 s
    assert 0 < small["mean_fct_s"] < 1  # from its own start, which is 1 s into the run


def test_a_bad_traffic_file_is_refused_with_its_line(tmp_path):
    traffic = tmp_path / "traffic.csv"
    traffic.write_text("src,dst\nh0,h1\nh0,h77\n")
    complaint = tpmctl("bench", "fattree:4", "--traffic", traffic, status=2).stderr
    assert f"{traffic}, line 3: unknown host 'h77'" in complaint
