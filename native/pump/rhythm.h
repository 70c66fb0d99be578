/* How the pump's thread shares the processor.
 *
 * A link idles whenever the pump is kept waiting for longer than the link's short queue, so the thread runs
 * at the lowest real-time priority where it is allowed to. It gives that up while it is saturated: no load
 * and no flood may starve the rest of the host.
 *
 * Waking costs more than moving a datagram. Under steady load, turns are therefore spaced out, as a network
 * card spaces its interrupts. Links that need a long queue, as cellular ones do, get longer turns, from a
 * lighter load on. Sparse traffic is served at once. Turns that deliver many packets are kept short, since a
 * turn's worth must fit the buffer of the socket that they are for.
 *
 * The heartbeats of a large hub's sites come at any moment. While no packet has passed for a while, they are
 * read in batches too. The port is always read at once.
 */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    bool may_be_real_time, saturated;
    int64_t reviewed_ns, cpu_ns, hurried_until_ns;
    int64_t load_ns;        /* a leaky bucket of datagrams, or of packets where those are more */
    size_t datagrams;       /* moved in this turn; the pump counts them */
    size_t packets;         /* delivered in this turn; likewise */
    bool behind;            /* this turn left work undone; likewise */
    size_t offered;         /* packets taken from the port in this turn; likewise */
    bool feeds_wire;        /* no socket waits for what is delivered */
    int64_t traffic_ns;     /* when a packet last passed */
    int64_t batch_until_ns; /* until when the links are left unread; 0 for not at all */
} rg_rhythm;

/* These act on the calling thread. */
void rg_rhythm_init(rg_rhythm *rhythm);
/* Returns whether `saturated` has changed. The writers' time since the last review counts as the pump's. */
bool rg_rhythm_review(rg_rhythm *rhythm, int64_t writers_cpu_ns, int64_t now_ns);
/* Ends a turn, and may sleep for a moment, well within `slack_ns`. */
void rg_rhythm_rest(rg_rhythm *rhythm, size_t pumps, int64_t began_ns, int64_t slack_ns);
