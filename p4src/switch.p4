/* The switch, for v1model. docs/switches.md says what it does; bpf/ is its twin for Linux.
 *
 * Ingress picks the port. Egress keeps all of a port's state, because only there does each copy
 * of a broadcast have a port of its own, and because BMv2 serves a port from a single thread.
 *
 * BMv2 spends a table look-up on each run of statements between two branches, and clears every
 * variable for every frame. So the way of an ordinary frame has few of either.
 */
#define V1MODEL_VERSION 20200408 // registers and counters can be indexed by a port

#include <core.p4>
#include <v1model.p4>

#include "headers.p4"
#include "parser.p4"
#include "ingress.p4"
#include "egress.p4"
#include "deparser.p4"
#include "checksums.p4"

V1Switch(
    FrameParser(), NoChecksums(), Forwarding(), Stamping(), NoChecksums(), FrameDeparser()
) main;
