/* A first guess at a link's rate, from how long a few trains of padding take to arrive.
 *
 * The pacer doubles its rate once a round trip, and overshoots at the end. On a far link that takes so long
 * that TCP sees a queue and leaves slow start. A train shows the rate in one round trip; if it was too short
 * to time, a longer one follows. A link that the traffic does not fill is timed again, as often as a small
 * share of that traffic pays for, so that its rate is known when it is needed.
 */
#pragma once
#include "base/time.h"

typedef struct {
    bool done;
    double rate;             /* what the latest train has shown; 0 for nothing */
    uint32_t frames, unsent; /* of that train; 0 before the first */
    uint32_t first, last;    /* its sequence numbers */
    int64_t sent_ns;         /* when it began; 0 once it is reported */
    int64_t took_ns;         /* until the latest of its frames that a report named */
    int64_t ended_ns;        /* when the last train left */
    double arrived_frames;
    uint64_t traffic_bytes; /* that the tunnel had carried by then */
} rg_packet_train;

typedef struct {
    uint32_t frame_bytes;
    int64_t min_rtt_ns;
} rg_train_link;

/* Whether a full frame of padding should go now, with this sequence number. If so, it counts as sent. */
bool rg_packet_train_send(rg_packet_train *train, rg_train_link link, uint32_t sequence, int64_t now_ns);

/* Whether the link is to be timed again. Its rate was last known at `known_ns`, and the tunnel has by now
 * carried `traffic_bytes` that the link could have had a part of. */
bool rg_packet_train_is_due(const rg_packet_train *train, rg_train_link link, int64_t known_ns,
                            uint64_t traffic_bytes, int64_t now_ns);

/* What a report says of the datagrams since the last. */
typedef struct {
    uint32_t newest;
    int64_t cleared_ns; /* when that one got through the link's queue, by our clock */
    double arrived_bytes;
} rg_train_ack;

/* Returns whether that ends a train. */
bool rg_packet_train_take(rg_packet_train *train, rg_train_link link, rg_train_ack echo);
