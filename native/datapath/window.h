/* The window of an end that was given none. It follows the traffic, as TCP's receive buffer does: some round
 * trips of the highest rate that was delivered lately, in either direction. So a far end has to send at a
 * rate before it may have the memory for it.
 */
#pragma once
#include "base/windowed_max.h"

typedef struct {
    bool follows; /* else it was given */
    uint64_t sent_bytes, received_bytes;
    int64_t measured_ns;
    rg_windowed_max wanted_bytes;
} rg_window;

/* Takes the totals that have been delivered, there and here. Returns the window. */
uint32_t rg_window_follow(rg_window *window, uint64_t sent_bytes, uint64_t received_bytes, int64_t rtt_ns,
                          int64_t now_ns);
