#include "send/reserve.h"

#define WAKE_AFTER_NS (2 * RG_SHORT_FADE_NS) /* longer than weather, and well within the usual max_delay */
#define STAY_AWAKE_NS (500 * MS)             /* a glimpse of light does not end an outage */
#define QUICKEST_RETRY_NS (250 * MS)

void rg_reserve_update(rg_reserve *reserve, const rg_link *links, int64_t now_ns, int64_t *deadline_ns) {
    uint8_t reserves = 0, others = 0, lit = 0;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++) {
        rg_link_role role = links[i].settings.role;
        reserves |= (role == RG_LINK_RESERVE) << i;
        others |= (role == RG_LINK_ACTIVE || role == RG_LINK_BACKUP || role == RG_LINK_OVERFLOW) << i;
        lit |= rg_link_is_lit(&links[i]) << i;
    }
    if (!reserves || others & lit)
        reserve->alarm_ns = 0;
    else if (!reserve->alarm_ns)
        reserve->alarm_ns = now_ns;
    if (reserve->alarm_ns && (!others || has_come(reserve->alarm_ns + WAKE_AFTER_NS, now_ns, deadline_ns)))
        reserve->awake_until_ns = now_ns + STAY_AWAKE_NS;
    reserve->resting = now_ns < reserve->awake_until_ns ? 0 : reserves;
    reserve->ready = reserve->resting & lit;
}

/* Each wait is as long as the silence has been, after a poll that was lost; or else as long as the link has
 * been open, since a far end with one port for all links needs a few datagrams to tell them apart. */
int64_t rg_reserve_keepalive_ns(const rg_link *link, int64_t last_ns) {
    int64_t since_ns = link->dark_since_ns ? link->dark_since_ns
                       : link->overdue     ? link->silent_since_ns
                                           : link->opened_ns;
    int64_t wait_ns = clamp(last_ns - since_ns, QUICKEST_RETRY_NS, RG_RESERVE_KEEPALIVE_S * SECOND);
    return last_ns ? last_ns + wait_ns : 0;
}
