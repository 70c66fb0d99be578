/* The sending half of a flow that behaves as Linux's TCP does, in super-packets sized by the rate.
 *
 * It has a handshake, selective acknowledgements, proportional rate reduction (RFC 6937), a tail loss probe
 * (RFC 8985) and a retransmission timeout (RFC 6298) that is undone if it proves spurious (RFC 5682). A new
 * packet stands for each retransmission: it costs the same, and the receiver still sees every packet once and
 * in order.
 */
#pragma once
#include "sim/bbr.h"
#include "sim/cubic.h"

typedef struct {
    uint32_t bytes;
    bool arrived; /* noted by the receiver, and read once an acknowledgement covers the packet */
    double delivered;
    int64_t sent_ns, delivered_ns, first_sent_ns; /* for the sample of the delivery rate */
} rg_sent_packet;

typedef struct {
    const rg_traffic *traffic;
    rg_congestion path;
    rg_cubic cubic;
    rg_bbr bbr;
    double unsent; /* payload, what was lost included; infinite for a bulk flow */
    double most_in_flight;

    rg_sent_packet *packets; /* a ring, by sequence number */
    uint32_t capacity, oldest, next;
    uint32_t written_off; /* packets before this one timed out, and are not in flight */
    double round_delivered;
    int64_t delivered_ns, first_sent_ns;
    uint16_t marks;
    uint32_t answered; /* the receiver has acknowledged the packets before this one */

    uint32_t recovery_ends; /* with the acknowledgement of this packet */
    double recovery_window, recovery_delivered, recovery_sent;
    double behind_hole; /* delivered, but held in the send buffer until a loss is repaired */
    rg_congestion undo_path;
    rg_cubic undo_cubic;
    bool may_undo;

    int64_t rtt_deviation_ns;
    int64_t paced_ns, probe_ns, timeout_ns;
    int backoff; /* timeouts in a row */
} rg_tcp;

void rg_tcp_init(rg_tcp *tcp, const rg_traffic *traffic, uint64_t seed);
void rg_tcp_clear(rg_tcp *tcp);
/* The size of the packet to send now, which then counts as sent; 0 to wait for a reply or the deadline. */
uint32_t rg_tcp_send(rg_tcp *tcp, int64_t now_ns);
int64_t rg_tcp_deadline(const rg_tcp *tcp, int64_t now_ns);
/* Returns whether the receiver acknowledges it now, and not with the next. */
bool rg_tcp_arrive(rg_tcp *tcp, uint32_t sequence);
void rg_tcp_acknowledge(rg_tcp *tcp, const rg_stamp *reply, int64_t now_ns);
