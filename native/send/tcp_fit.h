/* What a TCP flow needs of the tunnel in order to fill the links.
 *
 * It needs room in the queue for a window that outlasts its own backing off, and the links' dips.
 */
#pragma once
#include "path/link.h"
#include "queue/drain.h"

typedef struct {
    uint8_t slight; /* the links so slow, and so lossy or far, that they would only hold others up */
    double nearest_rate, useful_rate; /* of the nearest link, and of all that are worth their delay */
    double spare_rate;                /* of the overflow links that would join them */
    double mean_capacity;             /* over the last few round trips */
    rg_windowed_max peak_capacity;
    int64_t updated_ns;
} rg_tcp_fit;

/* Finds the slight links among the carriers, and the drain's round trip. */
void rg_tcp_fit_round_trip(rg_tcp_fit *fit, rg_drain *drain, const rg_link *links, uint8_t carriers,
                           const rg_settings *settings);
/* Finds the drain's room, from its capacity and round trip. */
void rg_tcp_fit_room(rg_tcp_fit *fit, rg_drain *drain, const rg_settings *settings, int64_t now_ns);
/* For how long the ACKs of so many bytes will be coming, if a window may grow beyond them; else 0. */
int64_t rg_tcp_fit_growing_ns(const rg_tcp_fit *fit, const rg_drain *drain, uint64_t bytes);
