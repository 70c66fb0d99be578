#include "send/tcp_fit.h"

#define FULL_SHARE 0.7              /* of what the links hold: slow start doubles once more before it ends */
#define KEPT_SHARE 0.55             /* of its window: CUBIC's 0.7, and its fast convergence after that */
#define PEAK_PERIOD_NS (4 * SECOND) /* about as long as CUBIC takes to regain a window */
#define PEAK_RTTS 8                 /* a shorter peak is nothing that a window could follow */
#define MOST_SWING_NS (75 * MS)     /* of queue, to keep a window through a dip */
#define WORTH_NS SECOND             /* a link is worth 10 ms of delay for each 1% that it adds */
#define SLIGHT_SHARE (1.0 / 24)     /* of the capacity: less than its rounds of repair would cost */
#define HINDERING_LOSS 0.01         /* its rounds of repair keep holding up the lane */

static bool is_lossy(const rg_link *link) {
    return rg_loss_history_loss(&link->history) > HINDERING_LOSS;
}

/* Of the links in the set that are nearer than this one. */
static double nearer_goodput(const rg_link *links, uint8_t set, unsigned link) {
    double rate = 0;
    RG_EACH_LINK(i, set) {
        rate += rg_link_transit_ns(&links[i]) < rg_link_transit_ns(&links[link])
                    ? rg_link_mean_goodput(&links[i])
                    : 0;
    }
    return rate;
}

void rg_tcp_fit_round_trip(rg_tcp_fit *fit, rg_drain *drain, const rg_link *links, uint8_t carriers,
                           const rg_settings *settings) {
    const rg_link *nearest = NULL;
    double total = 0;
    RG_EACH_LINK(i, carriers) {
        total += rg_link_mean_goodput(&links[i]);
        if (!nearest || rg_link_transit_ns(&links[i]) < rg_link_transit_ns(nearest))
            nearest = &links[i];
    }
    fit->slight = 0;
    drain->rtt_ns = fit->useful_rate = 0;
    fit->nearest_rate = nearest ? rg_link_mean_goodput(nearest) : 0;
    RG_EACH_LINK(i, carriers) {
        const rg_link *link = &links[i];
        const rg_controller *controller = &link->controller;
        int64_t lead_ns = rg_link_transit_ns(link) - rg_link_transit_ns(nearest),
                min_rtt_ns = rg_link_min_rtt_ns(link);
        double nearer = nearer_goodput(links, carriers, i), rate = rg_link_mean_goodput(link);
        bool worth = !lead_ns || lead_ns + controller->pacer.target_ns < rate / total * WORTH_NS;
        bool hinders = !worth || is_lossy(link);
        /* Only a train can show that a link which gets no load has grown. */
        if (hinders && controller->rate < total * SLIGHT_SHARE && link->train.done && link->train.rate)
            fit->slight |= 1 << i;
        if (!worth || lead_ns > rg_most_room_ns(drain, settings) ||
            nearer * lead_ns > settings->window_bytes / 2)
            continue;
        fit->useful_rate += rate;
        drain->rtt_ns = most(drain->rtt_ns, min_rtt_ns + controller->pacer.target_ns);
    }
}

void rg_tcp_fit_room(rg_tcp_fit *fit, rg_drain *drain, const rg_settings *settings, uint64_t open_bytes,
                     int64_t now_ns) {
    blend(&fit->mean_capacity, drain->capacity,
          fmin((now_ns - fit->updated_ns) / (PEAK_RTTS * drain->rtt_ns + 1.0), 1));
    fit->updated_ns = now_ns;
    rg_windowed_max_add(&fit->peak_capacity, fit->mean_capacity, PEAK_PERIOD_NS, now_ns);
    double dip = fmax(rg_windowed_max_value(&fit->peak_capacity) / drain->capacity - 1, 0);
    double unheld_ns = fmax(drain->rtt_ns - open_bytes / drain->capacity, 0);
    double room_ns = unheld_ns + drain->rtt_ns * (1 / KEPT_SHARE - 1) +
                     fmin(drain->rtt_ns * dip / KEPT_SHARE, MOST_SWING_NS);
    drain->room_ns = fmin(room_ns, rg_most_room_ns(drain, settings));
}

int64_t rg_tcp_fit_growing_ns(const rg_tcp_fit *fit, const rg_drain *drain, uint64_t bytes) {
    bool has_room = bytes < FULL_SHARE * fit->useful_rate * drain->rtt_ns;
    double round_ns = fmin(bytes / fit->nearest_rate, drain->rtt_ns);
    return has_room ? round_ns : 0;
}
