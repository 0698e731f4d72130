/* The kernel switch: the twin of p4src/, for tc ingress. docs/switches.md says what both do.
 *
 * One instance of this program is all the switches of a network namespace: the interface that a
 * frame arrives on tells which switch has it. tpm.switches.kernel sizes and fills the maps.
 */
#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "elephants.h"
#include "meter.h"
#include "wire.h"

/* In the order of tpm.switches.counters.Drop. */
enum fate { FOREIGN, MALFORMED, HOP_LIMIT, EMPTY_ROUTE, NO_SUCH_PORT, NO_PREFIX, FORWARDED };

enum table { DOWNHILL, UPHILL };

struct switch_settings {
	__u64 epoch_rate;
	__u8 down_count;
	__u8 down_ports[FLOOD_PORT];
};

struct port_key {
	__u16 switch_id;
	__u16 number;
};

struct port_state {
	__u64 sent_frames;
	__u64 sent_bytes;
	__u32 ifindex;
	struct bpf_spin_lock lock; /* guards all but the interface, which never changes */
	struct meter meter;
	struct elephant_count elephants;
};

struct prefix_key {
	__u32 bits; /* of all that follows */
	__u16 switch_id;
	__u8 table;
	__u8 address[ADDRESS_BYTES];
} __attribute__((packed));

#define MAP(name, kind, key_type, value_type, flags) \
	struct {                                     \
		__uint(type, BPF_MAP_TYPE_##kind);   \
		__type(key, key_type);               \
		__type(value, value_type);           \
		__uint(map_flags, flags);            \
		__uint(max_entries, 1);              \
	} name SEC(".maps")

MAP(switch_of, HASH, __u32, __u32, 0); /* by ifindex */
MAP(switches, ARRAY, __u32, struct switch_settings, 0);
MAP(port_settings, HASH, struct port_key, struct port_settings, 0);
MAP(port_states, HASH, struct port_key, struct port_state, 0);
MAP(prefixes, LPM_TRIE, struct prefix_key, __u8, BPF_F_NO_PREALLOC);
MAP(slots, ARRAY, __u32, __u64, 0); /* pairs of slots, as an array's values take 8 bytes anyway */
MAP(drops, ARRAY, __u32, __u64, 0); /* by switch, then fate */

/* The switch that has the frame. */
struct here {
	__u32 id;
	const struct switch_settings *settings;
	__u64 now_us;
};

struct port {
	const struct port_settings *settings;
	struct port_state *state;
};

static __always_inline bool find_port(const struct here *here, __u8 number, struct port *port)
{
	struct port_key key = { .switch_id = here->id, .number = number };

	port->settings = bpf_map_lookup_elem(&port_settings, &key);
	if (!port->settings)
		return false;
	port->state = bpf_map_lookup_elem(&port_states, &key);
	return port->state;
}

/* Take the port's lock, and bring its state up to date. */
static __always_inline void lock_port(const struct here *here, const struct port *port)
{
	struct port_state *state = port->state;

	bpf_spin_lock(&state->lock);
	meter_advance(&state->meter, port->settings, here->now_us);
	count_advance(&state->elephants, epoch_at(state->meter.updated_us, here->settings->epoch_rate));
}

static __always_inline void unlock_port(const struct port *port)
{
	bpf_spin_unlock(&port->state->lock);
}

static __always_inline void transmit(struct __sk_buff *skb, const struct here *here,
				     const struct port *port, bool is_data)
{
	lock_port(here, port);
	meter_charge(&port->state->meter, port->settings, skb->len, is_data);
	port->state->sent_frames += 1;
	port->state->sent_bytes += skb->len;
	unlock_port(port);

	/* The frame itself is charged to its sender's socket until it is freed. Userspace OVS has
	 * one socket for all ports, which a single full queue would so block: send a clone. */
	bpf_clone_redirect(skb, port->state->ifindex, 0);
}

static __always_inline void count_elephant(const struct here *here, const struct port *port,
					   __u8 number, const __u8 *source, __u16 flow_id)
{
	__u32 index = slot_index(source[3] << 16 | source[4] << 8 | source[5], flow_id, number);
	__u32 key = (here->id << SLOT_BITS | index) / 2;
	struct slot *pair = bpf_map_lookup_elem(&slots, &key);

	if (!pair)
		return;
	lock_port(here, port);
	count_add(&port->state->elephants, &pair[index % 2], number);
	unlock_port(port);
}

static __always_inline void flood(struct __sk_buff *skb, const struct here *here)
{
	struct port port;

	for (__u32 i = 0; i < FLOOD_PORT && i < here->settings->down_count; i++)
		if (find_port(here, here->settings->down_ports[i], &port))
			transmit(skb, here, &port, true);
}

static __always_inline const __u8 *match_prefix(const struct here *here, enum table table,
						const __u8 *address)
{
	struct prefix_key key = {
		.bits = 8 * (sizeof(key) - sizeof(key.bits)),
		.switch_id = here->id,
		.table = table,
	};

	__builtin_memcpy(key.address, address, ADDRESS_BYTES);
	return bpf_map_lookup_elem(&prefixes, &key);
}

static __always_inline void pop_port(struct data_header *header)
{
#pragma unroll
	for (int i = 1; i < ROUTE_PORTS; i++)
		header->route[i - 1] = header->route[i];
	header->route[ROUTE_PORTS - 1] = 0;
	header->ports_left -= 1;
}

static __always_inline enum fate forward_data(struct __sk_buff *skb, const struct here *here,
					      const struct ethhdr *outer)
{
	struct data_header header;
	struct port port;
	bool floods = false;
	__u8 number;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &header, sizeof(header)))
		return MALFORMED;
	__u32 nsh = bpf_ntohl(header.nsh);
	if ((nsh & NSH_FORMAT_MASK) != NSH_FORMAT || header.version != WIRE_VERSION ||
	    header.ports_left > ROUTE_PORTS)
		return MALFORMED;
	if ((nsh >> NSH_HOP_LIMIT_SHIFT & NSH_HOP_LIMIT_MASK) <= 1)
		return HOP_LIMIT;
	header.nsh = bpf_htonl(nsh - (1 << NSH_HOP_LIMIT_SHIFT));

	if (header.kind == KIND_ADDRESSED) {
		const __u8 *match = match_prefix(here, DOWNHILL, header.destination);

		if (!match)
			match = match_prefix(here, UPHILL, header.source);
		if (!match)
			return NO_PREFIX;
		number = *match;
	} else {
		if (!header.ports_left)
			return EMPTY_ROUTE;
		number = header.route[0];
		floods = number == FLOOD_PORT;
		if (!floods)
			pop_port(&header);
	}
	if (bpf_skb_store_bytes(skb, ETH_HLEN, &header, sizeof(header), BPF_F_RECOMPUTE_CSUM))
		return MALFORMED;

	if (floods) {
		flood(skb, here);
		return FORWARDED;
	}
	if (!find_port(here, number, &port))
		return NO_SUCH_PORT;
	__u32 flow = bpf_ntohl(header.flow);
	if (flow & ELEPHANT_MARK)
		count_elephant(here, &port, number, outer->h_source, flow >> FLOW_ID_SHIFT);
	transmit(skb, here, &port, true);
	return FORWARDED;
}

static __always_inline void stamp(struct record *record, const struct here *here,
				  const struct port *port)
{
	lock_port(here, port);
	record->switch_id = bpf_htons(here->id);
	record->percent = meter_percent(&port->state->meter, port->settings);
	record->elephants = bpf_htons(count_total(&port->state->elephants));
	record->queue_bytes = bpf_htonl(meter_queue_bytes(&port->state->meter, port->settings));
	record->rate_kbps = bpf_htonl(port->settings->rate_kbps);
	unlock_port(port);
}

static __always_inline enum fate forward_signal(struct __sk_buff *skb, const struct here *here)
{
	const __u32 records = ETH_HLEN + sizeof(struct signal_header);
	struct signal_header header;
	struct record record;
	struct port port;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &header, sizeof(header)))
		return MALFORMED;
	if (header.version != WIRE_VERSION || header.count > MAX_RECORDS ||
	    header.cursor > header.count || skb->len < records + header.count * sizeof(record))
		return MALFORMED;

	for (int i = 0; i < MAX_RECORDS && header.cursor < header.count; i++) {
		__u32 offset = records + header.cursor++ * sizeof(record);

		if (bpf_skb_load_bytes(skb, offset, &record, sizeof(record)))
			return MALFORMED;
		if (!find_port(here, record.port, &port))
			return NO_SUCH_PORT;
		stamp(&record, here, &port);
		bpf_skb_store_bytes(skb, offset, &record, sizeof(record), BPF_F_RECOMPUTE_CSUM);
		if (!(record.flags & RECORD_STAY)) {
			bpf_skb_store_bytes(skb, ETH_HLEN, &header, sizeof(header),
					    BPF_F_RECOMPUTE_CSUM);
			transmit(skb, here, &port, false);
			return FORWARDED;
		}
	}
	return EMPTY_ROUTE;
}

static __always_inline enum fate forward(struct __sk_buff *skb, const struct here *here)
{
	struct ethhdr outer;

	/* The kernel has already moved an outer VLAN tag out of the frame. */
	if (skb->vlan_present || bpf_skb_load_bytes(skb, 0, &outer, sizeof(outer)))
		return FOREIGN;
	if (outer.h_proto == bpf_htons(DATA_ETHERTYPE))
		return forward_data(skb, here, &outer);
	if (outer.h_proto == bpf_htons(SIGNAL_ETHERTYPE))
		return forward_signal(skb, here);
	return FOREIGN;
}

SEC("tc")
int tpm_switch(struct __sk_buff *skb)
{
	__u32 ifindex = skb->ifindex;
	const __u32 *id = bpf_map_lookup_elem(&switch_of, &ifindex);

	if (!id)
		return TC_ACT_SHOT;
	struct here here = {
		.id = *id,
		.settings = bpf_map_lookup_elem(&switches, id),
		.now_us = bpf_ktime_get_ns() / 1000,
	};
	if (!here.settings)
		return TC_ACT_SHOT;

	enum fate fate = forward(skb, &here);
	if (fate == FORWARDED)
		return TC_ACT_STOLEN; /* its clones have gone on */

	__u32 key = here.id * FORWARDED + fate;
	__u64 *dropped = bpf_map_lookup_elem(&drops, &key);
	if (dropped)
		__sync_fetch_and_add(dropped, 1);
	return TC_ACT_SHOT;
}
