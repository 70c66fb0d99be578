/* The sending half of a TCP-like flow: CUBIC's window (RFC 9438), in super-packets sized by the rate. */
#pragma once
#include "sim/packet.h"

typedef struct {
    double window, threshold, most; /* in bytes */
    double peak, reno;              /* the window at the last loss, and what Reno would have now */
    int64_t epoch_ns, rtt_ns, least_rtt_ns;
    int64_t round_began_ns, round_rtt_ns; /* in slow start: the least of this round's samples */
    int round_samples;
    int64_t timeout_ns;       /* when what is in flight counts as lost */
    int backoff;              /* timeouts in a row */
    uint32_t sent, confirmed; /* offsets, which wrap */
    uint16_t signals;
} rg_cubic;

void rg_cubic_init(rg_cubic *cubic, uint32_t most_bytes);
/* The size of the packet to send now, which then counts as sent; 0 to wait for a reply or timeout_ns. */
uint32_t rg_cubic_send(rg_cubic *cubic, uint32_t least_bytes, uint32_t most_bytes, int64_t now_ns);
void rg_cubic_acknowledge(rg_cubic *cubic, const rg_stamp *reply, int64_t now_ns);
