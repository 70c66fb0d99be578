/* How the links stand towards each other right now: which carry data, and whose symbols each may count on.
 *
 * Delivery is in order, so a symbol on a far link holds up all that follows it. A link *pays* when the
 * quicker ones could not clear what is held here in less than its extra delay. One that does not pay gets no
 * bulk symbols, and quicker links do not wait for those it has.
 *
 * A far link that would carry more than all the quicker ones is the *main* link. TCP that had seen their
 * round trip would take the main link's for a queue, and leave slow start. So while a connection is young,
 * the main link *leads* the whole bulk lane: it pays, and the quicker links only repair, and take what it has
 * no room for.
 */
#pragma once
#include "path/link.h"

typedef struct {
    uint32_t count;              /* of links that are not closed */
    uint8_t order[RG_MAX_LINKS]; /* those, the lit before the dark, and then the quickest first */
    /* Sets of links, a bit each. */
    uint8_t carriers; /* may be sent symbols: lit, or in a short fade */
    uint8_t lit;      /* of the carriers */
    uint8_t slight;   /* of the carriers: so slow, and so lossy or far, that they would only hold others up */
    uint8_t paying;   /* of the other carriers */
    uint8_t following; /* of the paying: those that are quicker than a main link that leads */
    uint8_t express;   /* of the carriers: the two quickest lit ones, and any quicker one in a fade */

    int64_t latency_ns[RG_MAX_LINKS]; /* comparable only with each other */
    double capacity;                  /* of the paying links */
    uint32_t symbol_bytes;            /* what fits the fastest of them */
    uint8_t first_choice;             /* the express link that cuts the blocks; the others send copies */
    double express_capacity;          /* of that link while it is busy, since it carries the whole lane */

    uint8_t main;
    int64_t main_rtt_ns;  /* 0 if no link is the main one */
    bool main_takes_acks; /* the quicker links are so slow or lossy that ACKs would wait on them */
    bool has_far_link;    /* a lit one is far from the quickest, or from the far end */

    int64_t quickest_rtt_ns, slowest_rtt_ns;
    int64_t extra_delay_ns; /* that the queue should hold, for a link that is far or briefly dark */
    int64_t dark_since_ns;  /* since when all links in service are dark; 0 if one is lit */
} rg_path_set;

static inline bool rg_has(uint8_t set, unsigned link) {
    return set >> link & 1;
}

/* About what a report on all of these links takes on the wire. */
static inline uint32_t rg_path_set_report_bytes(const rg_path_set *paths) {
    enum { FIXED_BYTES = 130, BYTES_PER_LINK = 20 };
    return FIXED_BYTES + BYTES_PER_LINK * paths->count;
}

typedef struct {
    uint64_t held_bytes;       /* queued or in open blocks */
    bool young;                /* some of that may be a new TCP connection's */
    bool one_link, every_link; /* what the mode insists on */
} rg_demand;

/* The last path set steadies the next. */
void rg_path_set_update(rg_path_set *paths, const rg_link *links, const rg_settings *settings,
                        rg_demand demand, int64_t now_ns);
/* Links whose symbols this one could overtake, if it had nothing better to do. */
uint8_t rg_path_set_laggards(const rg_path_set *paths, uint32_t link);
