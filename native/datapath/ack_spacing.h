/* Keeps a TCP sender in slow start until it can fill the links.
 *
 * A connection starts on the quickest link. When it outgrows that, its round trip rises, and HyStart (RFC
 * 9406) takes the rise for a full path. So does a far link's jitter. CUBIC then needs a quarter of a minute
 * to fill a satellite. But HyStart judges a round trip only by eight ACKs or more. So while a larger window
 * could still be of use, a connection's ACKs are delivered only a few times in each round trip,
 * and each stands for those before it, as after GRO. After that all pass again, and slow start
 * ends.
 */
#pragma once
#include "queue/classify.h"

enum {
    RG_SPACED_FLOWS = 16, /* when more are in slow start at once, they fill the links together */
    RG_MAX_ACK_BYTES = 128,
};

typedef struct {
    uint32_t hash;
    uint32_t spaced; /* ACKs so far */
    int64_t next_ns; /* when the next may be delivered */
    bool held;       /* its latest ACK, which is here, has not been */
    uint32_t bytes;
    uint8_t ack[RG_MAX_ACK_BYTES];
} rg_spaced_flow;

typedef struct {
    const rg_settings *settings;
    uint64_t seed;
    int64_t round_ns; /* over which a window's ACKs come; 0 while none has room to grow */
    uint32_t holding; /* flows with an ACK that waits */
    rg_spaced_flow flows[RG_SPACED_FLOWS], *peeked;
    int64_t peeked_ns;
} rg_ack_spacing;

/* Returns whether it keeps a copy of this packet, to deliver later. If not, any ACK that is due goes first.
 */
bool rg_ack_spacing_hold(rg_ack_spacing *spacing, const uint8_t *packet, size_t bytes);
/* An ACK that has waited long enough, or NULL. */
const uint8_t *rg_ack_spacing_peek(rg_ack_spacing *spacing, size_t *bytes, int64_t now_ns,
                                   int64_t *deadline_ns);
/* False if the last peek gave none. */
bool rg_ack_spacing_consume(rg_ack_spacing *spacing);
