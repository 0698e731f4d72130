/* A port's queue and utilisation, worked out from the bytes sent to it.
 *
 * BMv2 cannot see the queue of a shaper behind its port, so a virtual one fills with the same
 * frames and drains at the port's rate. Utilisation is what that queue took in over a sliding
 * window. Nothing runs between frames: each frame first brings its port's meter up to date.
 */

const int     BYTE_FRACTION_BITS    = 20;
const int     PERCENT_FRACTION_BITS = 32;
const bit<64> LONGEST_DRAIN_US      = 0xFFFFFF; // keeps time times rate within 64 bits

bit<64> least(in bit<64> a, in bit<64> b) {
    return a - (a |-| b);
}

/* Stamp the record, if there is one, and then charge the port for a frame that leaves by it. */
control Meter(inout headers_t hdr, in metadata_t port, in standard_metadata_t standard) {
    register<time_us_t, PortId_t>(PORT_NUMBERS) updates;
    register<bit<64>, PortId_t>(PORT_NUMBERS) backlogs;
    register<bit<64>, PortId_t>(PORT_NUMBERS) waitings;
    register<bit<128>, PortId_t>(PORT_NUMBERS) windows;

    time_us_t updated_us;
    bit<64> backlog;       // bytes still to be sent, with BYTE_FRACTION_BITS
    bit<64> waiting;       // the part of them that may be data: signalling alone is no queue
    bit<128> window_bytes; // the last window's, then this one's: they age by a shift

    action advance(in time_us_t now_us) {
        updates.read(updated_us, standard.egress_port);
        backlogs.read(backlog, standard.egress_port);
        waitings.read(waiting, standard.egress_port);
        windows.read(window_bytes, standard.egress_port);

        bit<64> drain_us = least(LONGEST_DRAIN_US, (bit<64>) (now_us - updated_us));
        backlog = backlog |-| drain_us * port.drain_per_us;
        waiting = least(waiting, backlog);

        time_us_t passed = (now_us >> port.window_bits) - (updated_us >> port.window_bits);
        window_bytes = window_bytes << (bit<8>) least(2, (bit<64>) passed) * 64;
    }

    action stamp(in time_us_t now_us) {
        bit<64> overlap_us = (bit<64>) (~now_us & (48w1 << port.window_bits) - 1) + 1;
        bit<64> bytes = window_bytes[63:0] + (window_bytes[127:64] * overlap_us >> port.window_bits);
        hdr.record.percent =
            (bit<8>) least(100, bytes * port.percent_per_byte >> PERCENT_FRACTION_BITS);
        hdr.record.queue_bytes = (bit<32>) least(port.limit_bytes, waiting >> BYTE_FRACTION_BITS);
        hdr.record.rate_kbps = port.rate_kbps;
    }

    action charge(in bit<64> bytes) {
        backlog = backlog + (bytes << BYTE_FRACTION_BITS);
        waiting = waiting + (bytes << BYTE_FRACTION_BITS) * (bit<64>) (bit<1>) hdr.data.isValid();
        window_bytes = window_bytes + (bit<128>) bytes;
    }

    action store(in time_us_t now_us) {
        updates.write(standard.egress_port, now_us);
        backlogs.write(standard.egress_port, backlog);
        waitings.write(standard.egress_port, waiting);
        windows.write(standard.egress_port, window_bytes);
    }

    apply {
        advance(standard.egress_global_timestamp);
        if (hdr.record.isValid()) {
            stamp(standard.egress_global_timestamp);
        }
        // A frame that finds the queue full is lost in the shaper, and takes none of the link.
        if ((hdr.data.isValid() || hdr.record.stay == 0)
            && (backlog >> BYTE_FRACTION_BITS) + (bit<64>) standard.packet_length
               <= port.limit_bytes) {
            charge((bit<64>) standard.packet_length);
        }
        store(standard.egress_global_timestamp);
    }
}
