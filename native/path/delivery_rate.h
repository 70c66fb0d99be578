/* Measures a link's rate over short intervals: bytes sent, over the spacing of their arrivals.
 *
 * An erased frame used its air time like any other, so it counts.
 */
#pragma once
#include "path/sample.h"

typedef struct {
    int64_t sent_ns, arrival_ns; /* of the datagram before the interval; 0 before the first */
    double wire_bytes, arrived_bytes, queue_sum_ns;
    uint32_t samples;
    bool app_limited, ran_empty, after_silence;
} rg_rate_interval;

typedef struct {
    double rate;        /* what the link's rate is if a queue stood throughout */
    double lower_bound; /* what it is at least: arrivals may bunch, but no faster than they were sent */
    double wire_bytes, arrived_share;
    int64_t span_ns, queue_ns; /* the queue is a mean */
    bool app_limited, ran_empty, after_silence;
} rg_rate_sample;

/* Adds a sample. Returns true, with the result, if that makes the interval `enough_ns` long. */
bool rg_rate_interval_add(rg_rate_interval *interval, const rg_sample *sample, int64_t enough_ns,
                          rg_rate_sample *result);
