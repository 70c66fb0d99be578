/* What is known of one direction of a flow: its counts, its order and its latency. */
#pragma once
#include "sim/packet.h"

enum {
    RG_METER_STEPS = 32,   /* buckets for each doubling of the latency */
    RG_METER_OCTAVES = 40, /* from 1 ns to 18 minutes */
};

typedef struct {
    rg_tally tally;
    int64_t measuring_since_ns, waiting_since_ns, worst_ns;
    uint32_t latencies[RG_METER_OCTAVES * RG_METER_STEPS];
} rg_meter;

typedef struct {
    int64_t *values; /* to be freed */
    size_t count, capacity;
} rg_series;

/* Adds the value until there are `count`, or memory runs out. */
void rg_series_fill(rg_series *series, size_t count, int64_t value);

/* Returns the packet's sequence number. */
uint32_t rg_meter_sent(rg_meter *meter, uint32_t bytes, int64_t now_ns);
rg_sim_fault rg_meter_delivered(rg_meter *meter, const rg_stamp *stamp, bool marked, int64_t now_ns);
void rg_meter_restart(rg_meter *meter, int64_t now_ns);
int64_t rg_meter_latency(const rg_meter *meter, double share);
