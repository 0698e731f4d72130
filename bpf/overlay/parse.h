/* Reading a tunnel packet's headers. Nothing here changes a packet. */
#pragma once

#include <linux/udp.h>

#include "maps.h"

#define TUNNEL_HEADER_BYTES 8
#define VXLAN_HAS_VNI 0x08

struct tunnel {
	struct network outer;
	struct udphdr udp;
	__be32 vni;
	__u32 inner_offset;
	__be16 inner_type; /* ETH_P_TEB for an Ethernet frame */
};

INLINE int parse_outer(struct __sk_buff *skb, struct network *to)
{
	__u32 offset = 0;
	__be16 type = skip_ethernet(skb, &offset);

	return parse_network(skb, type, offset, to) && to->version && !to->is_fragment;
}

INLINE enum tunnel_kind tunnel_kind(const struct settings *settings, __be16 port)
{
	for (int i = 0; i < MAX_TUNNEL_PORTS; i++)
		if (settings->tunnel_ports[i] == port)
			return settings->tunnel_kinds[i];
	return NO_TUNNEL;
}

/* Read what follows `to->outer`, and tell whether it is a sound VXLAN or Geneve header. */
INLINE int parse_tunnel(struct __sk_buff *skb, const struct settings *settings, struct tunnel *to)
{
	const struct {
		__u8 first;
		__u8 second;
		__be16 type;
		__be32 vni;
	} *header;
	const struct udphdr *udp;
	__u32 offset = to->outer.payload_offset;

	if (to->outer.protocol != IPPROTO_UDP || !(udp = header_at(skb, offset, sizeof(*udp))))
		return 0;
	to->udp = *udp;
	enum tunnel_kind kind = tunnel_kind(settings, to->udp.dest);
	if (kind == NO_TUNNEL)
		return 0;
	offset += sizeof(to->udp);
	if (!(header = header_at(skb, offset, sizeof(*header))) ||
	    (kind == VXLAN ? !(header->first & VXLAN_HAS_VNI) : header->first >> 6)) {
		count(DAMAGED_PACKETS);
		return 0;
	}
	to->vni = header->vni & bpf_htonl(0xFFFFFF00);
	to->inner_offset = offset + sizeof(*header) + (kind == GENEVE ? 4 * header->first : 0);
	to->inner_type = kind == GENEVE ? header->type : bpf_htons(ETH_P_TEB);
	return 1;
}

/* Read a tenant's packet. All that is not IP is one flow. */
INLINE int parse_inner(struct __sk_buff *skb, const struct tunnel *tunnel, struct network *inner,
		       struct flow_key *key)
{
	__u32 offset = tunnel->inner_offset;
	__be16 type = tunnel->inner_type;

	if (type == bpf_htons(ETH_P_TEB) && !(type = skip_ethernet(skb, &offset)))
		return 0;
	key->peer = tunnel->outer.destination;
	key->vni = tunnel->vni;
	return parse_flow(skb, type, offset, inner, key);
}
