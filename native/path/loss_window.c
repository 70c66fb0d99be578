#include "path/loss_window.h"

#include <math.h>

#define SEGMENT_BYTES 1538.0
#define BETA 0.85
/* It grows as one and a half flows would that back off as far. That makes good its pauses for RTT probes, and
 * the TCP inside the tunnel backing off as well. */
#define FLOWS 1.5
#define CUBIC_GROWTH (FLOWS * 0.4 * (1 - BETA) / (1 - 0.7) * SEGMENT_BYTES) /* from RFC 9438's C and beta */
#define RENO_GROWTH (FLOWS * 3 * (1 - BETA) / (1 + BETA) * SEGMENT_BYTES)   /* its section 4.3 */
#define LEAST_BYTES (SEGMENT_BYTES / 4) /* it is paced, so it can be under a segment */
#define SMALL_BYTES (8 * SEGMENT_BYTES) /* below this, a segment a round trip would be a leap */

void rg_loss_window_reduce(rg_loss_window *window, double bytes, int64_t now_ns) {
    double peak_bytes = fmax(bytes, LEAST_BYTES / BETA);
    *window = (rg_loss_window){.bytes = BETA * peak_bytes,
                               .reno_bytes = BETA * peak_bytes,
                               .peak_bytes = peak_bytes,
                               .reduced_ns = now_ns,
                               .grown_ns = now_ns,
                               .queued_ns = now_ns,
                               .limiting_ns = now_ns};
}

void rg_loss_window_grow(rg_loss_window *window, int64_t rtt_ns, int64_t now_ns) {
    double span_ns = least(now_ns - window->grown_ns, rtt_ns);
    window->grown_ns = now_ns;
    window->age_ns += span_ns;
    window->reno_bytes += RENO_GROWTH * fmin(window->bytes / SMALL_BYTES, 1) * span_ns / rtt_ns;
    double past_peak_s = window->age_ns / SECOND - cbrt((1 - BETA) * window->peak_bytes / CUBIC_GROWTH);
    window->bytes = fmax(window->peak_bytes + CUBIC_GROWTH * pow(past_peak_s, 3), window->reno_bytes);
}

bool rg_loss_window_is_least(const rg_loss_window *window) {
    return window->bytes && window->peak_bytes <= LEAST_BYTES / BETA;
}
