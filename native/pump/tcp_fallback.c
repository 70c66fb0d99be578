#include "pump/tcp_fallback.h"

#include "base/time.h"

#define DARK_UDP_NS SECOND
/* TCP doubles its waits, so a new connection is back sooner than the old. */
#define DARK_TCP_NS (3 * SECOND)
#define TRIAL_INTERVAL_NS (4 * SECOND)
#define FIRST_REDIAL_NS (250 * MS)
#define LAST_REDIAL_NS (8 * SECOND)
#define TCP_HOLD_NS (2 * RG_DOZING_HEARTBEAT_MS * MS) /* after that, the caller may have hung up unheard */

static void stay_on_udp(rg_tcp_fallback *fallback, const rg_address_pair *udp, int64_t now_ns) {
    fallback->udp = *udp;
    fallback->left_udp_ns = now_ns;
    fallback->trial_due_ns = now_ns + TRIAL_INTERVAL_NS;
}

void rg_tcp_fallback_call(rg_tcp_fallback *fallback, int udp_socket, const rg_address_pair *udp,
                          int64_t now_ns) {
    if (rg_tcp_carrier_state(fallback->carrier, &fallback->call) != RG_TCP_CLOSED ||
        now_ns < fallback->called_ns + fallback->redial_after_ns)
        return;
    stay_on_udp(fallback, udp, now_ns);
    fallback->called_ns = now_ns;
    fallback->redial_after_ns = clamp(2 * fallback->redial_after_ns, FIRST_REDIAL_NS, LAST_REDIAL_NS);
    fallback->call = udp->remote;
    fallback->call.port = fallback->port;
    rg_tcp_carrier_call(fallback->carrier, fallback->listener, udp_socket, &fallback->call, now_ns);
}

void rg_tcp_fallback_steer(rg_tcp_fallback *fallback, int udp_socket, rg_address_pair *peer, int64_t dark_ns,
                           int64_t now_ns) {
    if (!fallback->port)
        return;
    if (peer->remote.connection) {
        if (least(dark_ns, now_ns - fallback->left_udp_ns) > DARK_TCP_NS)
            rg_tcp_carrier_hang_up(fallback->carrier, &peer->remote);
        if (rg_tcp_carrier_state(fallback->carrier, &peer->remote) != RG_TCP_CLOSED)
            return;
        *peer = fallback->udp;
    }
    stay_on_udp(fallback, peer, now_ns);
    if (dark_ns < DARK_UDP_NS || !peer->remote.port)
        return;
    if (rg_tcp_carrier_state(fallback->carrier, &fallback->call) == RG_TCP_OPEN)
        *peer = (rg_address_pair){.remote = fallback->call};
    rg_tcp_fallback_call(fallback, udp_socket, &fallback->udp, now_ns);
}

bool rg_tcp_fallback_take_trial(rg_tcp_fallback *fallback, int64_t now_ns) {
    if (!fallback->trial_due_ns || now_ns < fallback->trial_due_ns)
        return false;
    fallback->trial_due_ns = fallback->port ? now_ns + TRIAL_INTERVAL_NS : 0;
    return true;
}

bool rg_tcp_fallback_hear(rg_tcp_fallback *fallback, const rg_address_pair *source, const rg_address *peer,
                          int64_t peer_heard_ns, int64_t now_ns) {
    if (source->remote.connection) {
        rg_tcp_carrier_trust(fallback->carrier, &source->remote, now_ns);
        fallback->redial_after_ns = 0;
        return true;
    }
    if (rg_tcp_carrier_state(fallback->carrier, peer) == RG_TCP_CLOSED)
        return true;
    if (fallback->port) {
        /* Before the first trial, it was sent while the other end did not know of the connection. */
        bool is_answer = now_ns - fallback->left_udp_ns >= TRIAL_INTERVAL_NS;
        if (is_answer)
            rg_tcp_carrier_hang_up(fallback->carrier, peer);
        return is_answer;
    }
    fallback->udp = *source;
    fallback->trial_due_ns = now_ns;
    return now_ns - peer_heard_ns > TCP_HOLD_NS;
}
