/* When a link takes its next datagram: the controller's target for the queue, its pacing and its cap. */
#pragma once
#include "path/controller.h"

/* Sets the target and the burst. `share` is the link's part of the capacity of all `lit_links`. */
void rg_pacer_aim(rg_controller *controller, uint32_t frame_bytes, unsigned lit_links, double share);
/* How long a datagram that is sent now would wait, for the link or for its pacing. */
int64_t rg_pacer_backlog_ns(const rg_controller *controller, int64_t now_ns);
/* Whether a queue stands. While none does, the rate may be far too low, and is no reason to hold back. */
bool rg_pacer_is_busy(const rg_controller *controller, int64_t now_ns);
/* When there is room for a burst, and whether there still is some. */
int64_t rg_pacer_ready_ns(const rg_controller *controller);
bool rg_pacer_has_room(const rg_controller *controller, int64_t now_ns);
/* The cap on bytes in flight, when reports may take `ack_delay_ns`. */
double rg_pacer_cap_bytes(const rg_controller *controller, int64_t ack_delay_ns);
void rg_pacer_send(rg_controller *controller, uint32_t wire_bytes, int64_t now_ns);
/* A report shows that at `since_ns`, by our clock, the link's queue still had these bytes to serve. */
void rg_pacer_correct(rg_controller *controller, int64_t since_ns, uint64_t bytes, int64_t now_ns);
/* For how long the sender may be away. With a backlog, that is only what the pacer lets go at once. */
int64_t rg_pacer_away_ns(const rg_pacer *pacer, bool app_limited);
