/* CUBIC (RFC 9438) with HyStart, as Linux runs it. */
#pragma once
#include "sim/congestion.h"

typedef struct {
    double peak;         /* the window to come back to; 0 until a loss has shown one */
    double origin, reno; /* the curve's plateau, and the window that Reno would have now */
    int64_t plateau_ns;  /* when the curve reaches it; 0 until the curve begins */
    int64_t round_began_ns, train_ns, round_rtt_ns;
    int round_samples;
} rg_cubic;

/* Sets the threshold after a loss, a mark or a timeout. */
void rg_cubic_reduce(rg_cubic *cubic, rg_congestion *path, bool timed_out);
void rg_cubic_acknowledge(rg_cubic *cubic, rg_congestion *path, const rg_ack *ack);
