/* The frames, as docs/wire-format.md draws them and tpm.wire defines them. */
#ifndef HEADERS_P4
#define HEADERS_P4

typedef bit<8>  port_number_t;
typedef bit<48> mac_t;
typedef bit<48> address_t;
typedef bit<48> time_us_t;

const bit<8>  WIRE_VERSION     = 1;
const bit<16> DATA_ETHERTYPE   = 0x894F;
const bit<16> SIGNAL_ETHERTYPE = 0x88B5;

const bit<6> NSH_WORDS         = 6;
const bit<4> NSH_METADATA_TYPE = 1;
const bit<8> NSH_ETHERNET      = 3;

const bit<8>        ROUTE_PORTS    = 12;
const bit<8>        KIND_ADDRESSED = 4;
const port_number_t FLOOD_PORT     = 255;
const bit<32>       PORT_NUMBERS   = 256;

const bit<8>  MAX_RECORDS      = 90;
const bit<32> RECORD_BYTES     = 16;
const bit<32> RECORD_BITS      = RECORD_BYTES * 8;
const bit<32> RECORDS_START    = 30;    // Ethernet's header and the signal's
const int     MAX_STAMPED_BITS = 11392; // all records but the last

header ethernet_t {
    mac_t   destination;
    mac_t   source;
    bit<16> ethertype;
}

header data_t {
    bit<2>  nsh_version;
    bit<2>  nsh_flags;
    bit<6>  hop_limit;
    bit<6>  nsh_words;
    bit<4>  unassigned;
    bit<4>  metadata_type;
    bit<8>  next_protocol;
    bit<8>  version;
    bit<8>  kind;
    bit<8>  spare;
    bit<8>  ports_left;
    bit<96> route; // or a source and a destination address
    bit<1>  elephant;
    bit<3>  spare_bits;
    bit<16> flow_id;
    bit<12> vlan;
}

header signal_t {
    bit<8>  version;
    bit<8>  kind;
    bit<8>  count;
    bit<8>  cursor;
    bit<96> for_hosts;
}

/* The records before the cursor, which are of no interest here. */
header stamped_t {
    varbit<(MAX_STAMPED_BITS)> records;
}

header record_t {
    port_number_t port;
    bit<7>        spare_bits;
    bit<1>        stay;
    bit<16>       switch_id;
    bit<8>        percent;
    bit<8>        spare;
    bit<16>       elephants;
    bit<32>       queue_bytes;
    bit<32>       rate_kbps;
}

struct headers_t {
    ethernet_t ethernet;
    data_t     data;
    signal_t   signal;
    stamped_t  stamped;
    record_t   record;
}

/* Recirculating takes a list of the fields to keep, and the compiler wants one in it. */
const bit<8> KEPT_FIELDS = 1;

/* The settings of the port that a frame leaves by. P4 has no division, so tpm.switches.settings
 * turns each quotient into a factor. */
struct metadata_t {
    @field_list(KEPT_FIELDS)
    bit<16> switch_id;
    bit<64> epoch_rate;       // epochs per 1,024 microseconds, with 24 bits of fraction
    bit<64> drain_per_us;     // bytes, with BYTE_FRACTION_BITS
    bit<64> percent_per_byte; // of a window, with PERCENT_FRACTION_BITS
    bit<32> rate_kbps;
    bit<64> limit_bytes;      // 0 on a port without a rate, whose meter so stays at rest
    bit<8>  window_bits;      // a window lasts 2^this microseconds
}

#endif
