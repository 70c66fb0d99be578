#include "pump/events.h"

#include <string.h>

_Static_assert((int)RG_MAX_CONTROL_BYTES <= RG_MAX_HANDSHAKE_BYTES, "an event holds either");

bool rg_events_add_handshake(rg_events *events, uint32_t link, const rg_address_pair *source,
                             const uint8_t *message, size_t bytes) {
    if (events->handshake_count == RG_WAITING_HANDSHAKES)
        return false;
    size_t last = (events->first_handshake + events->handshake_count++) % RG_WAITING_HANDSHAKES;
    rg_event *event = &events->handshakes[last];
    *event = (rg_event){.kind = RG_EVENT_HANDSHAKE, .link = link, .bytes = bytes, .source = *source};
    memcpy(event->message, message, bytes);
    return true;
}

/* Handshakes come last, so that a flood of them hides nothing. */
void rg_events_take(rg_events *events, rg_event *event) {
    if (events->news) {
        event->kind = events->news & RG_NEWS_CHANGE ? RG_EVENT_CHANGE : RG_EVENT_BUSY;
        events->news &= event->kind == RG_EVENT_CHANGE ? ~RG_NEWS_CHANGE : 0;
    } else if (events->control_bytes) {
        event->kind = RG_EVENT_CONTROL;
        memcpy(event->message, events->control, event->bytes = events->control_bytes);
        events->control_bytes = 0;
    } else {
        *event = events->handshakes[events->first_handshake];
        /* While few come at once, the memory of the others is never touched. */
        events->first_handshake =
            --events->handshake_count ? (events->first_handshake + 1) % RG_WAITING_HANDSHAKES : 0;
    }
}
