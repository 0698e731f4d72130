/* How many different elephants have left by a port lately.
 *
 * Time is cut into epochs, four to a time-out. A port counts, for each of the last four, the
 * elephants that were last seen in it: the counts age by a shift, and nothing needs sweeping.
 * An elephant's last epoch is kept in a slot, found by a hash, of a table that the ports share.
 * An elephant whose slot is held by another goes uncounted until that one stops.
 */

typedef bit<24> epoch_t;

const epoch_t EPOCHS       = 4;
const bit<8>  COUNT_BITS   = 16;
const bit<32> SLOTS        = 65536;
const bit<64> GOLDEN_RATIO = 0x9E3779B97F4A7C15;

/* Stamp the port's count into a record, or count the elephant that a data frame belongs to. */
control Elephants(inout headers_t hdr, in metadata_t port, in standard_metadata_t standard) {
    register<bit<64>, PortId_t>(PORT_NUMBERS) port_counts; // four each, the latest lowest
    register<epoch_t, PortId_t>(PORT_NUMBERS) port_epochs;
    register<bit<32>, bit<16>>(SLOTS) slots; // a port, then an epoch

    epoch_t epoch;
    bit<64> counts;
    bit<16> index;
    bit<32> slot;

    action read_clock() {
        // Epochs begin at EPOCHS, so that a slot which was never used has timed out.
        bit<64> ticks = (bit<64>) standard.egress_global_timestamp >> 10;
        epoch = (epoch_t) (ticks * port.epoch_rate >> 24) + EPOCHS;
    }

    action read_counts() {
        epoch_t port_epoch;
        port_epochs.read(port_epoch, standard.egress_port);
        port_counts.read(counts, standard.egress_port);
        epoch_t passed = EPOCHS - (EPOCHS |-| (epoch - port_epoch)); // EPOCHS at most
        counts = counts << (bit<8>) passed * COUNT_BITS;
    }

    action read_slot() {
        bit<48> identity =
            hdr.ethernet.source[23:0] ++ standard.egress_port[7:0] ++ hdr.data.flow_id;
        index = ((bit<64>) identity * GOLDEN_RATIO)[63:48];
        slots.read(slot, index);
    }

    apply {
        read_clock();
        if (hdr.record.isValid()) {
            read_counts();
            hdr.record.elephants = counts[63:48] + counts[47:32] + counts[31:16] + counts[15:0];
        } else {
            read_slot();
            epoch_t age = epoch - slot[23:0];
            // Only an elephant's first frame of an epoch changes anything.
            if (age != 0 && (age >= EPOCHS || slot[31:24] == standard.egress_port[7:0])) {
                read_counts();
                // The old count is only ever empty just after the time-out was changed.
                bit<8> shift = (bit<8>) age * COUNT_BITS;
                if (age < EPOCHS && (bit<16>) (counts >> shift) != 0) {
                    counts = counts - (64w1 << shift);
                }
                port_counts.write(standard.egress_port, counts + 1);
                port_epochs.write(standard.egress_port, epoch);
                slots.write(index, standard.egress_port[7:0] ++ epoch);
            }
        }
    }
}
