/* Reading a tunnel packet's headers. Nothing here changes a packet. */
#pragma once

#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>

#include "maps.h"

#define TUNNEL_HEADER_BYTES 8
#define MAX_VLAN_TAGS 2
#define IP_FRAGMENT_BITS 0x3FFF
#define VXLAN_HAS_VNI 0x08

/* An IPv4 or IPv6 header. */
struct network {
	struct address source;
	struct address destination;
	__u32 offset;
	__u32 payload_offset;
	__u16 payload_bytes;
	__u8 version; /* 0 if the packet is not IP */
	__u8 protocol;
	__u8 ttl;
	__u8 is_fragment;
};

struct tunnel {
	struct network outer;
	struct udphdr udp;
	__be32 vni;
	__u32 inner_offset;
	__be16 inner_type; /* ETH_P_TEB for an Ethernet frame */
};

INLINE int load(struct __sk_buff *skb, __u32 offset, void *to, __u32 size)
{
	return bpf_skb_load_bytes(skb, offset, to, size) == 0;
}

INLINE int same_address(const struct address *a, const struct address *b)
{
	return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) |
		 (a->words[2] ^ b->words[2]) | (a->words[3] ^ b->words[3]));
}

/* Step over an Ethernet header and its tags. Returns the type of what follows, or 0. */
INLINE __be16 skip_ethernet(struct __sk_buff *skb, __u32 *offset)
{
	__be16 type = 0;

	*offset += 2 * ETH_ALEN;
	for (int tags = 0; tags <= MAX_VLAN_TAGS; tags++) {
		if (!load(skb, *offset, &type, sizeof(type)))
			return 0;
		if (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD))
			break;
		*offset += 4;
	}
	*offset += sizeof(type);
	return type;
}

/* Returns 0 if the header is cut short or malformed. `to` must be zeroed beforehand. */
INLINE int parse_network(struct __sk_buff *skb, __be16 type, __u32 offset, struct network *to)
{
	union {
		struct iphdr v4;
		struct ipv6hdr v6;
	} ip;

	to->offset = offset;
	if (type == bpf_htons(ETH_P_IP)) {
		if (!load(skb, offset, &ip, sizeof(ip.v4)) || ip.v4.version != 4 || ip.v4.ihl < 5)
			return 0;
		to->source.words[2] = to->destination.words[2] = bpf_htonl(0xFFFF);
		to->source.words[3] = ip.v4.saddr;
		to->destination.words[3] = ip.v4.daddr;
		to->payload_offset = offset + 4 * ip.v4.ihl;
		to->payload_bytes = bpf_ntohs(ip.v4.tot_len) - 4 * ip.v4.ihl;
		to->version = 4;
		to->protocol = ip.v4.protocol;
		to->ttl = ip.v4.ttl;
		to->is_fragment = !!(ip.v4.frag_off & bpf_htons(IP_FRAGMENT_BITS));
	} else if (type == bpf_htons(ETH_P_IPV6)) {
		if (!load(skb, offset, &ip, sizeof(ip.v6)) || ip.v6.version != 6)
			return 0;
		__builtin_memcpy(&to->source, &ip.v6.saddr, sizeof(to->source));
		__builtin_memcpy(&to->destination, &ip.v6.daddr, sizeof(to->destination));
		to->payload_offset = offset + sizeof(ip.v6);
		to->payload_bytes = bpf_ntohs(ip.v6.payload_len);
		to->version = 6;
		to->protocol = ip.v6.nexthdr;
		to->ttl = ip.v6.hop_limit;
	}
	return 1;
}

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
	struct {
		__u8 first;
		__u8 second;
		__be16 type;
		__be32 vni;
	} header;
	__u32 offset = to->outer.payload_offset;

	if (to->outer.protocol != IPPROTO_UDP || !load(skb, offset, &to->udp, sizeof(to->udp)))
		return 0;
	enum tunnel_kind kind = tunnel_kind(settings, to->udp.dest);
	if (kind == NO_TUNNEL)
		return 0;
	offset += sizeof(to->udp);
	if (!load(skb, offset, &header, sizeof(header)) ||
	    (kind == VXLAN ? !(header.first & VXLAN_HAS_VNI) : header.first >> 6)) {
		count(DAMAGED_PACKETS);
		return 0;
	}
	to->vni = header.vni & bpf_htonl(0xFFFFFF00);
	to->inner_offset = offset + sizeof(header) + (kind == GENEVE ? 4 * header.first : 0);
	to->inner_type = kind == GENEVE ? header.type : bpf_htons(ETH_P_TEB);
	return 1;
}

/* Read a tenant's packet. All that is not IP is one flow, and fragments have no ports. */
INLINE int parse_inner(struct __sk_buff *skb, const struct tunnel *tunnel, struct network *inner,
		       struct flow_key *key)
{
	__u32 offset = tunnel->inner_offset;
	__be16 type = tunnel->inner_type;

	if (type == bpf_htons(ETH_P_TEB) && !(type = skip_ethernet(skb, &offset)))
		return 0;
	if (!parse_network(skb, type, offset, inner))
		return 0;
	key->peer = tunnel->outer.destination;
	key->source = inner->source;
	key->destination = inner->destination;
	key->vni = tunnel->vni;
	key->protocol = inner->protocol;
	if (inner->is_fragment || (inner->protocol != IPPROTO_TCP && inner->protocol != IPPROTO_UDP))
		return 1;
	return load(skb, inner->payload_offset, &key->source_port, 2 * sizeof(__be16));
}
