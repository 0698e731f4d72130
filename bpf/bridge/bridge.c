/* The bridge datapath's flow table: a tc program on the uplinks that keeps each flow on one path.
 *
 * Open vSwitch gives every frame the label of a path for new flows, and keeps no state for a flow,
 * so a new flow costs it nothing. This program notes the label of a flow's first frame, its *pin*,
 * and writes that into the later ones. To move a flow is to rewrite its pin.
 *
 *   tpm_pins       all flows start here; a pin lasts until its flow pauses, which reorders nothing
 *   tpm_followed   the flows that the agent follows; only it adds entries, so none can be evicted
 *
 * No frame is dropped, and a tenant's VLAN is never touched. Without this program, frames keep the
 * labels that Open vSwitch gave them. tpm.edge.bridge.pins has the same structures.
 */
#include "../packet.h"
#include "../wire.h"

#define VLAN_MASK 0xFFF
#define VLANS 4096
#define UPLINKS 2
#define TCP_FLAGS_OFFSET 13
#define TCP_SYN 0x02
#define TCP_FIN_OR_RESET 0x05
#define KIND_UNICAST 1

/* Small flows are reported to the agent at this rate at most, and each once a second. */
#define REPORTS_PER_SECOND 100
#define REPORT_BURST 256
/* Elephants that the agent has no room to follow would otherwise wake it without end. */
#define ELEPHANT_REPORTS_PER_SECOND 1000

enum label_flag { ELEPHANT = 1, SECOND_UPLINK = 4 };
enum encapsulation { PORT_ADDRESS = 1, TREE };
enum event_kind { FLOW_EVENT = 1, ELEPHANT_EVENT };

/* The bytes of Open vSwitch's label register. */
union label {
	struct {
		union {
			__u8 route[ROUTE_PORTS];
			struct {
				__u8 unused[ROUTE_PORTS - 2];
				__be16 tree;
			};
		};
		__u8 ports_left;
		__u8 flags;
		__be16 flow_id;
	};
	__u64 words[2];
};

struct pin {
	union label label;
	__u64 started_ns;
	__u64 last_ns;
	__u64 reported_ns;
	__u64 bytes;
	__u64 payload_bytes; /* towards elephant_bytes */
	__u32 generation;
	__u32 closed; /* by TCP's FIN or reset */
};

struct pin_settings {
	__u64 elephant_bytes; /* 0 if no flow becomes an elephant by its size */
	__u64 timeout_ns;     /* a flow that is silent for this long has ended */
	__u64 pause_ns;       /* after this long a pause, no path is slow enough to reorder a flow */
	__u32 flowlets;       /* whether followed flows, but for elephants, are pinned anew then too */
	__u32 generation;     /* in tpm_pins, those of another generation are void */
	__u32 uplinks[UPLINKS]; /* the ifindexes of a host with two; 0 for one that is not to be used */
	__u8 trees[2][VLANS / 8]; /* the bits of those for untagged tenants, and for tagged ones */
};

struct totals {
	__u64 flows;
	__u64 reports_full_ns;
	__u64 elephant_reports_full_ns;
};

struct event {
	__u64 kind;
	struct flow_key key;
	struct pin pin;
};

MAP(tpm_pin_setup, ARRAY, __u32, struct pin_settings, 1);
MAP(tpm_followed, HASH, struct flow_key, struct pin, 1024);
MAP(tpm_pins, LRU_HASH, struct flow_key, struct pin, 32768);
MAP(tpm_pin_totals, ARRAY, __u32, struct totals, 1);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 18);
} tpm_pin_events SEC(".maps");

/* A frame as Open vSwitch has sent it. Its key's `peer` is the encapsulation and the outer
 * destination, so a flow is pinned anew when its receiver moves.
 */
struct frame {
	struct flow_key key;
	struct network inner;
	union label label;
	__u32 vlan;
	__u8 tcp_flags;
};

struct tag {
	__be16 control;
	__be16 type;
};

INLINE enum encapsulation encapsulation_of(const struct frame *frame)
{
	return frame->key.peer.words[0];
}

/* A tree that strips inner tags would put a tagged tenant's frames into the untagged network. */
INLINE int may_use_tree(const struct pin_settings *settings, const struct frame *frame, __be16 tree)
{
	__u64 vlan = bpf_ntohs(tree);

	asm volatile("" : "+r"(vlan)); /* older verifiers must see the mask after the byte swap */
	vlan &= VLAN_MASK;
	return settings->trees[frame->vlan != 0][vlan / 8] >> vlan % 8 & 1;
}

/* These two return the inner frame's type, or 0 for a frame that is no flow's. */
INLINE __be16 read_port_address(struct __sk_buff *skb, const struct pin_settings *settings,
				struct frame *frame, __u32 *offset)
{
	const struct data_header *header = header_at(skb, ETH_HLEN, sizeof(*header));

	if (!header || header->version != WIRE_VERSION ||
	    (header->kind != KIND_UNICAST && header->kind != KIND_ADDRESSED))
		return 0;
	__builtin_memcpy(frame->label.route, header->route, ROUTE_PORTS);
	frame->label.ports_left = header->ports_left;
	frame->label.flags = skb->ifindex == settings->uplinks[1] ? SECOND_UPLINK : 0;
	frame->vlan = bpf_ntohl(header->flow) & VLAN_MASK;
	frame->key.peer.words[0] = PORT_ADDRESS;
	*offset += sizeof(*header);
	return skip_ethernet(skb, offset);
}

/* The kernel datapath leaves the outer tag beside the frame, and the userspace one in it. */
INLINE __be16 read_tree(struct __sk_buff *skb, const struct pin_settings *settings,
			struct frame *frame, __be16 type, __u32 *offset)
{
	const struct tag *tag;

	if (skb->vlan_present) {
		frame->label.tree = bpf_htons(skb->vlan_tci & VLAN_MASK);
	} else {
		if (type != bpf_htons(ETH_P_8021Q) || !(tag = header_at(skb, *offset, sizeof(*tag))))
			return 0;
		frame->label.tree = tag->control & bpf_htons(VLAN_MASK);
		type = tag->type;
		*offset += sizeof(*tag);
	}
	if (type == bpf_htons(ETH_P_8021Q)) {
		if (!(tag = header_at(skb, *offset, sizeof(*tag))))
			return 0;
		frame->vlan = bpf_ntohs(tag->control) & VLAN_MASK;
		type = tag->type;
		*offset += sizeof(*tag);
	}
	frame->key.peer.words[0] = TREE;
	return may_use_tree(settings, frame, frame->label.tree) ? type : 0;
}

/* Only unicast IP is pinned. */
INLINE int read_frame(struct __sk_buff *skb, const struct pin_settings *settings, struct frame *frame)
{
	const struct ethhdr *outer = header_at(skb, 0, sizeof(*outer));
	__u32 offset = ETH_HLEN;

	if (!outer || outer->h_dest[0] & 1)
		return 0;
	__builtin_memcpy((__u8 *)(&frame->key.peer + 1) - ETH_ALEN, outer->h_dest, ETH_ALEN);

	__be16 type = outer->h_proto;
	if (type == bpf_htons(DATA_ETHERTYPE) && !skb->vlan_present)
		type = read_port_address(skb, settings, frame, &offset);
	else
		type = read_tree(skb, settings, frame, type, &offset);
	if (!parse_flow(skb, type, offset, &frame->inner, &frame->key) || !frame->inner.version)
		return 0;
	frame->key.vni = bpf_htonl(frame->vlan << 8);
	if (frame->inner.protocol == IPPROTO_TCP && !frame->inner.is_fragment) {
		const __u8 *flags = header_at(skb, frame->inner.payload_offset + TCP_FLAGS_OFFSET, 1);

		frame->tcp_flags = flags ? *flags : 0;
	}
	return 1;
}

INLINE int same_label(const union label *a, const union label *b)
{
	return a->words[0] == b->words[0] && a->words[1] == b->words[1];
}

INLINE __u32 uplink_of(const struct pin_settings *settings, const union label *label)
{
	return label->flags & SECOND_UPLINK ? settings->uplinks[1] : settings->uplinks[0];
}

/* False if the pin's flow has ended, or its label may no longer be used. */
INLINE int holds(const struct pin_settings *settings, const struct frame *frame,
		 const struct pin *pin, __u64 now_ns)
{
	if (now_ns > pin->last_ns + settings->timeout_ns || (pin->closed && frame->tcp_flags & TCP_SYN))
		return 0;
	if (encapsulation_of(frame) == TREE)
		return may_use_tree(settings, frame, pin->label.tree);
	return uplink_of(settings, &pin->label) || !(settings->uplinks[0] | settings->uplinks[1]);
}

/* The entry is replaced whole, so that no other CPU reads half of a label. */
INLINE struct pin *pin_anew(void *table, const struct pin_settings *settings,
			    const struct frame *frame, struct pin pin)
{
	pin.label = frame->label;
	pin.generation = settings->generation;
	bpf_map_update_elem(table, &frame->key, &pin, BPF_ANY);
	return bpf_map_lookup_elem(table, &frame->key);
}

INLINE struct pin *find_followed(const struct pin_settings *settings, const struct frame *frame,
				 __u64 now_ns)
{
	struct pin *pin = bpf_map_lookup_elem(&tpm_followed, &frame->key);

	if (!pin)
		return NULL;
	if (!holds(settings, frame, pin, now_ns)) {
		bpf_map_delete_elem(&tpm_followed, &frame->key);
		return NULL;
	}
	if (settings->flowlets && now_ns > pin->last_ns + settings->pause_ns &&
	    !(pin->label.flags & ELEPHANT) && !same_label(&pin->label, &frame->label))
		return pin_anew(&tpm_followed, settings, frame, *pin);
	return pin;
}

INLINE struct pin *find_or_pin(const struct pin_settings *settings, struct totals *totals,
			       const struct frame *frame, __u64 now_ns)
{
	struct pin *pin = bpf_map_lookup_elem(&tpm_pins, &frame->key);

	if (!pin || !holds(settings, frame, pin, now_ns)) {
		__sync_fetch_and_add(&totals->flows, 1);
		return pin_anew(&tpm_pins, settings, frame,
				(struct pin){ .started_ns = now_ns, .last_ns = now_ns });
	}
	if (now_ns > pin->last_ns + settings->pause_ns)
		pin->payload_bytes = 0; /* or a trickle would in time pass for an elephant */
	else if (pin->generation == settings->generation)
		return pin;
	if (!same_label(&pin->label, &frame->label))
		return pin_anew(&tpm_pins, settings, frame, *pin);
	pin->generation = settings->generation;
	return pin;
}

INLINE void report(enum event_kind kind, const struct frame *frame, const struct pin *pin, int wake)
{
	struct event *event = bpf_ringbuf_reserve(&tpm_pin_events, sizeof(*event), 0);

	if (!event)
		return;
	*event = (struct event){ kind, frame->key, *pin };
	bpf_ringbuf_submit(event, wake ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP);
}

/* An elephant is reported each time that it reaches the threshold, until the agent marks it. */
INLINE void count_frame(struct __sk_buff *skb, const struct pin_settings *settings,
			struct totals *totals, const struct frame *frame, struct pin *pin,
			__u64 now_ns)
{
	__u32 bytes = wire_bytes(skb, &frame->inner);

	pin->last_ns = now_ns;
	__sync_fetch_and_add(&pin->bytes, bytes);
	if (frame->tcp_flags & TCP_FIN_OR_RESET)
		pin->closed = 1;
	if (skb->len <= SMALL_PACKET_BYTES || pin->label.flags & ELEPHANT)
		return;
	pin->payload_bytes += bytes;
	if (settings->elephant_bytes && pin->payload_bytes >= settings->elephant_bytes) {
		pin->payload_bytes = 0;
		if (within_rate(&totals->elephant_reports_full_ns, now_ns,
				ELEPHANT_REPORTS_PER_SECOND, REPORT_BURST))
			report(ELEPHANT_EVENT, frame, pin, 1);
	}
}

INLINE void write_tree(struct __sk_buff *skb, __be16 tree)
{
	if (!skb->vlan_present) {
		bpf_skb_store_bytes(skb, ETH_HLEN, &tree, sizeof(tree), 0);
	} else if (bpf_skb_vlan_pop(skb) == 0) {
		bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), bpf_ntohs(tree));
	}
}

INLINE void write_port_address(struct __sk_buff *skb, const struct frame *frame,
			       const union label *label)
{
	__u32 mark = label->flags & ELEPHANT ? ELEPHANT_MARK : 0;
	struct data_header header = {
		.kind = label->ports_left ? KIND_UNICAST : KIND_ADDRESSED,
		.ports_left = label->ports_left,
		.flow = bpf_htonl(mark | (__u32)bpf_ntohs(label->flow_id) << FLOW_ID_SHIFT | frame->vlan),
	};
	const __u32 from = offsetof(struct data_header, kind);

	__builtin_memcpy(header.route, label->route, ROUTE_PORTS);
	bpf_skb_store_bytes(skb, ETH_HLEN + from, (__u8 *)&header + from, sizeof(header) - from, 0);
}

SEC("tc")
int tpm_pin(struct __sk_buff *skb)
{
	__u32 zero = 0;
	const struct pin_settings *settings = bpf_map_lookup_elem(&tpm_pin_setup, &zero);
	struct totals *totals = bpf_map_lookup_elem(&tpm_pin_totals, &zero);
	struct frame frame;

	__builtin_memset(&frame, 0, sizeof(frame));
	if (was_redirected(skb) || !settings || !totals || !read_frame(skb, settings, &frame))
		return TC_ACT_UNSPEC;

	__u64 now_ns = bpf_ktime_get_ns();
	struct pin *followed = find_followed(settings, &frame, now_ns);
	struct pin *pin = followed ?: find_or_pin(settings, totals, &frame, now_ns);
	if (!pin)
		return TC_ACT_UNSPEC;
	count_frame(skb, settings, totals, &frame, pin, now_ns);
	if (!followed && now_ns > pin->reported_ns + SECOND_NS &&
	    within_rate(&totals->reports_full_ns, now_ns, REPORTS_PER_SECOND, REPORT_BURST)) {
		pin->reported_ns = now_ns;
		report(FLOW_EVENT, &frame, pin, pin->started_ns == now_ns);
	}

	union label label = pin->label;
	if (encapsulation_of(&frame) == TREE) {
		if (label.tree != frame.label.tree && may_use_tree(settings, &frame, label.tree))
			write_tree(skb, label.tree);
	} else if (!same_label(&label, &frame.label)) {
		__u32 ifindex = uplink_of(settings, &label);

		write_port_address(skb, &frame, &label);
		if (ifindex && ifindex != skb->ifindex)
			return redirect(skb, ifindex);
	}
	return TC_ACT_UNSPEC;
}
