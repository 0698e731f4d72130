/* What the programs share with the agent. tpm.edge.overlay.layout has the same structures.
 *
 * A starting agent takes over the maps of the programs that it finds attached, if their names and
 * sizes are the same. So a map whose contents change their meaning must get a new name.
 */
#pragma once

#include "../packet.h"

#define MAX_TUNNEL_PORTS 4
#define MAX_DETOUR_LABELS 16
#define FLOW_BUCKETS 16384
#define SEEN_PROBES 64

enum tunnel_kind { NO_TUNNEL, VXLAN, GENEVE };

struct settings {
	__u64 probe_key;   /* the secret by which the agent's own probes are known */
	__u64 elephant_ns; /* a flow is an elephant if it sends elephant_bytes within this time */
	__u32 elephant_bytes;
	__u32 spare;
	__be16 tunnel_ports[MAX_TUNNEL_PORTS];
	__u8 tunnel_kinds[MAX_TUNNEL_PORTS];
	__u32 routed_uplinks; /* whether packets may be moved from one uplink to another */
};

/* All that it takes to put a packet on a path. */
struct label {
	__be16 port; /* the outer source port; 0 leaves the packet as it is */
	__u16 spare;
	__u32 ifindex; /* the uplink; 0 leaves that to the kernel */
};

struct flow {
	__u64 started_ns;
	__u64 last_ns;
	__u64 bytes;
	__u64 window_ns; /* since when window_bytes has been counted */
	__u64 window_bytes;
};

struct flow_bucket {
	struct flow_slot {
		struct flow_key key;
		struct flow flow;
	} slots[2];
};

struct elephant {
	struct label label;
	__u64 bytes;
};

struct peer {
	struct address local;
	__u64 reported_ns;
	__be16 tunnel_port;
};

/* While a path to a peer has failed, its small flows are spread over labels that work. */
struct detour {
	__u32 count;
	__u32 spare;
	struct label labels[MAX_DETOUR_LABELS];
};

/* The Ethernet addresses with which the kernel last sent a tunnel packet out of an uplink. */
struct gateway {
	__u64 used_ns;
	__u8 addresses[2 * ETH_ALEN];
};

/* A host that probes this one. */
struct prober {
	__be64 nonce;
	__u64 limit_ns;
	__u32 first;
	__u32 seen[SEEN_PROBES]; /* sequence numbers, each in the slot of its remainder */
};

enum counter {
	DAMAGED_PACKETS,
	DAMAGED_ICMP,
	UNSTEERED_PACKETS,
	FORGED_PROBES,
	ECHOES_SENT,
	ECHOES_REFUSED,
	EVENTS_LOST,
	COUNTERS
};

enum limit { ECHO_LIMIT, ANSWER_LIMIT, ICMP_LIMIT, LIMITS };

/* The agent writes these. No packet can add an entry to them, or evict one. */
MAP(tpm_settings, ARRAY, __u32, struct settings, 1);
MAP(tpm_addresses, HASH, struct address, __u8, 4096); /* this host's own */
MAP(tpm_elephants, HASH, struct flow_key, struct elephant, 1024);
MAP(tpm_detours, HASH, struct address, struct detour, 4096);

/* The programs write these. */
MAP(tpm_flow_slots, ARRAY, __u32, struct flow_bucket, FLOW_BUCKETS);
MAP(tpm_peers, LRU_HASH, struct address, struct peer, 8192);
MAP(tpm_probers, LRU_HASH, struct address, struct prober, 4096);
MAP(tpm_gateways, LRU_HASH, __u32, struct gateway, 256); /* by ifindex */
MAP(tpm_counters, ARRAY, __u32, __u64, COUNTERS);
MAP(tpm_limits, ARRAY, __u32, __u64, LIMITS);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 18);
} tpm_events SEC(".maps");

enum event_kind { PEER_EVENT = 1, ELEPHANT_EVENT, ECHO_EVENT, HOP_EVENT, DEPARTURE_EVENT };

INLINE void count(enum counter counter)
{
	__u32 key = counter;
	__u64 *value = bpf_map_lookup_elem(&tpm_counters, &key);

	if (value)
		__sync_fetch_and_add(value, 1);
}

/* Without `wake`, the agent reads the event when it next looks. */
INLINE void report(void *event, __u64 size, int wake)
{
	if (bpf_ringbuf_output(&tpm_events, event, size, wake ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP))
		count(EVENTS_LOST);
}

INLINE int within_limit(enum limit limit, __u64 now_ns, __u64 per_second, __u64 burst)
{
	__u32 key = limit;
	__u64 *full_ns = bpf_map_lookup_elem(&tpm_limits, &key);

	return full_ns && within_rate(full_ns, now_ns, per_second, burst);
}
