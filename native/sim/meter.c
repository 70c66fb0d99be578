#include "sim/meter.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { BUCKETS = RG_METER_OCTAVES * RG_METER_STEPS };

void rg_series_fill(rg_series *series, size_t count, int64_t value) {
    if (count > series->capacity) {
        int64_t *values = reallocarray(series->values, 2 * count, sizeof *values);
        if (!values)
            return;
        series->values = values;
        series->capacity = 2 * count;
    }
    while (series->count < count)
        series->values[series->count++] = value;
}

static uint64_t next_expected(const rg_tally *tally) {
    return tally->delivered + tally->skipped;
}

uint32_t rg_meter_sent(rg_meter *meter, uint32_t bytes, int64_t now_ns) {
    if (meter->tally.sent == next_expected(&meter->tally))
        meter->waiting_since_ns = now_ns;
    meter->tally.sent_bytes += bytes;
    return (uint32_t)meter->tally.sent++;
}

rg_sim_fault rg_meter_delivered(rg_meter *meter, const rg_stamp *stamp, bool marked, int64_t now_ns) {
    rg_tally *tally = &meter->tally;
    if (stamp->sequence >= tally->sent || stamp->born_ns < 0 || stamp->born_ns > now_ns)
        return RG_SIM_CORRUPT;
    if (stamp->sequence < next_expected(tally))
        return RG_SIM_MISORDERED;
    tally->skipped += stamp->sequence - next_expected(tally);
    tally->delivered++;
    tally->delivered_bytes += stamp->bytes;
    tally->measured++;
    tally->measured_bytes += stamp->bytes;
    tally->marked += marked;

    if (now_ns - meter->waiting_since_ns > tally->longest_gap_ns)
        tally->longest_gap_ns = now_ns - meter->waiting_since_ns;
    meter->waiting_since_ns = now_ns;
    int64_t latency_ns = now_ns - stamp->born_ns;
    if (latency_ns > meter->worst_ns)
        meter->worst_ns = latency_ns;
    size_t bucket = (size_t)(log2((double)latency_ns + 1) * RG_METER_STEPS);
    meter->latencies[bucket < BUCKETS ? bucket : BUCKETS - 1]++;
    return RG_SIM_OK;
}

void rg_meter_restart(rg_meter *meter, int64_t now_ns) {
    meter->tally.measured = meter->tally.measured_bytes = 0;
    meter->tally.longest_gap_ns = meter->worst_ns = 0;
    meter->measuring_since_ns = meter->waiting_since_ns = now_ns;
    memset(meter->latencies, 0, sizeof meter->latencies);
}

int64_t rg_meter_latency(const rg_meter *meter, double share) {
    uint64_t total = 0, within = 0;
    for (size_t i = 0; i < BUCKETS; i++)
        total += meter->latencies[i];
    for (size_t i = 0; i < BUCKETS; i++) {
        within += meter->latencies[i];
        if (within && (double)within >= share * (double)total)
            return (int64_t)fmin(exp2((i + 1.0) / RG_METER_STEPS), (double)meter->worst_ns);
    }
    return -1;
}
