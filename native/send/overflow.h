/* When the overflow links carry traffic. Each end decides for its own direction.
 *
 * They carry what the *regular* links, the active ones and the backups, cannot:
 *
 *     RESTING    As a reserve does. The regular links suffice.
 *     SPILLING   A backlog has lasted. They take what the regular links have no room for, and no copies.
 *     COVERING   Every regular link has been silent for longer than a way round it takes, or loses most of
 * what it is given. They stand in for them.
 *
 * Background traffic neither wakes them nor uses them. One on which the far end's traffic arrives does not
 * rest, so that it can bring the reports back.
 */
#pragma once
#include "path/link.h"
#include "queue/queues.h"

typedef enum { RG_OVERFLOW_RESTING, RG_OVERFLOW_SPILLING, RG_OVERFLOW_COVERING } rg_overflow_state;

typedef struct {
    rg_overflow_state state;
    uint8_t links, resting; /* a bit for each */
    bool ready;             /* one that carries nothing is lit */
    int64_t since_ns;       /* of the state */
    int64_t busy_since_ns;  /* when the regular links last had nothing to do */
    int64_t busy_until_ns;  /* when they would be done with what has been sent, had they carried it all */
    uint64_t sent_bytes;    /* that this accounts for */
    uint64_t waiting_bytes; /* at the last update */
    int64_t heard_until_ns[RG_MAX_LINKS];
} rg_overflow;

void rg_overflow_update(rg_overflow *overflow, const rg_link *links, const rg_queues *queues, int64_t now_ns,
                        int64_t *deadline_ns);
/* The far end's traffic has come on this link. */
void rg_overflow_note_heard(rg_overflow *overflow, uint32_t link, int64_t now_ns);

/* Those that may be given no symbol at all. */
static inline uint8_t rg_overflow_idle(const rg_overflow *overflow) {
    return overflow->state == RG_OVERFLOW_RESTING ? overflow->links : 0;
}

/* Those that the lane does not count on. They get at most what the other links leave. */
static inline uint8_t rg_overflow_spare(const rg_overflow *overflow, rg_lane lane) {
    return overflow->state != RG_OVERFLOW_COVERING || lane == RG_LANE_BACKGROUND ? overflow->links : 0;
}
