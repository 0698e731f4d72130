/* An ordinary switch, for tc ingress: it learns addresses and floods, each VLAN by itself.
 *
 * Every port is a trunk, and untagged frames are VLAN 0. One instance is all the switches of a
 * network namespace. tpm.switches.learning sizes and fills the maps.
 */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_PORTS 512
#define VLAN_MASK 0x0fff
#define SECOND_NS 1000000000ULL
#define AGEING_NS (300 * SECOND_NS) /* what IEEE 802.1Q recommends */

struct membership {
	__u32 ifindex;
	__u32 vlan;
};

/* A domain is one VLAN of one switch. */
struct domain {
	__u32 port_count;
	__u32 ifindexes[MAX_PORTS];
};

struct address {
	__u32 domain;
	__u8 mac[ETH_ALEN];
} __attribute__((packed));

struct sighting {
	__u64 at_ns;
	__u64 ifindex;
};

#define MAP(name, kind, key_type, value_type)      \
	struct {                                   \
		__uint(type, BPF_MAP_TYPE_##kind); \
		__type(key, key_type);             \
		__type(value, value_type);         \
		__uint(max_entries, 1);            \
	} name SEC(".maps")

MAP(domain_of, HASH, struct membership, __u32);
MAP(domains, ARRAY, __u32, struct domain);
MAP(sightings, LRU_HASH, struct address, struct sighting);

static __always_inline int is_group(const __u8 *mac)
{
	return mac[0] & 1;
}

static __always_inline void learn(const struct address *source, __u32 ifindex, __u64 now_ns)
{
	const struct sighting *last = bpf_map_lookup_elem(&sightings, source);
	struct sighting now = { now_ns, ifindex };

	if (!last || last->ifindex != ifindex || last->at_ns + SECOND_NS < now_ns)
		bpf_map_update_elem(&sightings, source, &now, BPF_ANY);
}

static __always_inline void flood(struct __sk_buff *skb, __u32 number)
{
	const struct domain *domain = bpf_map_lookup_elem(&domains, &number);
	__u32 entry = skb->ifindex;

	for (__u32 i = 0; domain && i < MAX_PORTS && i < domain->port_count; i++)
		if (domain->ifindexes[i] != entry)
			bpf_clone_redirect(skb, domain->ifindexes[i], 0);
}

SEC("tc")
int learning_switch(struct __sk_buff *skb)
{
	struct membership port = { skb->ifindex, 0 };
	__u64 now_ns = bpf_ktime_get_ns();
	const struct sighting *seen;
	struct address address;
	struct ethhdr ethernet;
	const __u32 *domain;

	/* The kernel has moved the outer tag beside the frame, and puts it back on the way out. */
	if (skb->vlan_present && skb->vlan_proto == bpf_htons(ETH_P_8021Q))
		port.vlan = skb->vlan_tci & VLAN_MASK;
	domain = bpf_map_lookup_elem(&domain_of, &port);
	if (!domain || bpf_skb_load_bytes(skb, 0, &ethernet, sizeof(ethernet)) ||
	    is_group(ethernet.h_source))
		return TC_ACT_SHOT;

	address.domain = *domain;
	__builtin_memcpy(address.mac, ethernet.h_source, ETH_ALEN);
	learn(&address, port.ifindex, now_ns);

	__builtin_memcpy(address.mac, ethernet.h_dest, ETH_ALEN);
	seen = bpf_map_lookup_elem(&sightings, &address);
	if (seen && now_ns < seen->at_ns + AGEING_NS)
		return seen->ifindex == port.ifindex ? TC_ACT_SHOT : bpf_redirect(seen->ifindex, 0);
	flood(skb, address.domain);
	return TC_ACT_STOLEN;
}
