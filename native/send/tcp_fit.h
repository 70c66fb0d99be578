/* What a TCP flow needs of the tunnel in order to fill the links.
 *
 * It needs room in the queue for a window that outlasts its own backing off, and the links' dips. And it
 * needs one steady round trip. Suppose that a far link carries more than the nearer ones together: it is the
 * *main* link. CUBIC that had seen the short round trip would take the long one for a queue and leave slow
 * start, and BBR would size its window by the short one. So such a flow is *steadied*: a nearer link takes
 * its packets only when they would be delivered no sooner than by the main link.
 */
#pragma once
#include "path/link.h"
#include "queue/drain.h"

#define RG_TCP_WINDOW_BYTES 2.8e6 /* what Linux's default send buffer of 4 MiB always holds */

typedef struct {
    uint8_t main;
    uint8_t slight;       /* the links so slow, and so lossy or far, that they would only hold others up */
    double mean_capacity; /* over the last few round trips */
    rg_windowed_max peak_capacity;
    int64_t updated_ns;
} rg_tcp_fit;

/* Finds the main link and the slight ones among the carriers, and the drain's round trip and lead. */
void rg_tcp_fit_round_trip(rg_tcp_fit *fit, rg_drain *drain, const rg_link *links, uint8_t carriers,
                           const rg_settings *settings);
/* Finds the drain's room, from its capacity and round trip. */
void rg_tcp_fit_room(rg_tcp_fit *fit, rg_drain *drain, const rg_settings *settings, uint64_t open_bytes,
                     int64_t now_ns);
