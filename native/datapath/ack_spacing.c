#include "datapath/ack_spacing.h"

#include "base/time.h"

enum {
    ACKS_PER_ROUND = 6,
    MOST_SPACED_ACKS = 16 * ACKS_PER_ROUND, /* a window that doubled so often would fill any link */
};

bool rg_ack_spacing_hold(rg_ack_spacing *spacing, const uint8_t *packet, size_t bytes) {
    if (!spacing->holding && (!spacing->round_ns || bytes > RG_MAX_ACK_BYTES))
        return false;
    rg_class class = rg_classify(spacing->settings, packet, bytes, spacing->seed);
    rg_spaced_flow *flow = &spacing->flows[class.flow % RG_SPACED_FLOWS];
    if (!class.is_tcp || (flow->held && flow->hash != class.flow))
        return false;
    if (flow->hash != class.flow)
        *flow = (rg_spaced_flow){.hash = class.flow};
    bool holds = spacing->round_ns && flow->spaced < MOST_SPACED_ACKS && bytes == flow->bytes &&
                 rg_ack_supersedes(spacing->settings->framing, packet, flow->ack, bytes);
    if (!holds && flow->held) {
        flow->next_ns = 0;
    } else if (bytes <= RG_MAX_ACK_BYTES) {
        memcpy(flow->ack, packet, flow->bytes = bytes);
        spacing->holding += holds && !flow->held;
        flow->held = holds;
    }
    return holds;
}

const uint8_t *rg_ack_spacing_peek(rg_ack_spacing *spacing, size_t *bytes, int64_t now_ns,
                                   int64_t *deadline_ns) {
    spacing->peeked = NULL;
    for (rg_spaced_flow *flow = spacing->flows; spacing->holding && flow < spacing->flows + RG_SPACED_FLOWS;
         flow++)
        if (flow->held && has_come(flow->next_ns, now_ns, deadline_ns)) {
            spacing->peeked = flow;
            spacing->peeked_ns = now_ns;
            *bytes = flow->bytes;
            return flow->ack;
        }
    return NULL;
}

bool rg_ack_spacing_consume(rg_ack_spacing *spacing) {
    rg_spaced_flow *flow = spacing->peeked;
    if (!flow)
        return false;
    flow->held = false;
    flow->spaced++;
    flow->next_ns = spacing->peeked_ns + spacing->round_ns / ACKS_PER_ROUND;
    spacing->holding--;
    spacing->peeked = NULL;
    return true;
}
