#include "datapath/sizing.h"

#define ROUND_NS (25 * MS)
#define DOUBTFUL_ROUND_NS (5 * MS)
#define REST_NS_PER_BYTE MS     /* between rounds on a quiet link: 8 kbit/s for each size that is tried */
#define LOADED_REST_BYTES 100e3 /* of traffic for each round, which costs a poll and its answer */
#define LONGEST_LOADED_REST_NS (800 * MS)
#define IDLE_RATE (0.01 * MBIT)
#define IDLE_BURST_NS (20 * SECOND)

enum { STRIKES = 3, QUIET_ROUNDS_PER_RETRY = 4, BUSY_ROUNDS_PER_RETRY = 64 };

void rg_sizing_set_limit(rg_sizing *sizing, uint32_t limit) {
    if (limit == sizing->limit)
        return;
    sizing->limit = limit;
    sizing->too_large = limit + 1;
    sizing->bytes = clamp(sizing->bytes, RG_BASE_DATAGRAM_BYTES, limit);
    sizing->largest_sent = sizing->candidate = sizing->probe_count = 0;
    sizing->tried_ns = 0;
}

void rg_sizing_note_sent(rg_sizing *sizing, uint32_t bytes, bool is_symbol, int64_t now_ns) {
    if (bytes <= RG_BASE_DATAGRAM_BYTES / 2 || bytes > sizing->bytes)
        return;
    if (bytes > sizing->largest_sent) {
        sizing->largest_sent = bytes;
        sizing->tried_ns = now_ns;
    }
    sizing->loaded |= is_symbol;
}

void rg_sizing_take_echo(rg_sizing *sizing, const rg_link_report *report) {
    if (report->sizing_round != sizing->round)
        return;
    uint32_t passed = least(report->largest_bytes, sizing->limit);
    sizing->largest_echoed = most(sizing->largest_echoed, passed);
    sizing->bytes = most(sizing->bytes, passed);
    sizing->stunted &= passed < RG_BASE_DATAGRAM_BYTES;
    if (sizing->bytes >= sizing->too_large)
        sizing->too_large = sizing->limit + 1;
}

static bool is_searching(const rg_sizing *sizing) {
    return sizing->too_large > sizing->bytes + 1 && !sizing->stunted;
}

static bool has_failed(const rg_sizing *sizing) {
    return sizing->largest_echoed < sizing->largest_sent;
}

static void judge(rg_sizing *sizing, int64_t now_ns) {
    if (!sizing->largest_echoed)
        return; /* a fade says nothing of sizes */
    if (!has_failed(sizing) || sizing->stunted) {
        sizing->strikes = 0;
        if (sizing->candidate > sizing->largest_echoed && sizing->largest_echoed >= sizing->bytes)
            sizing->too_large = least(sizing->too_large, sizing->candidate);
    } else if (++sizing->strikes == STRIKES) {
        sizing->strikes = 0;
        sizing->stunted_ns = now_ns;
        sizing->stunted = sizing->largest_echoed < RG_BASE_DATAGRAM_BYTES;
        sizing->bytes = most(sizing->largest_echoed, RG_BASE_DATAGRAM_BYTES);
        sizing->too_large = sizing->limit + 1;
    }
}

static void plan(rg_sizing *sizing, uint32_t bytes) {
    sizing->probes[sizing->probe_count++] = bytes;
}

static void begin_round(rg_sizing *sizing, bool rested, int64_t now_ns) {
    sizing->round++;
    sizing->tried_ns = now_ns;
    sizing->loaded = false;
    sizing->largest_sent = sizing->candidate = sizing->largest_echoed = sizing->probe_count = 0;
    bool retry = sizing->bytes < sizing->limit && !sizing->stunted &&
                 sizing->round % (rested ? QUIET_ROUNDS_PER_RETRY : BUSY_ROUNDS_PER_RETRY) == 0;
    if (is_searching(sizing) || retry) {
        sizing->candidate = (sizing->bytes + sizing->too_large + 1) / 2;
        if (sizing->too_large > sizing->limit && sizing->candidate < sizing->limit)
            plan(sizing, sizing->limit);
        plan(sizing, sizing->candidate);
    }
    /* Twice when in doubt, so that random loss is not taken for a limit. */
    for (unsigned i = 0; i < (sizing->strikes ? 2 : rested || sizing->candidate); i++) {
        plan(sizing, sizing->bytes);
        if (sizing->strikes && sizing->bytes > RG_BASE_DATAGRAM_BYTES)
            plan(sizing, RG_BASE_DATAGRAM_BYTES);
    }
    plan(sizing, 0); /* a bare report opens the round */
}

static bool is_unsettled(const rg_sizing *sizing) {
    return sizing->strikes || is_searching(sizing) || (has_failed(sizing) && !sizing->stunted);
}

static int64_t rest_ns(const rg_sizing *sizing, double rate) {
    if (is_unsettled(sizing))
        return 0;
    if (sizing->loaded)
        return clamp(LOADED_REST_BYTES / rate - ROUND_NS, 0, LONGEST_LOADED_REST_NS);
    int64_t quiet_ns = sizing->bytes * REST_NS_PER_BYTE;
    /* A faint beam or a policer also spares only small frames, and neither for long. */
    return sizing->stunted ? least(quiet_ns, (sizing->tried_ns - sizing->stunted_ns) / 8) : quiet_ns;
}

void rg_sizing_advance(rg_sizing *sizing, const rg_sizing_pace *pace, int64_t now_ns, int64_t *deadline_ns) {
    int64_t round_ns =
        (sizing->strikes || sizing->stunted ? DOUBTFUL_ROUND_NS : ROUND_NS) + 2 * pace->loop_ns;
    int64_t due_ns = sizing->tried_ns + round_ns + rest_ns(sizing, pace->rate);
    if (pace->idle)
        due_ns = most(due_ns, sizing->allowance_ns - IDLE_BURST_NS);
    if (sizing->tried_ns && !has_come(due_ns, now_ns, deadline_ns))
        return;
    bool rested = !sizing->loaded && !is_unsettled(sizing);
    judge(sizing, now_ns);
    begin_round(sizing, rested || sizing->stunted, now_ns);
    for (unsigned i = 0; pace->idle && i < sizing->probe_count; i++)
        spend(&sizing->allowance_ns, sizing->probes[i], IDLE_RATE, now_ns);
    *deadline_ns = least(*deadline_ns, now_ns + DOUBTFUL_ROUND_NS + 2 * pace->loop_ns);
}
