/* Finds the largest datagram that a link passes, without ICMP, and notices when that shrinks.
 *
 * Time is cut into rounds, and the far end echoes the largest datagram that it got in each. A round tries
 * sizes with padded reports; under load the symbols themselves are the probe. A size that passes is used at
 * once. One that fails for several rounds, while smaller ones pass, gives way to the largest that did.
 */
#pragma once
#include "wire/report.h"

enum { RG_PMTU_PROBES = 7 };

typedef struct {
    uint32_t bytes, limit;
    uint32_t too_large; /* the search is over when this is bytes + 1 */
    bool black_hole;    /* small datagrams pass, but not RG_BASE_DATAGRAM_BYTES */
    int64_t doubted_ns; /* when a round last left a doubt */
    uint32_t strikes;
    int64_t bucket_ns; /* for probes while the tunnel is idle */
    uint8_t round;
    bool loaded;                                      /* large symbols were sent in this round */
    int64_t tried_ns;                                 /* when its largest size was first sent */
    uint32_t largest_sent, candidate, largest_echoed; /* in this round */
    uint32_t probes[RG_PMTU_PROBES], probe_count;     /* still to be sent, the last first */
} rg_pmtu;

/* What decides how soon one round follows another. */
typedef struct {
    bool idle;   /* the tunnel has nothing to send */
    bool dozing; /* it has carried next to nothing for some seconds */
    double rate;
    int64_t min_rtt_ns; /* from a probe to its echo */
} rg_pmtu_pace;

void rg_pmtu_set_limit(rg_pmtu *pmtu, uint32_t limit);
/* Ends the round if its time is up, and plans the next. */
void rg_pmtu_advance(rg_pmtu *pmtu, const rg_pmtu_pace *pace, int64_t now_ns, int64_t *deadline_ns);
void rg_pmtu_note_sent(rg_pmtu *pmtu, uint32_t bytes, bool is_symbol, int64_t now_ns);
void rg_pmtu_take_echo(rg_pmtu *pmtu, const rg_link_report *report);
