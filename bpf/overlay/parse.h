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
#define VLAN_ID_BYTES 2
#define IP_FRAGMENT_BITS 0x3FFF
#define VXLAN_HAS_VNI 0x08
#define OFFSET_MASK 0x3FF /* no header lies deeper, but the verifier must see that */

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

/* In assembly, as clang would keep the fields' addresses in registers, which the verifier refuses. */
INLINE void *linear(const struct __sk_buff *skb, __u64 offset, const __u32 size)
{
	void *data, *end;

	asm volatile("%[data] = *(u32 *)(%[skb] + %[data_at])\n"
		     "%[end] = *(u32 *)(%[skb] + %[end_at])\n"
		     "%[offset] &= %[mask]\n"
		     "%[data] += %[offset]\n"
		     : [data] "=&r"(data), [end] "=&r"(end), [offset] "+r"(offset)
		     : [skb] "r"(skb), [mask] "i"(OFFSET_MASK),
		       [data_at] "i"(offsetof(struct __sk_buff, data)),
		       [end_at] "i"(offsetof(struct __sk_buff, data_end)));
	return data + size <= end ? data : NULL;
}

/* A header where it lies, for a fraction of what `load` costs. NULL if the packet ends before it
 * does. The pointer holds until the next call of this, or of a helper that changes the packet.
 */
INLINE void *header_at(struct __sk_buff *skb, __u32 offset, const __u32 size)
{
	void *at = linear(skb, offset, size);

	if (__builtin_expect(at != NULL, 1))
		return at;
	return bpf_skb_pull_data(skb, offset + size) ? NULL : linear(skb, offset, size);
}

INLINE int same_address(const struct address *a, const struct address *b)
{
	return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) |
		 (a->words[2] ^ b->words[2]) | (a->words[3] ^ b->words[3]));
}

/* Step over an Ethernet header and its tags. Returns the type of what follows, or 0. */
INLINE __be16 skip_ethernet(struct __sk_buff *skb, __u32 *offset)
{
	*offset += 2 * ETH_ALEN;
#pragma unroll
	for (int tags = 0; tags <= MAX_VLAN_TAGS; tags++) {
		const __be16 *type = header_at(skb, *offset, sizeof(*type));

		if (!type)
			return 0;
		*offset += sizeof(*type);
		if (tags == MAX_VLAN_TAGS ||
		    (*type != bpf_htons(ETH_P_8021Q) && *type != bpf_htons(ETH_P_8021AD)))
			return *type;
		*offset += VLAN_ID_BYTES;
	}
	return 0;
}

/* Returns 0 if the header is cut short or malformed. `to` must be zeroed beforehand. */
INLINE int parse_network(struct __sk_buff *skb, __be16 type, __u32 offset, struct network *to)
{
	to->offset = offset;
	if (type == bpf_htons(ETH_P_IP)) {
		const struct iphdr *ip = header_at(skb, offset, sizeof(*ip));

		if (!ip || ip->version != 4 || ip->ihl < 5)
			return 0;
		to->source.words[2] = to->destination.words[2] = bpf_htonl(0xFFFF);
		to->source.words[3] = ip->saddr;
		to->destination.words[3] = ip->daddr;
		to->payload_offset = offset + 4 * ip->ihl;
		to->payload_bytes = bpf_ntohs(ip->tot_len) - 4 * ip->ihl;
		to->version = 4;
		to->protocol = ip->protocol;
		to->ttl = ip->ttl;
		to->is_fragment = !!(ip->frag_off & bpf_htons(IP_FRAGMENT_BITS));
	} else if (type == bpf_htons(ETH_P_IPV6)) {
		const struct ipv6hdr *ip = header_at(skb, offset, sizeof(*ip));

		if (!ip || ip->version != 6)
			return 0;
		to->source = *(const struct address *)&ip->saddr;
		to->destination = *(const struct address *)&ip->daddr;
		to->payload_offset = offset + sizeof(*ip);
		to->payload_bytes = bpf_ntohs(ip->payload_len);
		to->version = 6;
		to->protocol = ip->nexthdr;
		to->ttl = ip->hop_limit;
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

	const __be16 *ports = header_at(skb, inner->payload_offset, 2 * sizeof(*ports));
	if (!ports)
		return 0;
	key->source_port = ports[0];
	key->destination_port = ports[1];
	return 1;
}
