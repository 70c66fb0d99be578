/* Which of UDP and TCP a link uses.
 *
 * The *caller*, the end that has a port to call, decides. Once UDP has been dark for a second it connects,
 * and moves to the connection if it is still dark then. The other end follows, as it does to any new address.
 * Over TCP, the caller now and then copies a datagram to UDP: a *trial*. The other end answers with a copy of
 * its own, and stays where it is, since UDP may pass in one direction only. When that answer comes, the
 * caller hangs up, and both are back on UDP.
 */
#pragma once
#include "pump/tcp_carrier.h"

typedef struct {
    rg_tcp_carrier *carrier;
    uint32_t listener;
    uint16_t port; /* 0 unless this end is the caller */

    rg_address call; /* the caller's latest connection */
    int64_t called_ns, redial_after_ns;
    rg_address_pair udp; /* where trials go */
    int64_t left_udp_ns;
    int64_t trial_due_ns; /* 0 for none */
} rg_tcp_fallback;

/* Connects to the host of `udp`, unless there is a connection, or one was tried too lately. */
void rg_tcp_fallback_call(rg_tcp_fallback *fallback, int udp_socket, const rg_address_pair *udp,
                          int64_t now_ns);
/* Moves `peer` to or from the caller's connection. */
void rg_tcp_fallback_steer(rg_tcp_fallback *fallback, int udp_socket, rg_address_pair *peer, int64_t dark_ns,
                           int64_t now_ns);
/* Whether the next datagram for a TCP peer is to be copied to `udp`. */
bool rg_tcp_fallback_take_trial(rg_tcp_fallback *fallback, int64_t now_ns);
/* An authentic datagram has come from `source`. Returns whether the link should send there from now on. */
bool rg_tcp_fallback_hear(rg_tcp_fallback *fallback, const rg_address_pair *source, const rg_address *peer,
                          int64_t peer_heard_ns, int64_t now_ns);
