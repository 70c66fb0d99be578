#include "datapath/delivery.h"

#define MODEST_RATE (100 * MBIT) /* that a VPN in user space reads on one core */
#define BURST_NS (4 * MS)        /* at that rate: a third of Linux's default socket buffer */

static bool has_to_wait(const rg_delivery *delivery, const uint8_t *packet, size_t bytes, int64_t now_ns) {
    const rg_inbox *inbox = delivery->inbox;
    return delivery->arrived_bytes <= 0 && delivery->paced_ns > now_ns + BURST_NS &&
           inbox->peeked_lane != RG_LANE_EXPRESS && inbox->settings->framing != RG_FRAMING_STREAM &&
           inbox->settings->framing != RG_FRAMING_WIRE &&
           !rg_classify(inbox->settings, packet, bytes, 0).is_tcp;
}

const uint8_t *rg_delivery_peek(rg_delivery *delivery, size_t *bytes, int64_t now_ns, int64_t *deadline_ns) {
    const uint8_t *packet;
    while ((packet = rg_inbox_peek(delivery->inbox, bytes)) &&
           rg_ack_spacing_hold(&delivery->acks, packet, *bytes))
        rg_inbox_consume(delivery->inbox);
    const uint8_t *ack = rg_ack_spacing_peek(&delivery->acks, bytes, now_ns, deadline_ns);
    if (ack)
        return ack;
    delivery->paced_ns = clamp(delivery->paced_ns, now_ns, now_ns + 2 * BURST_NS);
    if (!packet) {
        delivery->arrived_bytes = 0;
    } else if (has_to_wait(delivery, packet, *bytes, now_ns)) {
        rg_inbox_put_back(delivery->inbox);
        *deadline_ns = least(*deadline_ns, delivery->paced_ns - BURST_NS / 2);
        return NULL;
    }
    return packet;
}

void rg_delivery_consume(rg_delivery *delivery) {
    if (rg_ack_spacing_consume(&delivery->acks))
        return;
    int64_t bytes = delivery->inbox->peeked_bytes, earned_bytes = least(bytes, delivery->arrived_bytes);
    delivery->arrived_bytes -= earned_bytes;
    delivery->paced_ns += (int64_t)((bytes - earned_bytes) / MODEST_RATE);
    rg_inbox_consume(delivery->inbox);
}
