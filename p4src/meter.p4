/* A port's queue and utilisation, worked out from the bytes sent to it.
 *
 * BMv2 cannot see the queue of a shaper behind its port, so a virtual one fills with the same
 * frames and drains at the port's rate. Utilisation is what that queue took in over a sliding
 * window. Nothing runs between frames: each frame first brings its port's meter up to date.
 *
 * There is no division in P4, so tpm.switches.settings turns each quotient into a factor.
 */

const int       BYTE_FRACTION_BITS    = 20;
const int       PERCENT_FRACTION_BITS = 32;
const time_us_t LONGEST_DRAIN_US      = 0xFFFFFF; // keeps time times rate within 64 bits

struct port_settings_t {
    bit<64> drain_per_us;     // bytes, with BYTE_FRACTION_BITS
    bit<64> percent_per_byte; // of a window, with PERCENT_FRACTION_BITS
    bit<32> rate_kbps;
    bit<32> limit_bytes;      // 0 on a port without a rate, whose meter so stays at rest
    bit<8>  window_bits;      // a window lasts 2^this microseconds
}

bit<64> least(in bit<64> a, in bit<64> b) {
    return a < b ? a : b;
}

/* Stamp the record, if there is one, and then charge the port for `frame_bytes`. */
control Meter(inout headers_t hdr, in bit<32> port, in port_settings_t settings,
              in time_us_t now_us, in bit<32> frame_bytes) {
    register<time_us_t>(PORT_NUMBERS) updates;
    register<bit<64>>(PORT_NUMBERS) backlogs;
    register<bit<64>>(PORT_NUMBERS) waitings;
    register<bit<64>>(PORT_NUMBERS) this_windows;
    register<bit<64>>(PORT_NUMBERS) last_windows;

    bit<64> backlog; // bytes still to be sent, with BYTE_FRACTION_BITS
    bit<64> waiting; // the part of them that may be data: signalling alone is no queue
    bit<64> this_window_bytes;
    bit<64> last_window_bytes;

    apply {
        time_us_t updated_us;
        updates.read(updated_us, port);
        backlogs.read(backlog, port);
        waitings.read(waiting, port);
        this_windows.read(this_window_bytes, port);

        backlog = backlog |-| least(now_us - updated_us, LONGEST_DRAIN_US) * settings.drain_per_us;
        waiting = least(waiting, backlog);

        bit<64> windows = (now_us >> settings.window_bits) - (updated_us >> settings.window_bits);
        if (windows != 0) {
            last_windows.write(port, windows == 1 ? this_window_bytes : 0);
            this_window_bytes = 0;
        }

        if (hdr.record.isValid()) {
            last_windows.read(last_window_bytes, port);
            time_us_t window_us = 64w1 << settings.window_bits;
            time_us_t overlap_us = window_us - (now_us & (window_us - 1));
            bit<64> bytes = this_window_bytes
                            + (last_window_bytes * overlap_us >> settings.window_bits);
            hdr.record.percent =
                (bit<8>) least(bytes * settings.percent_per_byte >> PERCENT_FRACTION_BITS, 100);
            hdr.record.queue_bytes =
                (bit<32>) least(waiting >> BYTE_FRACTION_BITS, (bit<64>) settings.limit_bytes);
            hdr.record.rate_kbps = settings.rate_kbps;
        }

        // A frame that finds the queue full is lost in the shaper, and takes none of the link.
        bit<64> charge = (bit<64>) frame_bytes;
        if ((backlog >> BYTE_FRACTION_BITS) + charge <= (bit<64>) settings.limit_bytes) {
            backlog = backlog + (charge << BYTE_FRACTION_BITS);
            this_window_bytes = this_window_bytes + charge;
            if (hdr.data.isValid()) {
                waiting = waiting + (charge << BYTE_FRACTION_BITS);
            }
        }

        updates.write(port, now_us);
        backlogs.write(port, backlog);
        waitings.write(port, waiting);
        this_windows.write(port, this_window_bytes);
    }
}
