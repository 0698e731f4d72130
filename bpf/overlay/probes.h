/* Probes, as tpm.wire.tunnel defines them and docs/wire-format.md draws them.
 *
 * A probe is a tunnel packet with VNI 0. The agent sends it from an ordinary UDP socket, and on its
 * way out it is given the port that it names and the time. The far host notes that it has arrived,
 * and turns it round. Every change to a probe is offset in its `balance`, so that its UDP checksum
 * stays right whether the card has finished it or not.
 */
#pragma once

#include <linux/pkt_cls.h>

#include "rewrite.h"

#define PROBE_ETHERTYPE 0x88B5
#define PROBE_VERSION 1
#define ECHO_TTL 64

#define ECHOES_PER_S 50000
#define ECHO_BURST 4096
#define ECHOES_PER_PROBER_S 2000
#define ECHO_BURST_PER_PROBER 256
#define ANSWERS_PER_S 5000 /* echoes, or ICMP messages, that the agent is told of */
#define ANSWER_BURST 1024

#define ICMP_TIME_EXCEEDED 11
#define ICMPV6_TIME_EXCEEDED 3
#define ICMP_HEADER_BYTES 8

enum probe_kind { REQUEST = 16, ECHO = 17 };

enum probe_flags {
	WANTS_ECHO = 1,
	URGENT = 2,          /* its echo wakes the agent */
	REPORT_DEPARTURE = 4 /* the agent is told by which interfaces it leaves */
};

struct probe {
	__u8 version;
	__u8 kind;
	__u8 flags;
	__u8 ttl; /* in an echo: with which the request arrived */
	__be16 port;
	__be16 echo_port;
	__be32 sequence;
	__u16 balance;
	__be16 interface; /* in an echo: by which of its interfaces the far host got the request */
	__be64 nonce;
	union {
		__u64 key; /* until it leaves the host */
		struct {
			__be32 sent_ns;
			__be32 received_ns;
		};
	};
	__be64 seen; /* in an echo: bit n is set if the request `sequence - n` has arrived */
};

struct echo_event {
	__u32 kind;
	__u32 returned_ns;
	struct address peer;
	struct probe probe;
};

struct hop_event {
	__u32 kind;
	__be16 port;
	__be16 udp_bytes;
	struct address peer;
	struct address router;
};

struct departure_event {
	__u32 kind;
	__u32 ifindex;
	struct address peer;
	__be32 sequence;
};

INLINE int load_probe(struct __sk_buff *skb, const struct tunnel *tunnel, struct probe *probe)
{
	__be16 type;

	return !tunnel->vni && tunnel->inner_type == bpf_htons(ETH_P_TEB) &&
	       load(skb, tunnel->inner_offset + 2 * ETH_ALEN, &type, sizeof(type)) &&
	       type == bpf_htons(PROBE_ETHERTYPE) &&
	       load(skb, tunnel->inner_offset + ETH_HLEN, probe, sizeof(*probe)) &&
	       probe->version == PROBE_VERSION;
}

INLINE __u16 probe_sum(const struct probe *probe, __be16 port)
{
	const __u32 *words = (const __u32 *)probe;
	__u64 sum = port;

	for (unsigned int i = 0; i < sizeof(*probe) / sizeof(*words); i++)
		sum += words[i];
	return fold(sum);
}

/* Write back a changed probe and its source port, which together must add up to `sum` as before. */
INLINE int store_probe(struct __sk_buff *skb, const struct tunnel *tunnel, struct probe *probe,
		       __be16 port, __u16 sum)
{
	probe->balance = 0;
	probe->balance = fold(sum + (__u16)~probe_sum(probe, port));
	if (bpf_skb_store_bytes(skb, tunnel->inner_offset + ETH_HLEN, probe, sizeof(*probe), 0) ||
	    bpf_skb_store_bytes(skb, tunnel->outer.payload_offset, &port, sizeof(port), 0))
		return 0;
	store_hash(skb, tunnel, port);
	return 1;
}

INLINE void report_departure(struct __sk_buff *skb, const struct tunnel *tunnel,
			     const struct probe *probe)
{
	struct departure_event event = {
		DEPARTURE_EVENT, skb->ifindex, tunnel->outer.destination, probe->sequence
	};

	if (probe->kind == REQUEST && probe->flags & REPORT_DEPARTURE)
		report(&event, sizeof(event), 0);
}

/* A request without the key is someone else's, such as a tenant's behind this host's NAT. Its
 * version is cleared, so that no host takes it for a probe. Tells whether it was the agent's.
 */
INLINE int send_request(struct __sk_buff *skb, const struct settings *settings,
			const struct tunnel *tunnel, struct probe *probe)
{
	__u16 sum = probe_sum(probe, tunnel->udp.source);

	if (probe->key != settings->probe_key) {
		count(FORGED_PROBES);
		probe->version = 0;
		store_probe(skb, tunnel, probe, tunnel->udp.source, sum);
		return 0;
	}
	probe->key = 0;
	probe->sent_ns = bpf_htonl(bpf_ktime_get_ns());
	report_departure(skb, tunnel, probe);
	return store_probe(skb, tunnel, probe, probe->port, sum);
}

static const struct prober NEW_PROBER;

INLINE struct prober *note_arrival(const struct address *source, const struct probe *probe)
{
	struct prober *prober = bpf_map_lookup_elem(&tpm_probers, source);
	__u32 sequence = bpf_ntohl(probe->sequence);

	if (!prober) {
		bpf_map_update_elem(&tpm_probers, source, &NEW_PROBER, BPF_NOEXIST);
		if (!(prober = bpf_map_lookup_elem(&tpm_probers, source)))
			return NULL;
	}
	if (prober->nonce != probe->nonce) {
		prober->nonce = probe->nonce;
		prober->first = sequence;
	}
	prober->seen[sequence % SEEN_PROBES] = sequence;
	return prober;
}

/* Requests from before the first that we remember count as arrived: forgetting is not a loss. */
INLINE __u64 seen_before(const struct prober *prober, __u32 sequence)
{
	__u32 remembered = sequence - prober->first;
	__u64 seen = remembered < SEEN_PROBES - 1 ? ~0ull << (remembered + 1) : 0;

	for (__u32 back = 0; back < SEEN_PROBES; back++) {
		/* Without a branch, or the verifier would follow each of 2^64 outcomes. */
		__u64 difference = prober->seen[(sequence - back) % SEEN_PROBES] ^ (sequence - back);

		asm volatile("" : "+r"(difference));
		seen |= (difference - 1) >> 63 << back;
	}
	return seen;
}

INLINE int swap(struct __sk_buff *skb, __u32 offset, const __u32 size)
{
	__u8 both[2 * sizeof(struct address)];

	return load(skb, offset, both, 2 * size) &&
	       !bpf_skb_store_bytes(skb, offset, both + size, size, 0) &&
	       !bpf_skb_store_bytes(skb, offset + size, both, size, 0);
}

INLINE int turn_round(struct __sk_buff *skb, const struct network *ip)
{
	__u8 ttl = ECHO_TTL;

	if (!swap(skb, 0, ETH_ALEN))
		return 0;
	if (ip->version == 6)
		return swap(skb, ip->offset + offsetof(struct ipv6hdr, saddr), 16) &&
		       !bpf_skb_store_bytes(skb, ip->offset + offsetof(struct ipv6hdr, hop_limit), &ttl, 1, 0);
	return swap(skb, ip->offset + offsetof(struct iphdr, saddr), 4) &&
	       !bpf_l3_csum_replace(skb, ip->offset + offsetof(struct iphdr, check),
				    bpf_htons(ip->ttl << 8), bpf_htons(ECHO_TTL << 8), 2) &&
	       !bpf_skb_store_bytes(skb, ip->offset + offsetof(struct iphdr, ttl), &ttl, 1, 0);
}

/* The echo is the request itself, so it is never larger. */
INLINE int answer_request(struct __sk_buff *skb, const struct tunnel *tunnel, struct probe *probe)
{
	__u64 now_ns = bpf_ktime_get_ns();
	__u16 sum = probe_sum(probe, tunnel->udp.source);
	struct prober *prober = note_arrival(&tunnel->outer.source, probe);

	if (!prober || !(probe->flags & WANTS_ECHO))
		return TC_ACT_STOLEN;
	if (!within_rate(&prober->limit_ns, now_ns, ECHOES_PER_PROBER_S, ECHO_BURST_PER_PROBER) ||
	    !within_limit(ECHO_LIMIT, now_ns, ECHOES_PER_S, ECHO_BURST)) {
		count(ECHOES_REFUSED);
		return TC_ACT_STOLEN;
	}
	probe->kind = ECHO;
	probe->interface = probe->interface ?: bpf_htons(skb->ifindex);
	probe->ttl = tunnel->outer.ttl;
	probe->received_ns = bpf_htonl(now_ns);
	probe->seen = bpf_cpu_to_be64(seen_before(prober, bpf_ntohl(probe->sequence)));
	if (!store_probe(skb, tunnel, probe, probe->echo_port, sum) || !turn_round(skb, &tunnel->outer))
		return TC_ACT_STOLEN;
	count(ECHOES_SENT);
	return bpf_redirect(skb->ifindex, 0);
}

INLINE void report_echo(const struct tunnel *tunnel, const struct probe *probe)
{
	__u64 now_ns = bpf_ktime_get_ns();
	struct echo_event event = { ECHO_EVENT, now_ns, tunnel->outer.source, *probe };

	if (within_limit(ANSWER_LIMIT, now_ns, ANSWERS_PER_S, ANSWER_BURST))
		report(&event, sizeof(event), probe->flags & URGENT);
}

/* A router need quote no more than the UDP header, so a probe is known by its port and length. */
INLINE void report_hop(struct __sk_buff *skb, const struct settings *settings, const struct network *ip)
{
	__u8 expected = ip->version == 4 ? ICMP_TIME_EXCEEDED : ICMPV6_TIME_EXCEEDED, type;
	__be16 family = bpf_htons(ip->version == 4 ? ETH_P_IP : ETH_P_IPV6);
	struct network quoted = {};
	struct udphdr udp;

	if (!load(skb, ip->payload_offset, &type, sizeof(type)) || type != expected)
		return;
	if (!parse_network(skb, family, ip->payload_offset + ICMP_HEADER_BYTES, &quoted) ||
	    !load(skb, quoted.payload_offset, &udp, sizeof(udp))) {
		count(DAMAGED_ICMP);
		return;
	}
	if (quoted.protocol != IPPROTO_UDP || !tunnel_kind(settings, udp.dest))
		return;
	struct hop_event event = { HOP_EVENT, udp.source, udp.len, quoted.destination, ip->source };
	if (within_limit(ICMP_LIMIT, bpf_ktime_get_ns(), ANSWERS_PER_S, ANSWER_BURST))
		report(&event, sizeof(event), 1);
}
