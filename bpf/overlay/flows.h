/* The table in which flows are counted until they become elephants.
 *
 * A flow's hash picks a bucket of two slots. If both are taken, its packet's bytes are taken off the
 * lighter occupant's, and it gets the slot once there are none left. So a large flow always wins a
 * slot, and no flood of small ones takes that away. A new flow costs no more than an old one, where
 * the kernel's LRU map would take a lock that all CPUs share.
 *
 * There is no lock here. Two CPUs that write one slot at once spoil only its counts.
 */
#pragma once

#include "maps.h"

#define KEY_WORDS (sizeof(struct flow_key) / sizeof(__u64))

typedef __u64 __attribute__((may_alias)) word_t;

/* It is seeded with a secret, so that no tenant can aim at another's bucket. */
INLINE __u32 flow_hash(const struct flow_key *key, __u64 hash)
{
#pragma unroll
	for (unsigned int i = 0; i < KEY_WORDS; i++) {
		hash = (hash ^ ((const word_t *)key)[i]) * 0x9E3779B97F4A7C15;
		hash ^= hash >> 32;
	}
	return hash * 0x9E3779B97F4A7C15 >> 32;
}

INLINE int same_flow(const struct flow_key *a, const struct flow_key *b)
{
#pragma unroll
	for (int i = KEY_WORDS - 1; i >= 0; i--) /* the ports, which differ most often, come last */
		if (((const word_t *)a)[i] != ((const word_t *)b)[i])
			return 0;
	return 1;
}

INLINE __u64 weight(const struct settings *settings, const struct flow *flow, __u64 now_ns)
{
	return now_ns > flow->window_ns + settings->elephant_ns ? 0 : flow->window_bytes;
}

/* NULL if heavier flows hold the bucket. */
INLINE struct flow *find_flow(const struct settings *settings, const struct flow_key *key,
			      __u32 payload_bytes, __u64 now_ns)
{
	__u32 index = flow_hash(key, settings->probe_key) % FLOW_BUCKETS;
	struct flow_bucket *bucket = bpf_map_lookup_elem(&tpm_flow_slots, &index);

	if (!bucket)
		return NULL;
	struct flow_slot *slot = &bucket->slots[0], *other = &bucket->slots[1];
	if (same_flow(&slot->key, key))
		return &slot->flow;
	if (same_flow(&other->key, key))
		return &other->flow;

	__u64 held = weight(settings, &slot->flow, now_ns);
	__u64 other_held = weight(settings, &other->flow, now_ns);
	if (other_held < held || (other_held == held && other->flow.last_ns < slot->flow.last_ns)) {
		slot = other;
		held = other_held;
	}
	if (held > payload_bytes) {
		slot->flow.window_bytes = held - payload_bytes;
		return NULL;
	}
	slot->key = *key;
	slot->flow = (struct flow){ .started_ns = now_ns, .window_ns = now_ns };
	return &slot->flow;
}
