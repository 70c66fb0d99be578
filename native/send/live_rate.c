#include "send/live_rate.h"

#define HEADROOM 0.95          /* for a key frame */
#define DEADLINE_NS (150 * MS) /* of a frame in a conversation (ITU-T G.114) */
#define LEAST_SHARE 0.2        /* a backlog may be another flow's, and the stream then still gets its turn */
#define OMEN_NS (30 * SECOND)  /* about as long as a vehicle stays in poor coverage */

/* Links tend to fail together. So the rest are trusted less after one has gone dark, or when the capacity is
 * under half of its recent peak. */
static double trust(const rg_scheduler *scheduler, uint8_t working, int64_t now_ns) {
    const rg_path_set *paths = &scheduler->paths;
    double lit = __builtin_popcount(working), failed = 0;
    for (unsigned place = 0; place < paths->count; place++) {
        const rg_link *link = &scheduler->links[paths->order[place]];
        failed += link->has_carried && link->dark_since_ns && now_ns - link->dark_since_ns < OMEN_NS;
    }
    double kept = 2 * paths->drain.capacity / rg_windowed_max_value(&paths->fit.peak_capacity);
    return lit ? lit / (lit + failed) * sqrt(fmin(kept, 1)) : 0;
}

double rg_live_rate(const rg_scheduler *scheduler, int64_t now_ns) {
    const rg_queues *queues = &scheduler->queues;
    uint8_t working = scheduler->paths.lit & ~rg_overflow_spare(&scheduler->paths.overflow, RG_LANE_VIDEO);
    double rate = 0;
    RG_EACH_LINK(i, working) {
        /* A link whose queue grows, or whose delay swings, is about to carry less than it has. */
        const rg_link *link = &scheduler->links[i];
        double unrest_ns =
            link->controller.delay.variation_ns + link->controller.delay.queue_ns + link->late_ns;
        rate += rg_link_goodput(link) * fmax(1 - unrest_ns / DEADLINE_NS, LEAST_SHARE);
    }
    rate *= RG_PAYLOAD_SHARE * HEADROOM * trust(scheduler, working, now_ns);
    double backlog_bytes = queues->bulk_bytes - queues->classes[RG_CLASS_BACKGROUND].bytes;
    return fmax(rate - backlog_bytes / DEADLINE_NS, LEAST_SHARE * rate);
}
