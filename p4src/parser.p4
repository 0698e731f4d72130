/* Parse as far as this switch's part of a frame: the data header, or the record at the cursor. */

error { UnknownFormat }

parser FrameParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                   inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ethertype) {
            DATA_ETHERTYPE:   data;
            SIGNAL_ETHERTYPE: signal;
            default:          accept;
        }
    }

    state data {
        packet.extract(hdr.data);
        transition select(hdr.data.nsh_version, hdr.data.nsh_words, hdr.data.metadata_type,
                          hdr.data.next_protocol, hdr.data.version) {
            (0, NSH_WORDS, NSH_METADATA_TYPE, NSH_ETHERNET, WIRE_VERSION): accept;
            default: unknown_format;
        }
    }

    state signal {
        packet.extract(hdr.signal);
        transition select(hdr.signal.version, hdr.signal.count - hdr.signal.cursor) {
            (WIRE_VERSION, 0): accept;
            (WIRE_VERSION, _): records;
            default:           unknown_format;
        }
    }

    state records {
        packet.extract(hdr.stamped, (bit<32>) hdr.signal.cursor * RECORD_BITS);
        packet.extract(hdr.record);
        transition accept;
    }

    state unknown_format {
        verify(false, error.UnknownFormat);
        transition accept;
    }
}
