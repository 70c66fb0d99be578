/* When the reserve links rest, and when they are woken.
 *
 * A resting link is no part of the path set. All that it sends is a rare poll, which keeps a NAT's mapping
 * and proves the link; the answer comes by the others. Each end decides for its own direction.
 */
#pragma once
#include "path/link.h"

typedef struct {
    uint8_t resting;        /* a bit for each link */
    bool ready;             /* one of those is lit */
    int64_t alarm_ns;       /* when the other links were all found dark; 0 while one is lit */
    int64_t awake_until_ns; /* unless they are needed again */
} rg_reserve;

void rg_reserve_update(rg_reserve *reserve, const rg_link *links, int64_t now_ns, int64_t *deadline_ns);
/* When a resting link next polls. It last sent a report at `last_ns`, or 0 for never. */
int64_t rg_reserve_keepalive_ns(const rg_link *link, int64_t last_ns);

/* Whether they will be woken, unless another link shows light soon. */
static inline bool rg_reserve_is_alarmed(const rg_reserve *reserve) {
    return reserve->resting && reserve->alarm_ns;
}
