/* What the hosts' tc programs share: reading a tenant's packet, and naming its flow. */
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/pkt_cls.h>
#include <linux/types.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define SECOND_NS 1000000000ull
#define MAX_VLAN_TAGS 2
#define VLAN_ID_BYTES 2
#define IP_FRAGMENT_BITS 0x3FFF
#define OFFSET_MASK 0x3FF /* no header lies deeper, but the verifier must see that */

/* Packets up to this size are acknowledgements or requests, and never make a flow an elephant. */
#define SMALL_PACKET_BYTES 200
#define TCP_HEADER_BYTES 32

/* In tc_index: the packet comes from another uplink's program, which has done all the work. */
#define REDIRECTED 0x7470

#define INLINE static __always_inline

#define MAP(name, kind, key_type, value_type, size)  \
	struct {                                     \
		__uint(type, BPF_MAP_TYPE_##kind);   \
		__uint(key_size, sizeof(key_type));  \
		__uint(value_size, sizeof(value_type)); \
		__uint(max_entries, size);           \
	} name SEC(".maps")

/* IPv4 addresses are held in their IPv6-mapped form. */
struct address {
	__be32 words[4];
};

struct flow_key {
	struct address peer;
	struct address source;
	struct address destination;
	__be32 vni;
	__be16 source_port;
	__be16 destination_port;
	__u32 protocol;
	__u32 spare;
} __attribute__((aligned(8)));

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

/* Fill in the five-tuple. Fragments have no ports. Returns 0 if a header is cut short. */
INLINE int parse_flow(struct __sk_buff *skb, __be16 type, __u32 offset, struct network *inner,
		      struct flow_key *key)
{
	if (!parse_network(skb, type, offset, inner))
		return 0;
	key->source = inner->source;
	key->destination = inner->destination;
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

/* With the headers of every segment that a GSO packet will become. */
INLINE __u32 wire_bytes(const struct __sk_buff *skb, const struct network *inner)
{
	__u32 segments = skb->gso_segs ?: 1;

	return skb->len + (segments - 1) * (inner->payload_offset + TCP_HEADER_BYTES);
}

/* A token bucket in one word: the time at which the bucket would be full again. */
INLINE int within_rate(__u64 *full_ns, __u64 now_ns, __u64 per_second, __u64 burst)
{
	__u64 cost_ns = SECOND_NS / per_second;
	__u64 from_ns = *full_ns > now_ns ? *full_ns : now_ns;

	if (from_ns - now_ns >= burst * cost_ns)
		return 0;
	*full_ns = from_ns + cost_ns;
	return 1;
}

INLINE int redirect(struct __sk_buff *skb, __u32 ifindex)
{
	skb->tc_index = REDIRECTED;
	return bpf_redirect(ifindex, 0);
}

INLINE int was_redirected(struct __sk_buff *skb)
{
	if (skb->tc_index != REDIRECTED)
		return 0;
	skb->tc_index = 0;
	return 1;
}
