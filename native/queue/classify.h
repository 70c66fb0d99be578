/* The little that the queues need to know of a packet's insides. Any bytes are safe. */
#pragma once
#include "queue/headers.h"

typedef struct {
    uint32_t flow; /* a hash */
    rg_traffic_class traffic_class;
    rg_control_kind control; /* only in the voice class */
    bool is_tcp, has_data, is_ecn_capable;
    bool opens; /* it is a SYN */
} rg_class;

rg_class rg_classify(const rg_settings *settings, const uint8_t *packet, size_t bytes, uint64_t seed);
/* Whether `later` is a bare TCP ACK of the same connection that says all that `earlier` does, and more. */
bool rg_ack_supersedes(rg_framing framing, const uint8_t *later, const uint8_t *earlier, size_t bytes);
/* Sets "congestion experienced". False if the packet's sender does not understand ECN, or the packet
 * must stay as it is. */
bool rg_mark_congestion(rg_framing framing, uint8_t *packet, size_t bytes);
