#include "queue/flow.h"

#include <math.h>
#include <string.h>

#define CODEL_TARGET_NS (5 * MS)
/* Outlasts a dip, in which a drop would only spoil a stream that cannot slow down. */
#define STREAM_INTERVAL_NS SECOND
#define THINNING_WAIT_NS (500 * US) /* ACKs that only came in a batch are not waiting */

bool rg_flow_codel_objects(rg_flow *flow, const rg_drain *drain, const rg_settings *settings,
                           int64_t now_ns) {
    const rg_packet *packet = flow->fifo.head;
    int64_t interval_ns = RG_CODEL_INTERVAL_NS + 2 * drain->rtt_ns, waited_ns = now_ns - packet->queued_ns;
    if (waited_ns < most(CODEL_TARGET_NS, drain->room_ns) || !packet->next ||
        flow->fifo.bytes < RG_FIRST_FLIGHT_BYTES) {
        flow->above_ns = 0;
        flow->dropping = false;
        return false;
    }
    if (!flow->above_ns)
        flow->above_ns = now_ns;
    int64_t patience_ns =
        packet->is_tcp_data || packet->is_ecn_capable ? interval_ns : most(interval_ns, STREAM_INTERVAL_NS);
    /* One drop now is better than the many that would soon expire. */
    if (waited_ns > rg_most_wait_ns(drain, settings) * 15 / 16)
        patience_ns = 0;
    if (now_ns < (flow->dropping ? flow->next_drop_ns : flow->above_ns + patience_ns))
        return false;
    /* A sender takes a round trip, this queue included, to hear of a drop, and another to drain it. */
    flow->dropping = true;
    flow->next_drop_ns = now_ns + 2 * (waited_ns + drain->rtt_ns);
    return true;
}

/* As CAKE's ack-filter does. */
bool rg_flow_thin_acks(rg_flow *flow, const rg_packet *packet, rg_framing framing) {
    rg_packet *last = flow->fifo.head ? flow->fifo.tail : NULL;
    if (!last || !last->is_ack || !packet->is_ack || last->bytes != packet->bytes ||
        packet->queued_ns - flow->fifo.head->queued_ns < THINNING_WAIT_NS ||
        !rg_ack_supersedes(framing, packet->data, last->data, packet->bytes))
        return false;
    memcpy(last->data, packet->data, packet->bytes);
    return true;
}
