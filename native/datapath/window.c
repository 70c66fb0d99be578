#include "datapath/window.h"

#include "wire/limits.h"

#define LEAST_RTT_NS (10 * MS) /* a host may stall for so long, on any link */
#define MEMORY_NS (4 * SECOND) /* outlasts a fade */

enum { ROUND_TRIPS = 4 }; /* one in flight, one for repair, and as much again to grow by */

uint32_t rg_window_follow(rg_window *window, uint64_t sent_bytes, uint64_t received_bytes, int64_t rtt_ns,
                          int64_t now_ns) {
    int64_t round_ns = most(rtt_ns, LEAST_RTT_NS), span_ns = now_ns - window->measured_ns;
    /* Over less, what a repair releases at once would pass for a rate. */
    if (span_ns >= ROUND_TRIPS * round_ns) {
        double bytes = most(sent_bytes - window->sent_bytes, received_bytes - window->received_bytes);
        rg_windowed_max_add(&window->wanted_bytes, bytes / span_ns * ROUND_TRIPS * round_ns, MEMORY_NS,
                            now_ns);
        window->sent_bytes = sent_bytes;
        window->received_bytes = received_bytes;
        window->measured_ns = now_ns;
    }
    return clamp_real(rg_windowed_max_value(&window->wanted_bytes), RG_BASE_WINDOW_BYTES,
                      RG_MAX_WINDOW_BYTES);
}
