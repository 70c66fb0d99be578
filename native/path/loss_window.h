/* The bound that congestion loss puts on a link's rate: CUBIC's window (RFC 9438), so that we take about what
 * a TCP flow beside us takes. It backs off half as far, for a steadier rate. There is none until the first
 * congestion loss, nor once it has stopped mattering. */
#pragma once
#include "base/time.h"

typedef struct {
    double bytes, peak_bytes; /* now, and before the last reduction; 0 while there is no window */
    double reno_bytes;        /* what Reno's growth would give */
    double age_ns;            /* along the cubic curve */
    int64_t reduced_ns, grown_ns;
    int64_t queued_ns;   /* when the bottleneck last had a queue */
    int64_t limiting_ns; /* when the window last held a datagram back */
} rg_loss_window;

/* `bytes` were in flight, and were too many. */
void rg_loss_window_reduce(rg_loss_window *window, double bytes, int64_t now_ns);
void rg_loss_window_grow(rg_loss_window *window, int64_t rtt_ns, int64_t now_ns);
/* Whether it cannot be reduced any further. */
bool rg_loss_window_is_least(const rg_loss_window *window);
