/* Changing a tunnel packet's outer source port, and keeping its UDP checksum right.
 *
 *   the checksum field holds    when                                      after a rewrite
 *   0                           checksums are off                         leave it
 *   the pseudo-header's sum     GSO, or the card is to finish the outer   leave it
 *   the final value             all is finished, as in userspace OVS      the kernel mends it
 *   the final value             the card is to finish the inner           mend it by hand
 *
 * No helper tells the second row from the fourth, so the values must. A final value can equal the
 * pseudo-header's sum by chance. If the inner checksum then looks unfinished too, the packet keeps
 * its port: a wrong guess would lose it, and every retransmission of it.
 */
#pragma once

#include "parse.h"

#define TCP_CHECKSUM_OFFSET 16
#define UDP_CHECKSUM_OFFSET 6

INLINE __u16 fold(__u64 sum)
{
	sum = (sum & 0xFFFFFFFF) + (sum >> 32);
	sum = (sum & 0xFFFF) + (sum >> 16);
	sum = (sum & 0xFFFF) + (sum >> 16);
	return (sum & 0xFFFF) + (sum >> 16);
}

/* The 0xFFFF of an IPv6-mapped address adds nothing to a one's complement sum. */
INLINE __u16 pseudo_header_sum(const struct network *ip)
{
	__u64 sum = bpf_htons(ip->protocol) + bpf_htons(ip->payload_bytes);

	for (int i = 0; i < 4; i++)
		sum += (__u64)ip->source.words[i] + ip->destination.words[i];
	return fold(sum);
}

INLINE int inner_may_be_unfinished(struct __sk_buff *skb, const struct settings *settings,
				   const struct network *inner, const struct flow_key *key)
{
	__u32 offset = inner->protocol == IPPROTO_TCP ? TCP_CHECKSUM_OFFSET : UDP_CHECKSUM_OFFSET;
	__u16 check;

	if (!inner->version || inner->is_fragment)
		return 0;
	if (inner->protocol == IPPROTO_ICMP || inner->protocol == IPPROTO_ICMPV6 ||
	    inner->protocol == IPPROTO_FRAGMENT || inner->protocol == IPPROTO_ESP)
		return 0;
	if (inner->protocol != IPPROTO_TCP && inner->protocol != IPPROTO_UDP)
		return 1;
	/* In a tenant's own tunnel, the unfinished checksum lies deeper than we look. */
	if (inner->protocol == IPPROTO_UDP && tunnel_kind(settings, key->destination_port))
		return 1;
	return !load(skb, inner->payload_offset + offset, &check, sizeof(check)) ||
	       check == pseudo_header_sum(inner);
}

/* Bonds with the policy encap3+4, and Linux routers behind a veth, go by the packet's stored hash
 * rather than by its headers. It must therefore follow the port.
 */
INLINE void store_hash(struct __sk_buff *skb, const struct tunnel *tunnel, __be16 port)
{
	__u32 hash = (tunnel->outer.source.words[3] * 0x9E3779B1 + tunnel->outer.destination.words[3]) ^ port;

	hash = (hash ^ hash >> 16) * 0x85EBCA6B;
	hash = (hash ^ hash >> 13) * 0xC2B2AE35;
	bpf_set_hash(skb, hash ^ hash >> 16);
}

/* Tells whether the packet now has the port. */
INLINE int rewrite_port(struct __sk_buff *skb, const struct settings *settings,
			const struct tunnel *tunnel, const struct network *inner,
			const struct flow_key *key, __be16 port)
{
	__u32 udp = tunnel->outer.payload_offset, at = udp + UDP_CHECKSUM_OFFSET;
	__be16 old = tunnel->udp.source;
	__u16 before = tunnel->udp.check, after;

	if (before && !skb->gso_size && old != port) {
		/* This changes the field only if no checksum of the packet is left to the card. */
		if (bpf_l4_csum_replace(skb, at, old, port, sizeof(port) | BPF_F_MARK_MANGLED_0) ||
		    !load(skb, at, &after, sizeof(after)))
			return 0;
		if (after == before && before != pseudo_header_sum(&tunnel->outer)) {
			after = ~fold((__u16)~before + (__u16)~old + port);
			after = after ?: 0xFFFF;
			if (bpf_skb_store_bytes(skb, at, &after, sizeof(after), 0))
				return 0;
		} else if (after == before && inner_may_be_unfinished(skb, settings, inner, key)) {
			return 0;
		}
	}
	if (bpf_skb_store_bytes(skb, udp, &port, sizeof(port), 0))
		return 0;
	store_hash(skb, tunnel, port);
	return 1;
}
