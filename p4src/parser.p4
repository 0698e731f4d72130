/* Parse as far as this switch's part of a frame: the data header, or the record at the cursor. */

error { BadHeader }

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
        verify(hdr.data.nsh_version == 0
               && hdr.data.nsh_words == NSH_WORDS
               && hdr.data.metadata_type == NSH_METADATA_TYPE
               && hdr.data.next_protocol == NSH_ETHERNET
               && hdr.data.version == WIRE_VERSION
               && hdr.data.ports_left <= ROUTE_PORTS, error.BadHeader);
        transition accept;
    }

    state signal {
        packet.extract(hdr.signal);
        verify(hdr.signal.version == WIRE_VERSION
               && hdr.signal.count <= MAX_RECORDS
               && hdr.signal.cursor <= hdr.signal.count, error.BadHeader);
        verify(standard.packet_length >= RECORDS_START + (bit<32>) hdr.signal.count * RECORD_BYTES,
               error.PacketTooShort);
        transition select(hdr.signal.count - hdr.signal.cursor) {
            0:       accept;
            default: records;
        }
    }

    state records {
        packet.extract(hdr.stamped, (bit<32>) hdr.signal.cursor * RECORD_BYTES * 8);
        packet.extract(hdr.record);
        transition accept;
    }
}
