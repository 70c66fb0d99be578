#include "receive/ack_tracker.h"

#include <string.h>

#define REORDERING_MEMORY_NS SECOND

bool rg_ack_tracker_count(rg_ack_tracker *ack_tracker, uint32_t sequence, size_t bytes, int64_t arrival_ns,
                          rg_link_statistics *statistics) {
    rg_link_report *report = &ack_tracker->report;
    report->bytes += bytes;
    report->largest_bytes = most(report->largest_bytes, bytes);
    if (report->heard && !before(report->newest, sequence)) {
        uint32_t lateness = least(report->newest - sequence + 1, UINT16_MAX);
        if (lateness > report->reordering / 2)
            ack_tracker->reordered_ns = arrival_ns;
        report->reordering = most(report->reordering, lateness);
        statistics->missed_datagrams -= statistics->missed_datagrams > 0;
        return false;
    }
    if (arrival_ns - ack_tracker->reordered_ns > REORDERING_MEMORY_NS) {
        report->reordering /= 2;
        ack_tracker->reordered_ns = arrival_ns;
    }
    statistics->missed_datagrams += report->heard ? sequence - report->newest - 1 : 0;
    report->heard = true;
    report->newest = sequence;
    report->arrival_ns = arrival_ns;
    return true;
}

void rg_ack_tracker_take_probe(rg_ack_tracker *ack_tracker, const rg_report *report, size_t bytes,
                               int64_t arrival_ns) {
    rg_link_report *heard = &ack_tracker->report;
    if (report->rtt_probe) {
        heard->rtt_probes++;
        heard->rtt_probe_transit_ns = arrival_ns - report->clock_ns;
    }
    /* A straggler from the round before must not start that round again. */
    if (report->pmtu_round != heard->pmtu_round && (uint8_t)(report->pmtu_round + 1) != heard->pmtu_round) {
        heard->pmtu_round = report->pmtu_round;
        heard->largest_bytes = bytes;
    }
}

static bool continues(const rg_fragment *assembly, const rg_fragment *part) {
    return part->offset == assembly->bytes && part->lane == assembly->lane &&
           part->block == assembly->block && part->esi == assembly->esi;
}

const rg_fragment *rg_ack_tracker_assemble(rg_ack_tracker *ack_tracker, const rg_fragment *fragment) {
    if (fragment->bytes == rg_shape_sent_bytes(&fragment->shape, fragment->esi))
        return fragment;
    rg_fragment *assembly = &ack_tracker->assembly;
    if (!fragment->offset)
        *assembly = *fragment;
    else if (continues(assembly, fragment))
        assembly->bytes += fragment->bytes;
    else
        return NULL;
    memcpy(ack_tracker->assembled + fragment->offset, fragment->data, fragment->bytes);
    assembly->data = ack_tracker->assembled;
    return assembly->bytes == rg_shape_sent_bytes(&assembly->shape, assembly->esi) ? assembly : NULL;
}
