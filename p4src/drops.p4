/* Every frame that is dropped is counted, by its reason. */
#ifndef DROPS_P4
#define DROPS_P4

typedef bit<32> reason_t;

/* In the order of tpm.switches.counters.Drop. */
const reason_t FOREIGN      = 0;
const reason_t MALFORMED    = 1;
const reason_t HOP_LIMIT    = 2;
const reason_t EMPTY_ROUTE  = 3;
const reason_t NO_SUCH_PORT = 4;
const reason_t NO_PREFIX    = 5;
const bit<32>  REASONS      = 6;

counter<reason_t>(REASONS, CounterType.packets) drops;

action discard(inout standard_metadata_t standard, in reason_t reason) {
    drops.count(reason);
    mark_to_drop(standard);
}

#endif
