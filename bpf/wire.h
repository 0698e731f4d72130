/* The frames, as docs/wire-format.md draws them and tpm.wire defines them. */
#pragma once

#include <linux/if_ether.h>
#include <linux/types.h>

#define WIRE_VERSION 1
#define DATA_ETHERTYPE 0x894F
#define SIGNAL_ETHERTYPE 0x88B5

#define ROUTE_PORTS 12
#define FLOOD_PORT 255
#define ADDRESS_BYTES 6
#define KIND_ADDRESSED 4
#define MAX_RECORDS 90

/* NSH's first word. Its flags, and the bits that RFC 8300 leaves unassigned, pass untouched. */
#define NSH_HOP_LIMIT_SHIFT 22
#define NSH_HOP_LIMIT_MASK 0x3F
#define NSH_FORMAT_MASK 0xC03F0FFF
#define NSH_FORMAT 0x00060103 /* version 0, six words, metadata type 1, Ethernet inside */

/* NSH's last word. */
#define ELEPHANT_MARK (1u << 31)
#define FLOW_ID_SHIFT 12

struct data_header {
	__be32 nsh;
	__u8 version;
	__u8 kind;
	__u8 spare;
	__u8 ports_left;
	union {
		__u8 route[ROUTE_PORTS];
		struct {
			__u8 source[ADDRESS_BYTES];
			__u8 destination[ADDRESS_BYTES];
		};
	};
	__be32 flow;
};

struct signal_header {
	__u8 version;
	__u8 kind;
	__u8 count;
	__u8 cursor;
	__u8 for_hosts[12];
};

#define RECORD_STAY 1

struct record {
	__u8 port;
	__u8 flags;
	__be16 switch_id;
	__u8 percent;
	__u8 spare;
	__be16 elephants;
	__be32 queue_bytes;
	__be32 rate_kbps;
};
