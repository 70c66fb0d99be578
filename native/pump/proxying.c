#include "pump/proxying.h"

#include "proxy/kernel.h"
#include "pump/clock.h"

static bool may_send(void *context, const uint8_t *packet, size_t bytes) {
    rg_pump *pump = context;
    bool is_own = rg_networks_owner(&pump->loop->networks, packet, bytes, RG_SOURCE) == pump;
    pump->foreign_packets += !is_own;
    return is_own;
}

static void wake(void *pump) {
    rg_pump_wake(pump);
}

bool rg_proxying_start(rg_pump *pump) {
    rg_loop *loop = pump->loop;
    if (loop->port.descriptor < 0 || pump->settings.datapath.framing != RG_FRAMING_IP)
        return false;
    if (!loop->proxy_host && !(loop->proxy_host = rg_kernel_new(loop->port.descriptor)))
        return false;
    rg_far_end far_end = {pump->datapath, pump != loop->pumps[0], pump, may_send, wake};
    pump->proxy = rg_proxy_new(loop->proxy_host, &far_end, loop->seed + rg_now_ns());
    return pump->proxy;
}

void rg_proxying_stop(rg_pump *pump) {
    rg_loop *loop = pump->loop;
    rg_proxy_free(pump->proxy);
    pump->proxy = NULL;
    if (pump != loop->pumps[0])
        return;
    for (size_t place = 1; place < loop->count; place++)
        rg_proxying_stop(loop->pumps[place]);
    rg_kernel_free(loop->proxy_host);
    loop->proxy_host = NULL;
}

void rg_proxying_recheck(rg_loop *loop) {
    for (size_t place = 0; place < loop->count; place++)
        if (loop->pumps[place]->proxy) {
            rg_proxy_recheck(loop->pumps[place]->proxy, rg_now_ns());
            rg_pump_wake(loop->pumps[place]);
        }
}

rg_proxy_statistics rg_proxying_describe(const rg_pump *pump) {
    if (pump->proxy)
        return rg_proxy_describe(pump->proxy, rg_now_ns());
    return (rg_proxy_statistics){.state = pump->loop->pumps[0]->settings.proxy ? RG_PROXY_UNANSWERED
                                                                               : RG_PROXY_OFF};
}
