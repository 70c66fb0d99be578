/* How the links stand towards each other right now, and the one rule for choosing among them.
 *
 * Delivery is in order, so a symbol on a slow way holds up all that follows it. Each link has an *arrival*:
 * when a symbol that it was given now would be there. Poured into the links, earliest arrival first, all that
 * waits here would be there by some time, the *finish*. A link may take a symbol only if its arrival is no
 * later. So light traffic keeps to the quickest link, and a far one joins in when it brings the finish
 * forward. This is ECF (earliest completion first), for any number of links.
 */
#pragma once
#include "send/overflow.h"
#include "send/reserve.h"
#include "send/tcp_fit.h"

typedef struct {
    uint32_t count;              /* of links that are neither closed nor resting */
    uint8_t order[RG_MAX_LINKS]; /* those, the lit before the dark, and then by arrival */
    /* Sets of links, a bit each. */
    uint8_t carriers; /* may be sent symbols: lit, or dark for a moment */
    uint8_t lit;      /* of the carriers */
    uint8_t express;  /* of the carriers: the two earliest lit ones, and any quicker one in a fade */

    int64_t arrival_ns[RG_MAX_LINKS]; /* like a transit, it counts from now and by the far clock */

    rg_drain drain;
    rg_tcp_fit fit;
    rg_reserve reserve;
    rg_overflow overflow;
    uint32_t symbol_bytes; /* what fits the fastest carrier */
    uint8_t first_choice;  /* the express link that cuts the blocks; the others send copies */
    int64_t quickest_rtt_ns;
    int64_t dark_since_ns; /* since when all links in service are dark; 0 if one is lit */
} rg_path_set;

static inline uint8_t rg_path_set_resting(const rg_path_set *paths) {
    return paths->reserve.resting | paths->overflow.resting;
}

/* About what a report on all of these links takes on the wire. */
static inline uint32_t rg_path_set_report_bytes(const rg_path_set *paths) {
    enum { FIXED_BYTES = 130, BYTES_PER_LINK = 20 };
    return FIXED_BYTES + BYTES_PER_LINK * paths->count;
}

/* What the mode insists on. */
typedef enum { RG_USE_BEST_LINKS, RG_USE_ONE_LINK, RG_USE_EVERY_LINK } rg_link_use;

/* What one lane has to send. */
typedef struct {
    uint64_t queued_bytes, open_bytes; /* waiting for a block; in blocks that are not yet delivered */
    uint8_t spare_links;               /* that it does not count on */
} rg_demand;

void rg_path_set_update(rg_path_set *paths, const rg_link *links, const rg_settings *settings,
                        rg_link_use use, int64_t now_ns);
/* The link's arrival, as of its latest datagram. */
int64_t rg_arrival_ns(const rg_link *link, int64_t now_ns);
int64_t rg_path_set_finish_ns(const rg_path_set *paths, const rg_link *links, rg_demand demand,
                              int64_t ack_delay_ns);
/* The rule: whether this link should take a symbol now, for a lane with this finish. */
bool rg_path_set_allows(const rg_path_set *paths, const rg_link *links, unsigned link, int64_t finish_ns,
                        int64_t now_ns);
