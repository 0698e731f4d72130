import gzip
import json
from subprocess import PIPE, Popen

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.l2 import CookedLinuxV2, Ether
from scapy.utils import rdpcap, wrpcap, wrpcapng

from tests.support import TPMCTL, tpmctl, tpmctl_json
from tpm.errors import InputError
from tpm.topology import load_topology
from tpm.wire import Signal, encapsulate, probe
from tpm.wire.capture import read_capture
from tpm.wire.format import Locator

H0, H5 = (Locator.of(load_topology("fattree:4"), host).mac for host in ("h0", "h5"))
TENANT = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / IP(
    src="10.0.0.1", dst="10.0.0.6"
)


def frames():
    halfway = probe(H0, [2, 0, 0], nonce=0xABC, cursor=1)
    halfway.records[0].percent, halfway.records[0].rate_kbps = 42, 10_000
    data = encapsulate(TENANT / TCP(), H0, H5, [2, 2, 1, 0, 1], vlan=7, elephant=1, flow_id=3)
    return [data, Ether(bytes(halfway)[:40]), TENANT, halfway]


@pytest.mark.parametrize("write", [wrpcap, wrpcapng])
def test_decoding_goes_on_past_truncated_and_foreign_frames(tmp_path, write):
    write(str(tmp_path / "capture"), frames())
    text = tpmctl("decode", tmp_path / "capture", "--topology", "fattree:4").stdout
    assert "unicast: h0 > h5, route 2,2,1,0,1, hop limit 63, VLAN 7, elephant 3: Ether / IP" in text
    assert "truncated: 40 bytes, where signalling with 3 records takes 78" in text
    assert "e0 port 2 to a0: 42% of 10 Mbit/s, queue 0 bytes, 0 elephants" in text
    assert "a0 port 0 to e0: not stamped" in text
    assert text.endswith("4 frames, 1 unicast, 1 truncated, 1 foreign, 1 probe\n")
    assert rdpcap(str(tmp_path / "capture"))[3][Signal].nonce == 0xABC


def test_without_a_topology_switches_go_by_their_ids(tmp_path):
    wrpcap(str(tmp_path / "capture.gz"), frames(), gz=True)
    data, *_, halfway = tpmctl_json("decode", tmp_path / "capture.gz")["frames"]
    assert (data["source"], data["destination"], data["route"]) == ("#0:0", "#2:1", [2, 2, 1, 0, 1])
    assert [hop["switch"] for hop in halfway["hops"]] == ["#0", None, None]


def test_a_file_that_is_cut_short_gives_its_frames_and_then_says_so(tmp_path):
    file = tmp_path / "capture"
    wrpcapng(str(file), frames())
    file.write_bytes(file.read_bytes()[:-10])
    result = tpmctl("decode", file, "--json", status=2)
    assert len(json.loads(result.stdout)["frames"]) == 3
    assert "cut short after 3 frames" in result.stderr


def test_a_capture_on_all_interfaces_is_read_as_ethernet(tmp_path):
    sent = probe(H0, [0])
    cooked = CookedLinuxV2(proto=sent.type, src=bytes(sent)[6:12]) / bytes(sent.payload)
    wrpcap(str(tmp_path / "any"), [cooked])
    assert [each.frame[6:] for each in read_capture(tmp_path / "any")] == [bytes(sent)[6:]]


@pytest.mark.parametrize("write", [wrpcap, wrpcapng])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_no_damage_to_a_file_gives_anything_but_frames_or_a_complaint(tmp_path, write, pack):
    file = tmp_path / "capture"
    write(str(file), frames()[:2])
    whole, complaints = pack(file.read_bytes()), 0
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + b"\x7f" + whole[at + 1 :]):
            file.write_bytes(damaged)
            try:
                list(read_capture(file))
            except InputError:
                complaints += 1
    assert complaints > 0.9 * len(whole)


def test_what_is_no_capture_is_refused(tmp_path):
    (tmp_path / "notes").write_text("hello")
    assert "not a pcap or pcapng file" in tpmctl("decode", tmp_path / "notes", status=2).stderr


def test_an_empty_file_is_called_empty(tmp_path):
    (tmp_path / "empty.pcap").touch()
    assert "empty.pcap: is empty" in tpmctl("decode", tmp_path / "empty.pcap", status=2).stderr


def test_a_dash_decodes_standard_input_as_frames_arrive(tmp_path):
    wrpcap(str(tmp_path / "capture"), frames()[:1])
    with Popen([*TPMCTL, "decode", "-"], stdin=PIPE, stdout=PIPE) as process:
        process.stdin.write((tmp_path / "capture").read_bytes())
        process.stdin.flush()
        assert b"unicast" in process.stdout.readline()
        assert process.communicate()[0] == b"1 frames, 1 unicast\n"
