/* Hands the far end's packets to the host, at a pace that the host's programs can take.
 *
 * When a repair or a late link fills a hole, all that waited behind it is whole at once. TCP has room for
 * that, since it offered a window. The UDP socket of a VPN or of QUIC has room for under a hundred packets,
 * drops the rest, and its sender backs off. So other packets than TCP's leave at a modest rate, plus the rate
 * at which symbols are arriving.
 */
#pragma once
#include "datapath/ack_spacing.h"
#include "receive/inbox.h"

typedef struct {
    rg_inbox *inbox;
    rg_ack_spacing acks;
    int64_t arrived_bytes; /* of symbols, less what has left, since nothing was last waiting */
    int64_t paced_ns;      /* a token bucket, for what leaves beyond that */
} rg_delivery;

/* As rg_datapath_peek and rg_datapath_consume. */
const uint8_t *rg_delivery_peek(rg_delivery *delivery, size_t *bytes, int64_t now_ns, int64_t *deadline_ns);
void rg_delivery_consume(rg_delivery *delivery);
