/* The overlay datapath: tc programs on the uplinks of a host whose tunnels are someone else's.
 *
 * Routers hash a tunnel's outer UDP source port, so a host chooses a path by choosing the port.
 * `tpm_egress` counts each inner flow, tells the agent of peers and elephants, and gives a flow the
 * port that the agent has chosen for it. `tpm_ingress` answers probes and reports their answers.
 *
 * Neither drops a packet other than a probe, and both leave the verdict to the next tc filter.
 */
#include "flows.h"
#include "probes.h"

#define PEER_REPORT_NS SECOND_NS
#define PEER_STALE_NS (3 * SECOND_NS)
#define GATEWAY_STALE_NS SECOND_NS
#define GATEWAY_REFRESH_NS (SECOND_NS / 100)

struct peer_event {
	__u32 kind;
	__be16 tunnel_port;
	__u16 spare;
	struct address peer;
	struct address local;
};

struct elephant_event {
	__u32 kind;
	__be16 port;
	__u16 spare;
	struct flow_key key;
	struct flow flow;
	__u32 ifindex;
	__u32 padding;
};

INLINE struct settings *get_settings(void)
{
	__u32 key = 0;

	return bpf_map_lookup_elem(&tpm_settings, &key);
}

/* Tells whether the tunnel starts at this host, and reports its far end once a second.
 *
 * A port names a path only for one pair of addresses and one tunnel port. So if several tunnels
 * lead to a peer, one is steered until it falls silent, and the others are left alone.
 */
INLINE int note_peer(const struct tunnel *tunnel, __u64 now_ns)
{
	const struct network *ip = &tunnel->outer;
	struct peer *peer = bpf_map_lookup_elem(&tpm_peers, &ip->destination);

	if (peer && same_address(&peer->local, &ip->source) && peer->tunnel_port == tunnel->udp.dest) {
		if (now_ns < peer->reported_ns + PEER_REPORT_NS)
			return 1;
		peer->reported_ns = now_ns;
	} else {
		struct peer first;

		if ((peer && now_ns < peer->reported_ns + PEER_STALE_NS) ||
		    !bpf_map_lookup_elem(&tpm_addresses, &ip->source))
			return 0;
		__builtin_memset(&first, 0, sizeof(first));
		first.local = ip->source;
		first.reported_ns = now_ns;
		first.tunnel_port = tunnel->udp.dest;
		bpf_map_update_elem(&tpm_peers, &ip->destination, &first, BPF_ANY);
		peer = NULL;
	}
	struct peer_event event = { PEER_EVENT, tunnel->udp.dest, 0, ip->destination, ip->source };
	report(&event, sizeof(event), !peer);
	return 1;
}

/* An elephant is reported each time that it reaches the threshold, until the agent takes it up. */
INLINE void count_flow(struct __sk_buff *skb, const struct settings *settings,
		       const struct flow_key *key, __be16 port, __u32 bytes, __u64 now_ns)
{
	__u32 payload_bytes = skb->len > SMALL_PACKET_BYTES ? bytes : 0;
	struct flow *flow = find_flow(settings, key, payload_bytes, now_ns);

	if (!flow)
		return;
	flow->last_ns = now_ns;
	flow->bytes += bytes;
	if (now_ns > flow->window_ns + settings->elephant_ns) {
		flow->window_ns = now_ns;
		flow->window_bytes = 0;
	}
	flow->window_bytes += payload_bytes;
	if (flow->window_bytes < settings->elephant_bytes)
		return;

	struct elephant_event *event = bpf_ringbuf_reserve(&tpm_events, sizeof(*event), 0);
	if (event) {
		*event = (struct elephant_event){ ELEPHANT_EVENT, port, 0, *key, *flow, skb->ifindex };
		bpf_ringbuf_submit(event, BPF_RB_FORCE_WAKEUP);
	} else {
		count(EVENTS_LOST);
	}
	flow->window_ns = now_ns;
	flow->window_bytes = 0;
}

/* The tunnel's own port is a hash of the inner flow, so a flow keeps to one label. */
INLINE struct label detour_label(const struct tunnel *tunnel)
{
	struct detour *detour = bpf_map_lookup_elem(&tpm_detours, &tunnel->outer.destination);

	if (!detour || !detour->count)
		return (struct label){};
	return detour->labels[bpf_ntohs(tunnel->udp.source) % detour->count % MAX_DETOUR_LABELS];
}

INLINE void note_gateway(struct __sk_buff *skb, __u64 now_ns)
{
	__u32 ifindex = skb->ifindex;
	struct gateway *known = bpf_map_lookup_elem(&tpm_gateways, &ifindex), gateway;

	if (known && now_ns < known->used_ns + GATEWAY_REFRESH_NS)
		return;
	__builtin_memset(&gateway, 0, sizeof(gateway));
	gateway.used_ns = now_ns;
	if (load(skb, 0, gateway.addresses, sizeof(gateway.addresses)))
		bpf_map_update_elem(&tpm_gateways, &ifindex, &gateway, BPF_ANY);
}

/* The route was chosen before tc runs, so a packet is handed to the other uplink with the Ethernet
 * addresses that the kernel last used there. If it has not used that uplink lately, the route may
 * be gone, and the packet stays. So no packet depends on the agent to notice.
 */
INLINE int leave_by(struct __sk_buff *skb, __u32 ifindex, __u64 now_ns)
{
	struct gateway *gateway;

	if (!ifindex || ifindex == skb->ifindex)
		return TC_ACT_UNSPEC;
	gateway = bpf_map_lookup_elem(&tpm_gateways, &ifindex);
	if (!gateway || now_ns > gateway->used_ns + GATEWAY_STALE_NS ||
	    bpf_skb_store_bytes(skb, 0, gateway->addresses, sizeof(gateway->addresses), 0))
		return TC_ACT_UNSPEC;
	return redirect(skb, ifindex);
}

INLINE int steer(struct __sk_buff *skb, const struct settings *settings, const struct tunnel *tunnel)
{
	__u64 now_ns = bpf_ktime_get_ns();
	struct network inner = {};
	struct flow_key key = {};
	struct label label = {};

	if (!note_peer(tunnel, now_ns))
		return TC_ACT_UNSPEC;
	if (settings->routed_uplinks)
		note_gateway(skb, now_ns);
	if (!parse_inner(skb, tunnel, &inner, &key)) {
		count(DAMAGED_PACKETS);
		return TC_ACT_UNSPEC;
	}
	struct elephant *elephant = bpf_map_lookup_elem(&tpm_elephants, &key);
	if (elephant) {
		__sync_fetch_and_add(&elephant->bytes, wire_bytes(skb, &inner));
		label = elephant->label;
	} else {
		count_flow(skb, settings, &key, tunnel->udp.source, wire_bytes(skb, &inner), now_ns);
	}
	if (!label.port)
		label = detour_label(tunnel);
	if (!label.port)
		return TC_ACT_UNSPEC;
	if (!rewrite_port(skb, settings, tunnel, &inner, &key, label.port)) {
		count(UNSTEERED_PACKETS);
		return TC_ACT_UNSPEC;
	}
	return leave_by(skb, label.ifindex, now_ns);
}

SEC("tc")
int tpm_egress(struct __sk_buff *skb)
{
	struct settings *settings = get_settings();
	struct tunnel tunnel = {};

	if (was_redirected(skb))
		return TC_ACT_UNSPEC;
	if (!settings || !parse_outer(skb, &tunnel.outer) || !parse_tunnel(skb, settings, &tunnel))
		return TC_ACT_UNSPEC;
	{
		struct probe probe;

		if (load_probe(skb, &tunnel, &probe)) {
			if (probe.kind == REQUEST && send_request(skb, settings, &tunnel, &probe) &&
			    settings->routed_uplinks)
				note_gateway(skb, bpf_ktime_get_ns());
			return TC_ACT_UNSPEC;
		}
	}
	return steer(skb, settings, &tunnel);
}

SEC("tc")
int tpm_ingress(struct __sk_buff *skb)
{
	struct settings *settings = get_settings();
	struct tunnel tunnel = {};
	struct probe probe;

	if (!settings || !parse_outer(skb, &tunnel.outer))
		return TC_ACT_UNSPEC;
	if (tunnel.outer.protocol == (tunnel.outer.version == 4 ? IPPROTO_ICMP : IPPROTO_ICMPV6)) {
		report_hop(skb, settings, &tunnel.outer);
		return TC_ACT_UNSPEC;
	}
	if (!parse_tunnel(skb, settings, &tunnel) || !load_probe(skb, &tunnel, &probe) ||
	    !bpf_map_lookup_elem(&tpm_addresses, &tunnel.outer.destination))
		return TC_ACT_UNSPEC;
	if (probe.kind == REQUEST)
		return answer_request(skb, &tunnel, &probe);
	if (probe.kind == ECHO)
		report_echo(&tunnel, &probe);
	return TC_ACT_STOLEN;
}

INLINE int parse_probe(struct __sk_buff *skb, struct tunnel *tunnel, struct probe *probe)
{
	struct settings *settings = get_settings();

	return settings && parse_outer(skb, &tunnel->outer) && parse_tunnel(skb, settings, tunnel) &&
	       load_probe(skb, tunnel, probe);
}

/* A bond hashes the port too. These two run on its members, and show which one a probe took. */
SEC("tc")
int tpm_member_out(struct __sk_buff *skb)
{
	struct tunnel tunnel = {};
	struct probe probe;

	if (parse_probe(skb, &tunnel, &probe))
		report_departure(skb, &tunnel, &probe);
	return TC_ACT_UNSPEC;
}

SEC("tc")
int tpm_member_in(struct __sk_buff *skb)
{
	struct tunnel tunnel = {};
	struct probe probe;

	if (parse_probe(skb, &tunnel, &probe) && probe.kind == REQUEST) {
		__u16 sum = probe_sum(&probe, tunnel.udp.source);

		probe.interface = bpf_htons(skb->ifindex);
		store_probe(skb, &tunnel, &probe, tunnel.udp.source, sum);
	}
	return TC_ACT_UNSPEC;
}
