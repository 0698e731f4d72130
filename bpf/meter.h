/* A port's queue and utilisation, worked out from the bytes sent to it.
 *
 * The shaper's queue cannot be seen from here, so a virtual one fills with the same frames and
 * drains at the port's rate. Utilisation is what that queue took in over a sliding window.
 * Nothing runs between frames: whoever touches a meter first brings it up to date.
 *
 * p4src/meter.p4 does the same sums, and tpm.switches.settings prepares the constants of both.
 */
#pragma once

#include <linux/types.h>
#include <stdbool.h>

#include <bpf/bpf_helpers.h>

#define BYTE_FRACTION_BITS 20
#define PERCENT_FRACTION_BITS 32
#define LONGEST_DRAIN_US ((1 << 24) - 1) /* keeps time times rate within 64 bits */

struct port_settings {
	__u64 drain_per_us;     /* bytes, with BYTE_FRACTION_BITS */
	__u64 percent_per_byte; /* of a window, with PERCENT_FRACTION_BITS */
	__u32 rate_kbps;
	__u32 limit_bytes; /* 0 on a port without a rate, whose meter so stays at rest */
	__u32 window_bits; /* a window lasts 2^this microseconds */
	__u32 padding;
};

struct meter {
	__u64 updated_us;
	__u64 backlog; /* bytes still to be sent, with BYTE_FRACTION_BITS */
	__u64 waiting; /* the part of them that may be data: signalling alone is no queue */
	__u64 this_window_bytes;
	__u64 last_window_bytes;
};

static __always_inline __u64 least(__u64 a, __u64 b)
{
	return a < b ? a : b;
}

static __always_inline void meter_advance(struct meter *meter, const struct port_settings *port,
					  __u64 now_us)
{
	/* Another CPU may have read the clock later, and still have got here first. */
	if (now_us < meter->updated_us)
		return;

	__u64 drained = least(now_us - meter->updated_us, LONGEST_DRAIN_US) * port->drain_per_us;
	meter->backlog -= least(meter->backlog, drained);
	meter->waiting = least(meter->waiting, meter->backlog);

	__u64 windows = (now_us >> port->window_bits) - (meter->updated_us >> port->window_bits);
	if (windows) {
		meter->last_window_bytes = windows == 1 ? meter->this_window_bytes : 0;
		meter->this_window_bytes = 0;
	}
	meter->updated_us = now_us;
}

/* A frame that finds the queue full is lost in the shaper, so it takes none of the link's time. */
static __always_inline void meter_charge(struct meter *meter, const struct port_settings *port,
					 __u64 bytes, bool is_data)
{
	if ((meter->backlog >> BYTE_FRACTION_BITS) + bytes > port->limit_bytes)
		return;
	meter->backlog += bytes << BYTE_FRACTION_BITS;
	meter->this_window_bytes += bytes;
	if (is_data)
		meter->waiting += bytes << BYTE_FRACTION_BITS;
}

static __always_inline __u32 meter_queue_bytes(const struct meter *meter,
					       const struct port_settings *port)
{
	return least(meter->waiting >> BYTE_FRACTION_BITS, port->limit_bytes);
}

static __always_inline __u8 meter_percent(const struct meter *meter,
					  const struct port_settings *port)
{
	__u64 window_us = 1ull << port->window_bits;
	__u64 overlap_us = window_us - (meter->updated_us & (window_us - 1));
	__u64 bytes = meter->this_window_bytes +
		      (meter->last_window_bytes * overlap_us >> port->window_bits);

	return least(bytes * port->percent_per_byte >> PERCENT_FRACTION_BITS, 100);
}
