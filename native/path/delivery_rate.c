#include "path/delivery_rate.h"

bool rg_rate_interval_add(rg_rate_interval *interval, const rg_sample *sample, int64_t enough_ns,
                          rg_rate_sample *result) {
    interval->wire_bytes += sample->wire_bytes;
    interval->arrived_bytes += sample->arrived_bytes;
    interval->queue_sum_ns += sample->queue_ns;
    interval->samples++;
    interval->app_limited |= sample->app_limited;
    interval->ran_empty |= sample->ran_empty;
    interval->after_silence |= sample->after_silence;
    int64_t span_ns = sample->arrival_ns - interval->arrival_ns;
    bool begun = interval->sent_ns;
    if (begun && span_ns < enough_ns)
        return false;
    if (begun)
        *result = (rg_rate_sample){
            .rate = interval->wire_bytes / span_ns,
            .lower_bound = interval->wire_bytes / most(span_ns, sample->sent_ns - interval->sent_ns),
            .wire_bytes = interval->wire_bytes,
            .arrived_share = interval->arrived_bytes / interval->wire_bytes,
            .span_ns = span_ns,
            .queue_ns = interval->queue_sum_ns / interval->samples,
            .app_limited = interval->app_limited,
            .ran_empty = interval->ran_empty,
            .after_silence = interval->after_silence,
        };
    *interval = (rg_rate_interval){.sent_ns = sample->sent_ns,
                                   .arrival_ns = sample->arrival_ns,
                                   .queue_sum_ns = sample->queue_ns,
                                   .samples = 1};
    return begun;
}
