/* What a TCP sender and its congestion control know of each other. Sizes are bytes of IP packets. */
#pragma once
#include "sim/packet.h"

enum { RG_FIRST_WINDOW_BYTES = 10 * RG_SEGMENT_BYTES };

typedef enum {
    RG_TCP_OPEN,
    RG_TCP_RECOVERY,  /* after a loss or a mark, until what was sent by then is accounted for */
    RG_TCP_TIMED_OUT, /* likewise, after a retransmission timeout */
} rg_tcp_state;

/* The congestion control sets the first three. */
typedef struct {
    double window, threshold;
    double pacing_rate; /* bytes a nanosecond; 0 for none */
    rg_tcp_state state;
    double in_flight, delivered, burst;
    int64_t rtt_ns, least_rtt_ns; /* the first is smoothed, and 0 until there is a sample */
} rg_congestion;

/* What one acknowledgement shows. */
typedef struct {
    int64_t now_ns, rtt_ns;
    double acked, lost;
    double rate;     /* of delivery, in bytes a nanosecond; 0 if it cannot be told */
    bool new_round;  /* a round trip has ended */
    bool recovering; /* the state was not open before this acknowledgement */
} rg_ack;
