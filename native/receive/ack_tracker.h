/* What this end has heard on one of the far end's links: the stuff of reports, and a symbol in fragments. */
#pragma once
#include "wire/report.h"
#include "wire/symbol.h"

typedef struct {
    rg_link_report report;
    int64_t reordered_ns; /* when a datagram last came about as late as the report says */
    rg_fragment assembly; /* its `bytes` are those gathered so far */
    uint8_t assembled[RG_MAX_SYMBOL_BYTES];
} rg_ack_tracker;

/* Counts an authentic datagram. Returns whether it is the newest of its link. */
bool rg_ack_tracker_count(rg_ack_tracker *ack_tracker, uint32_t sequence, size_t bytes, int64_t arrival_ns,
                          rg_link_statistics *statistics);
/* Notes what a report of `bytes` says about the link that it came on. */
void rg_ack_tracker_take_probe(rg_ack_tracker *ack_tracker, const rg_report *report, size_t bytes,
                               int64_t arrival_ns);
/* The whole symbol, if this fragment is one or completes one; else NULL. Fragments must come in order. */
const rg_fragment *rg_ack_tracker_assemble(rg_ack_tracker *ack_tracker, const rg_fragment *fragment);
