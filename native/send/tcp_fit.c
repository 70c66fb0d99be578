#include "send/tcp_fit.h"

#define FULL_RTTS 2   /* of the links' capacity: a window that still fills them after CUBIC backs off twice */
#define ROOM_RTTS 2.5 /* and room for that to grow by half again, in case the links do */
#define PEAK_PERIOD_NS (4 * SECOND) /* about as long as CUBIC takes to regain a window */
#define PEAK_RTTS 8                 /* a shorter peak is nothing that a window could follow */
#define WORTH_NS SECOND             /* a link is worth 10 ms of delay for each 1% that it adds */
#define SLIGHT_SHARE (1.0 / 24)     /* of the capacity: less than its rounds of repair would cost */
#define HINDERING_LOSS 0.01         /* its rounds of repair keep holding up the lane */

static bool is_lossy(const rg_link *link) {
    return rg_loss_history_loss(&link->history) > HINDERING_LOSS;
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
        double rate = rg_link_mean_goodput(link);
        bool worth = !lead_ns || lead_ns + controller->pacer.target_ns < rate / total * WORTH_NS;
        bool hinders = !worth || is_lossy(link);
        /* Only a train can show that a link which gets no load has grown. */
        if (hinders && controller->rate < total * SLIGHT_SHARE && link->train.done && link->train.rate)
            fit->slight |= 1 << i;
        if (!worth || lead_ns > rg_most_room_ns(drain, settings))
            continue;
        fit->useful_rate += rate;
        drain->rtt_ns =
            most(drain->rtt_ns, min_rtt_ns + controller->pacer.target_ns + is_lossy(link) * RG_STALL_NS);
    }
}

void rg_tcp_fit_room(rg_tcp_fit *fit, rg_drain *drain, const rg_settings *settings, int64_t now_ns) {
    blend(&fit->mean_capacity, drain->capacity,
          fmin((now_ns - fit->updated_ns) / (PEAK_RTTS * drain->rtt_ns + 1.0), 1));
    fit->updated_ns = now_ns;
    rg_windowed_max_add(&fit->peak_capacity, fit->mean_capacity, PEAK_PERIOD_NS, now_ns);
    /* A window that fits the links' peak is kept through a dip. */
    double peak = fmax(rg_windowed_max_value(&fit->peak_capacity) / drain->capacity, 1);
    double room_ns = ROOM_RTTS * drain->rtt_ns * peak;
    drain->room_ns = fmin(room_ns, rg_most_room_ns(drain, settings));
}

int64_t rg_tcp_fit_growing_ns(const rg_tcp_fit *fit, const rg_drain *drain, uint64_t bytes) {
    bool has_room = bytes < FULL_RTTS * (fit->useful_rate + fit->spare_rate) * drain->rtt_ns;
    double round_ns = fmin(bytes / fit->nearest_rate, fmax(drain->rtt_ns, bytes / fit->useful_rate));
    return has_room ? round_ns : 0;
}
