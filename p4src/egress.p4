/* Account for a frame at its port, and stamp the port's state into signalling. */
#include "drops.p4"
#include "elephants.p4"
#include "meter.p4"

control Stamping(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    Meter() port_meter;
    Elephants() elephants;
    counter(PORT_NUMBERS, CounterType.packets_and_bytes) sent;

    bit<16> own_id = 0;
    bit<64> own_epoch_rate = 0;
    port_settings_t settings = {0, 0, 0, 0, 0};

    /* The switch's own two settings ride along with each port's, which saves a look-up. */
    action configure(bit<16> switch_id, bit<64> epoch_rate, bit<64> drain_per_us,
                     bit<64> percent_per_byte, bit<32> rate_kbps, bit<32> limit_bytes,
                     bit<8> window_bits) {
        own_id = switch_id;
        own_epoch_rate = epoch_rate;
        settings = {drain_per_us, percent_per_byte, rate_kbps, limit_bytes, window_bits};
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
            return;
        }

        bit<32> port = (bit<32>) standard.egress_port;
        time_us_t now_us = (time_us_t) standard.egress_global_timestamp;
        bool stays = hdr.record.isValid() && hdr.record.stay == 1;
        port_meter.apply(hdr, port, settings, now_us, stays ? 0 : standard.packet_length);

        if (hdr.record.isValid() || (hdr.data.elephant == 1 && standard.mcast_grp == 0)) {
            elephants.apply(hdr, port, own_epoch_rate, now_us);
        }
        if (hdr.record.isValid()) {
            hdr.record.switch_id = own_id;
            hdr.signal.cursor = hdr.signal.cursor + 1;
        } else {
            hdr.data.hop_limit = hdr.data.hop_limit - 1;
        }

        if (stays) {
            // P4 has no loops: a query passes through once for each port that it asks about.
            recirculate_preserving_field_list(KEPT_FIELDS);
        } else {
            sent.count(port);
        }
    }
}
