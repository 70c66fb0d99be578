#include "pump/intake.h"

#include "pump/clock.h"

#define WRONG_MACS_APART_NS (5 * SECOND) /* after so long, another is news */

static void admit_handshake(rg_pump *pump, uint32_t index, const uint8_t *datagram, size_t bytes,
                            const rg_address_pair *source) {
    rg_socket_statistics *statistics = &pump->links[index].statistics;
    bool from_peer = false;
    for (size_t caller = 0; caller < RG_MAX_LINKS; caller++)
        from_peer |= rg_address_equal(&source->remote,
                                      &pump->links[pump->assigned[index][caller]].statistics.peer.remote);
    rg_mac1_verdict verdict =
        rg_mac1_check(pump->mac1, index, from_peer, datagram, bytes, pump->loop->arrivals.read_ns);
    if (verdict == RG_MAC1_WRONG_MAC) {
        if (pump->loop->arrivals.read_ns - statistics->wrong_mac_ns > WRONG_MACS_APART_NS)
            pump->events.news |= RG_NEWS_CHANGE;
        statistics->wrong_macs++;
        statistics->wrong_mac_ns = pump->loop->arrivals.read_ns;
    } else if (verdict == RG_MAC1_REPEATED) {
        statistics->repeated_handshakes++;
    } else if (verdict == RG_MAC1_LIMITED ||
               !rg_events_add_handshake(&pump->events, index, source, datagram, bytes - RG_MAC_BYTES)) {
        statistics->limited_handshakes++;
    } else {
        statistics->handshakes++;
    }
}

static void note_caller(rg_pump *pump, rg_caller *caller, uint32_t listener, int64_t now_ns) {
    if (!caller->heard_ns || caller->listener != listener)
        *caller = (rg_caller){.listener = listener, .since_ns = now_ns};
    /* Its second datagram counts too: only then can it be seen to overlap with another caller. */
    if (caller->heard_ns <= caller->since_ns)
        pump->events.news |= RG_NEWS_CHANGE;
    caller->heard_ns = now_ns;
}

static void take_sealed(rg_pump *pump, uint32_t listener, uint8_t *datagram, size_t bytes,
                        const rg_address_pair *source) {
    int64_t now_ns = pump->loop->arrivals.read_ns;
    uint32_t caller = datagram[0] % RG_MAX_LINKS, index = pump->assigned[listener][caller];
    rg_link_socket *listeners = pump->loop->listeners, *link = &pump->links[index];
    rg_verdict verdict =
        rg_datapath_receive(pump->datapath, index, datagram, bytes, listeners[listener].arrival_ns, now_ns);
    link->statistics.refused_datagrams += verdict == RG_REFUSED;
    if (verdict == RG_REFUSED)
        rg_directory_doubt(&pump->loop->directory, &source->remote);
    if (verdict != RG_NEWEST)
        return;
    note_caller(pump, &pump->callers[caller], listener, now_ns);
    if (link != &listeners[listener] && !(link->borrows && link->lender == listener))
        rg_link_socket_borrow(link, listeners, listener);
    rg_link_socket_follow(link, source, now_ns);
}

static bool is_from(rg_pump *site, const uint8_t *datagram, size_t bytes) {
    return datagram[0] & RG_SEALED ? rg_datapath_would_take(site->datapath, datagram, bytes)
                                   : rg_mac1_is_authentic(site->mac1, datagram, bytes);
}

static int64_t cpu_ns(void) {
    return rg_clock_ns(CLOCK_THREAD_CPUTIME_ID);
}

void rg_intake_init(rg_loop *loop) {
    loop->directory.is_from = is_from;
    loop->directory.cpu_ns = cpu_ns;
    loop->directory.seed = loop->seed;
}

void rg_intake(rg_loop *loop, uint32_t listener, const rg_arrival *arrival) {
    rg_link_socket *link = &loop->listeners[listener];
    link->arrival_ns = most(link->arrival_ns, arrival->arrival_ns);
    for (size_t offset = 0; offset < arrival->length; offset += arrival->segment_bytes) {
        uint8_t *datagram = arrival->bytes + offset;
        size_t bytes = least(arrival->segment_bytes, arrival->length - offset);
        loop->rhythm.datagrams++;
        rg_sender sender =
            rg_directory_find(&loop->directory, loop->pumps + 1, loop->count - 1, &arrival->source.remote,
                              datagram, bytes, loop->arrivals.read_ns);
        loop->unasked_datagrams += sender.unasked;
        if (sender.unasked)
            continue;
        /* The first pump gets what is no other's. A hub's has no keys, so it counts that as a stranger's. */
        rg_pump *pump = sender.site ? sender.site : loop->pumps[0];
        rg_pump_wake(pump);
        if (!(datagram[0] & RG_SEALED))
            admit_handshake(pump, listener, datagram, bytes, &arrival->source);
        else if (!rg_link_socket_is_echo(link, datagram, bytes))
            take_sealed(pump, listener, datagram, bytes, &arrival->source);
    }
}
