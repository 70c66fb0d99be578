/* What one pump has to tell its control plane. Only handshakes queue up, so a reader that is slow or gone
 * costs no memory, and misses nothing that a reading would not show. */
#pragma once
#include "pump/pump.h"

enum { RG_WAITING_HANDSHAKES = 64 };

/* Zeroed at first. */
typedef struct {
    unsigned news;
    size_t control_bytes, first_handshake, handshake_count;
    uint8_t control[RG_MAX_CONTROL_BYTES];
    rg_event handshakes[RG_WAITING_HANDSHAKES];
} rg_events;

static inline bool rg_events_wait(const rg_events *events) {
    return events->news || events->control_bytes || events->handshake_count;
}

/* False if there is no room. */
bool rg_events_add_handshake(rg_events *events, uint32_t link, const rg_address_pair *source,
                             const uint8_t *message, size_t bytes);
/* One must wait. It fills all but `pump`. */
void rg_events_take(rg_events *events, rg_event *event);
