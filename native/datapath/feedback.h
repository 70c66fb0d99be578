/* Takes the far end's reports, and plans and writes ours. */
#pragma once
#include "datapath/state.h"

void rg_feedback_restart(rg_datapath *datapath, int64_t now_ns);
/* A datagram on this link asks for a report. */
void rg_feedback_ask(rg_datapath *datapath, uint32_t link, unsigned ack_delay);
void rg_feedback_take(rg_datapath *datapath, uint32_t link, const rg_report *report, int64_t arrival_ns,
                      int64_t now_ns);
/* Acks, or declares lost, the link's sent packets that are passed or overdue, or else all of them. */
void rg_feedback_detect_losses(rg_datapath *datapath, uint32_t link, bool all, int64_t now_ns);
/* Whether there has been nothing to send for a while. */
bool rg_feedback_is_idle(const rg_datapath *datapath, int64_t now_ns);
/* Whether there has been too little traffic, in either direction, to pay for quick heartbeats. */
bool rg_feedback_is_dozing(const rg_datapath *datapath, int64_t now_ns);
/* A symbol has come or gone. */
void rg_feedback_note_traffic(rg_datapath *datapath, size_t bytes, int64_t now_ns);
/* As if there had just been much traffic. */
void rg_feedback_wake(rg_datapath *datapath, int64_t now_ns);

/* Chooses the ack delay, and marks the links that should carry a report now. */
void rg_feedback_plan(rg_datapath *datapath, int64_t now_ns);
unsigned rg_feedback_symbol_ack_delay(const rg_datapath *datapath, rg_lane lane, int64_t now_ns);
/* Whether a symbol is about to leave that a report could share a datagram with. */
bool rg_feedback_has_ride(const rg_datapath *datapath);
/* Writes a report for this link and returns its length. Unless it is a poll, it asks for `ack_delay`. */
size_t rg_feedback_write(rg_datapath *datapath, uint32_t link, bool rtt_probe, unsigned ack_delay,
                         uint8_t *out, int64_t drained_ns, int64_t now_ns);
void rg_feedback_note_sent(rg_datapath *datapath, uint32_t link, int64_t now_ns);
