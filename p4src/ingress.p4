/* Pick the port. Whether it exists is found in egress, which looks it up anyway. */
#include "drops.p4"
#include "prefixes.p4"

/* The multicast group of the downward ports. */
const bit<16> DOWNWARD = 1;

control Forwarding(inout headers_t hdr, inout metadata_t meta,
                   inout standard_metadata_t standard) {
    Prefixes() prefixes;

    action pop_port() {
        standard.egress_spec = (bit<9>) hdr.data.route[95:88];
        hdr.data.route = hdr.data.route << 8;
        hdr.data.ports_left = hdr.data.ports_left - 1;
    }

    apply {
        if (standard.parser_error != error.NoError) {
            discard(standard, MALFORMED);
        } else if (hdr.data.isValid()) {
            if (hdr.data.ports_left > ROUTE_PORTS) {
                discard(standard, MALFORMED);
            } else if (hdr.data.hop_limit <= 1) {
                discard(standard, HOP_LIMIT);
            } else if (hdr.data.kind == KIND_ADDRESSED) {
                prefixes.apply(hdr.data.route[95:48], hdr.data.route[47:0], standard);
            } else if (hdr.data.ports_left == 0) {
                discard(standard, EMPTY_ROUTE);
            } else if (hdr.data.route[95:88] == FLOOD_PORT) {
                standard.mcast_grp = DOWNWARD;
            } else {
                pop_port();
            }
        } else if (hdr.signal.isValid()) {
            bit<32> needed_bytes = RECORDS_START + (bit<32>) hdr.signal.count * RECORD_BYTES;
            if (hdr.signal.count > MAX_RECORDS || hdr.signal.cursor > hdr.signal.count
                || standard.packet_length < needed_bytes) {
                discard(standard, MALFORMED);
            } else if (hdr.record.isValid()) {
                standard.egress_spec = (bit<9>) hdr.record.port;
            } else {
                discard(standard, EMPTY_ROUTE);
            }
        } else {
            discard(standard, FOREIGN);
        }
    }
}
