/* How many different elephants have left by a port lately.
 *
 * Time is cut into epochs, four to a time-out. A port counts, for each of the last four, the
 * elephants that were last seen in it: the counts age by a shift, and nothing needs sweeping.
 * An elephant's last epoch is kept in a slot, found by a hash, of a table that a switch's ports
 * share. An elephant whose slot is held by another goes uncounted until that one stops.
 *
 * p4src/elephants.p4 does the same, with the same hash.
 */
#pragma once

#include <linux/types.h>

#include <bpf/bpf_helpers.h>

#define SLOT_BITS 16
#define EPOCHS 4
#define EPOCH_MASK 0xFFFFFF
#define COUNT_BITS 16
#define COUNT_MASK 0xFFFF
#define GOLDEN_RATIO 0x9E3779B97F4A7C15

struct slot {
	__u32 epoch : 24;
	__u32 port : 8;
};

struct elephant_count {
	__u64 counts; /* four of COUNT_BITS each, the present epoch's lowest */
	__u32 epoch;
};

/* `epoch_rate` is epochs per 1,024 microseconds, with 24 bits of fraction. Epochs begin at EPOCHS,
 * so that a slot which was never used has timed out. */
static __always_inline __u32 epoch_at(__u64 now_us, __u64 epoch_rate)
{
	return (((now_us >> 10) * epoch_rate >> 24) + EPOCHS) & EPOCH_MASK;
}

static __always_inline __u32 slot_index(__u64 locator, __u16 flow_id, __u8 port)
{
	return (locator << 24 | (__u64)port << 16 | flow_id) * GOLDEN_RATIO >> (64 - SLOT_BITS);
}

static __always_inline void count_advance(struct elephant_count *count, __u32 epoch)
{
	__u32 passed = (epoch - count->epoch) & EPOCH_MASK;

	count->counts = passed < EPOCHS ? count->counts << passed * COUNT_BITS : 0;
	count->epoch = epoch;
}

static __always_inline void count_add(struct elephant_count *count, struct slot *slot, __u8 port)
{
	struct slot seen = *slot;
	__u32 age = (count->epoch - seen.epoch) & EPOCH_MASK;

	if (age < EPOCHS) {
		if (seen.port != port)
			return;
		/* The count is only ever empty just after the time-out was changed. */
		if (count->counts >> age * COUNT_BITS & COUNT_MASK)
			count->counts -= 1ull << age * COUNT_BITS;
	}
	count->counts += 1;
	*slot = (struct slot){ .epoch = count->epoch, .port = port };
}

static __always_inline __u16 count_total(const struct elephant_count *count)
{
	__u64 counts = count->counts;

	return counts + (counts >> COUNT_BITS) + (counts >> 2 * COUNT_BITS) +
	       (counts >> 3 * COUNT_BITS);
}
