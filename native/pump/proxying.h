/* Gives a pump its proxy, once either end asks for one. Until then, that costs a packet one test of a
 * pointer. */
#pragma once
#include "base/time.h"
#include "pump/state.h"
#include "wire/record.h"

/* False if it cannot have one, or not yet. */
bool rg_proxying_start(rg_pump *pump);
/* Resets its connections. The first pump's takes the sites' with it. */
void rg_proxying_stop(rg_pump *pump);
/* After a hub's networks have changed. */
void rg_proxying_recheck(rg_loop *loop);

rg_proxy_statistics rg_proxying_describe(const rg_pump *pump);

/* Whether a packet from the far end was the proxy's. */
static inline bool rg_proxying_takes(rg_pump *pump, const uint8_t *packet, size_t bytes, int64_t now_ns) {
    bool is_record = rg_is_record(packet, bytes) && pump->settings.datapath.framing == RG_FRAMING_IP;
    if (pump->proxy || (is_record && rg_proxying_start(pump)))
        return rg_proxy_from_tunnel(pump->proxy, packet, bytes, now_ns);
    return is_record;
}

/* Returns when it is due again. */
static inline int64_t rg_proxying_work(rg_pump *pump, int64_t now_ns) {
    bool wanted = pump->loop->pumps[0]->settings.proxy;
    if (!pump->proxy && !(wanted && rg_proxying_start(pump)))
        return NEVER;
    rg_proxy_wish(pump->proxy, wanted);
    return rg_proxy_work(pump->proxy, now_ns);
}
