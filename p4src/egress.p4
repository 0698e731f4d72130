/* Account for a frame at its port, and stamp the port's state into signalling. */
#include "drops.p4"
#include "elephants.p4"
#include "meter.p4"

control Stamping(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    Meter() port_meter;
    Elephants() elephants;
    counter<PortId_t>(PORT_NUMBERS, CounterType.packets_and_bytes) sent;

    /* The switch's own two settings ride along with each port's, which saves a look-up. */
    action configure(bit<16> switch_id, bit<64> epoch_rate, bit<64> drain_per_us,
                     bit<64> percent_per_byte, bit<32> rate_kbps, bit<64> limit_bytes,
                     bit<8> window_bits) {
        meta = {switch_id, epoch_rate, drain_per_us, percent_per_byte, rate_kbps, limit_bytes,
                window_bits};
    }

    table ports {
        key = { standard.egress_port: exact @name("port"); }
        actions = { configure; @defaultonly NoAction; }
        const default_action = NoAction;
        size = PORT_NUMBERS;
    }

    apply {
        if (ports.apply().miss) {
            discard(standard, NO_SUCH_PORT);
        } else {
            port_meter.apply(hdr, meta, standard);
            if (hdr.record.isValid() || (hdr.data.elephant == 1 && standard.mcast_grp == 0)) {
                elephants.apply(hdr, meta, standard);
            }

            if (hdr.data.isValid()) {
                hdr.data.hop_limit = hdr.data.hop_limit - 1;
                sent.count(standard.egress_port);
            } else {
                hdr.record.switch_id = meta.switch_id;
                hdr.signal.cursor = hdr.signal.cursor + 1;
                if (hdr.record.stay == 1) {
                    // P4 has no loops: a query passes through once for each port that it asks about.
                    recirculate_preserving_field_list(KEPT_FIELDS);
                } else {
                    sent.count(standard.egress_port);
                }
            }
        }
    }
}
