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

/* Stamp the port's count into a record, or count the elephant that a data frame belongs to.
 *
 * `epoch_rate` is epochs per 1,024 microseconds, with 24 bits of fraction. */
control Elephants(inout headers_t hdr, in bit<32> port, in bit<64> epoch_rate,
                  in time_us_t now_us) {
    register<bit<64>>(PORT_NUMBERS) herds; // four counts each, the present epoch's lowest
    register<epoch_t>(PORT_NUMBERS) herd_epochs;
    register<bit<32>>(SLOTS) slots; // a port, then an epoch

    apply {
        // Epochs begin at EPOCHS, so that a slot which was never used has timed out.
        epoch_t epoch = (epoch_t) ((now_us >> 10) * epoch_rate >> 24) + EPOCHS;
        epoch_t herd_epoch;
        bit<64> counts;
        herd_epochs.read(herd_epoch, port);
        herds.read(counts, port);
        epoch_t passed = epoch - herd_epoch;
        counts = passed < EPOCHS ? counts << (bit<8>) passed * COUNT_BITS : 0;

        if (hdr.record.isValid()) {
            hdr.record.elephants = counts[63:48] + counts[47:32] + counts[31:16] + counts[15:0];
        } else {
            bit<64> identity = 16w0 ++ hdr.ethernet.source[23:0] ++ port[7:0] ++ hdr.data.flow_id;
            bit<32> index = (bit<32>) (identity * GOLDEN_RATIO)[63:48];
            bit<32> slot;
            slots.read(slot, index);
            epoch_t age = epoch - slot[23:0];

            if (age >= EPOCHS || slot[31:24] == port[7:0]) {
                // The old count is only ever empty just after the time-out was changed.
                bit<8> shift = (bit<8>) age * COUNT_BITS;
                if (age < EPOCHS && (bit<16>) (counts >> shift) != 0) {
                    counts = counts - (64w1 << shift);
                }
                counts = counts + 1;
                slots.write(index, port[7:0] ++ epoch);
            }
        }

        herd_epochs.write(port, epoch);
        herds.write(port, counts);
    }
}
