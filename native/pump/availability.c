#include "pump/availability.h"

#include "base/numbers.h"
#include "base/time.h"

#define HEARD_NS SECOND
#define SILENT_NS (100 * MS)
#define STILL_NS (8 * SECOND)
#define FADE_LOOK_NS (20 * MS) /* at a link that is dark, until the datapath calls it down */

enum {
    BUSY_BYTES_PER_S = 4000, /* a call is more, and a ping is less */
    SEALED_STEP = 1 << 20,   /* the control plane changes keys by their wear */
};

/* Sets a flag, and returns whether that changed it. */
static bool set(bool *flag, bool value) {
    bool changes = *flag != value;
    *flag = value;
    return changes;
}

static int64_t heard_within_ns(rg_link_role role, bool dozing) {
    return role == RG_LINK_RESERVE || role == RG_LINK_OVERFLOW
               ? 2 * RG_RESERVE_KEEPALIVE_S * SECOND
               : HEARD_NS + dozing * RG_DOZING_HEARTBEAT_MS * MS;
}

static bool update_links(rg_availability *availability, const rg_terms *terms,
                         const rg_statistics *statistics, int64_t now_ns) {
    bool changed = false;
    bool others_carry = availability->up && !statistics->dark_ns;
    int64_t degraded_ns = 0;
    for (unsigned index = 0; index < RG_MAX_LINKS; index++) {
        rg_link_availability *link = &availability->links[index];
        const rg_link_terms *term = &terms->links[index];
        const rg_link_statistics *counted = &statistics->links[index];
        if (term->role == RG_LINK_CLOSED && !link->up)
            continue;
        int64_t spell_ns = link->up ? 0 : now_ns - availability->updated_ns;
        int64_t unheard_ns = counted->heard_ns + heard_within_ns(term->role, statistics->dozing);
        changed |=
            set(&link->heard, counted->heard_ns && !has_come(unheard_ns, now_ns, &availability->deadline_ns));
        if (term->alarm_bytes && term->alarm_bytes != link->passed_alarm_bytes &&
            counted->sent_bytes + counted->received_bytes >= term->alarm_bytes) {
            link->passed_alarm_bytes = term->alarm_bytes;
            changed = true;
        }
        bool may_work = term->usable && statistics->keyed && !terms->left;
        if (set(&link->up, may_work && (terms->only_listens ? link->heard : counted->up))) {
            int64_t dark_ns = terms->only_listens ? now_ns - counted->heard_ns : counted->dark_ns;
            link->changed_ns = link->up || !may_work ? now_ns : most(now_ns - dark_ns, link->changed_ns);
            spell_ns += now_ns - link->changed_ns;
            changed = true;
        }
        link->dark_ns += spell_ns;
        link->down_ns += others_carry * spell_ns;
        degraded_ns = most(degraded_ns, (others_carry && term->role == RG_LINK_ACTIVE) * spell_ns);
        if (link->up && counted->dark_ns && !terms->only_listens)
            availability->deadline_ns = least(availability->deadline_ns, now_ns + FADE_LOOK_NS);
    }
    availability->degraded_ns += degraded_ns;
    return changed;
}

/* Since when nothing has got through: `now_ns` while something does. */
static int64_t dark_since_ns(const rg_availability *availability, const rg_terms *terms,
                             const rg_statistics *statistics, int64_t now_ns) {
    int64_t since_ns = terms->only_listens ? 0 : now_ns - statistics->dark_ns;
    for (unsigned index = 0; terms->only_listens && index < RG_MAX_LINKS; index++)
        since_ns = most(since_ns, statistics->links[index].heard_ns);
    return least(since_ns, availability->keyed_ns);
}

static bool update_tunnel(rg_availability *availability, const rg_terms *terms,
                          const rg_statistics *statistics, int64_t now_ns) {
    if (!availability->up && availability->outages)
        availability->unavailable_ns += now_ns - availability->updated_ns;
    if (statistics->keyed)
        availability->keyed_ns = now_ns;
    int64_t since_ns = dark_since_ns(availability, terms, statistics, now_ns);
    bool dark = since_ns < now_ns, has_link = availability->up;
    for (unsigned index = 0; index < RG_MAX_LINKS; index++)
        has_link |= availability->links[index].up;
    bool changed =
        set(&availability->silent, dark && !terms->only_listens &&
                                       has_come(since_ns + SILENT_NS, now_ns, &availability->deadline_ns));
    bool held_down = dark && has_come(since_ns + terms->hold_down_ns, now_ns, &availability->deadline_ns);
    if (!set(&availability->up, has_link && !held_down && !terms->blocked && !terms->left))
        return changed;
    availability->changed_ns = availability->up ? now_ns : most(since_ns, availability->changed_ns);
    availability->outages += !availability->up;
    availability->unavailable_ns += now_ns - availability->changed_ns;
    return true;
}

static void count_errored(rg_availability *availability, const rg_statistics *statistics, int64_t now_ns) {
    uint64_t errors =
        statistics->drops[RG_DROP_EXPIRED] + statistics->drops[RG_DROP_ABANDONED] + statistics->lost_blocks;
    if (errors > availability->errors && availability->changed_ns &&
        availability->errored_second != now_ns / SECOND) {
        availability->errored_second = now_ns / SECOND;
        availability->errored_s++;
    }
    availability->errors = errors;
}

/* As traffic starts, and then on the clock's own turns, so that a hub's sites are reported together. */
static bool is_busy(rg_availability *availability, const rg_terms *terms, const rg_statistics *statistics,
                    int64_t now_ns) {
    if (!terms->busy_ns)
        return false;
    uint64_t bytes = statistics->offered_bytes + statistics->delivered_bytes, losses = availability->errors;
    bool moved = bytes - availability->bytes > (uint64_t)(BUSY_BYTES_PER_S * terms->busy_ns / SECOND);
    if (availability->busy_turn == now_ns / terms->busy_ns)
        return moved && set(&availability->busy, true);
    for (unsigned index = 0; index < RG_MAX_LINKS; index++)
        losses += statistics->links[index].lost_bytes + statistics->links[index].missed_datagrams;
    bool was_busy = availability->busy;
    availability->busy = moved || losses != availability->losses;
    availability->busy_turn = now_ns / terms->busy_ns;
    availability->bytes = bytes;
    availability->losses = losses;
    return was_busy || availability->busy;
}

unsigned rg_availability_update(rg_availability *availability, const rg_terms *terms,
                                const rg_statistics *statistics, int64_t now_ns) {
    if (!availability->updated_ns)
        availability->updated_ns = now_ns;
    availability->deadline_ns = NEVER;
    uint64_t key_state = statistics->key_changes << 32 | statistics->sealed / SEALED_STEP;
    bool changed = key_state != availability->key_state;
    availability->key_state = key_state;
    changed |= set(&availability->dozing, statistics->dozing) && !availability->up;
    uint64_t packets = statistics->offered_packets + statistics->delivered_packets;
    if (packets != availability->packets)
        availability->moved_ns = now_ns;
    availability->packets = packets;
    changed |= set(&availability->still, now_ns - availability->moved_ns > STILL_NS) && !availability->still;
    changed |= update_links(availability, terms, statistics, now_ns);
    changed |= update_tunnel(availability, terms, statistics, now_ns);
    count_errored(availability, statistics, now_ns);
    availability->updated_ns = now_ns;
    return changed * RG_NEWS_CHANGE | is_busy(availability, terms, statistics, now_ns) * RG_NEWS_BUSY;
}
