/* DARD's forwarding: down towards the destination if possible, and else up the way that the
 * source's address was handed down. The tables are static. */
#include "drops.p4"

const int PREFIXES = 65536;

control Prefixes(in address_t source, in address_t destination,
                 inout standard_metadata_t standard) {
    action leave_by(port_number_t port) {
        standard.egress_spec = (bit<9>) port;
    }

    table downhill {
        key = { destination: lpm @name("address"); }
        actions = { leave_by; @defaultonly NoAction; }
        const default_action = NoAction;
        size = PREFIXES;
    }

    table uphill {
        key = { source: lpm @name("address"); }
        actions = { leave_by; @defaultonly NoAction; }
        const default_action = NoAction;
        size = PREFIXES;
    }

    apply {
        if (downhill.apply().miss) {
            if (uphill.apply().miss) {
                discard(standard, NO_PREFIX);
            }
        }
    }
}
