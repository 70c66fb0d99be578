#include "path/pmtu.h"

#include "base/token_bucket.h"

#define ROUND_NS (25 * MS)
#define DOUBTFUL_ROUND_NS (5 * MS)
#define LOADED_REST_BYTES 100e3       /* of traffic for each round, which costs a poll and its answer */
#define LONGEST_REST_NS (15 * SECOND) /* between rounds without load */
#define DOZING_REST_NS (120 * SECOND)
#define IDLE_RATE (0.01 * MBIT)
#define IDLE_BURST_NS (20 * SECOND)

enum { STRIKES = 3, QUIET_ROUNDS_PER_RETRY = 4, BUSY_ROUNDS_PER_RETRY = 64 };

void rg_pmtu_set_limit(rg_pmtu *pmtu, uint32_t limit) {
    if (limit == pmtu->limit)
        return;
    pmtu->limit = limit;
    pmtu->too_large = limit + 1;
    pmtu->bytes = clamp(pmtu->bytes, RG_BASE_DATAGRAM_BYTES, limit);
    pmtu->largest_sent = pmtu->candidate = pmtu->probe_count = 0;
    pmtu->tried_ns = 0;
}

void rg_pmtu_note_sent(rg_pmtu *pmtu, uint32_t bytes, bool is_symbol, int64_t now_ns) {
    if (bytes <= RG_BASE_DATAGRAM_BYTES / 2 || bytes > pmtu->bytes)
        return;
    if (bytes > pmtu->largest_sent) {
        pmtu->largest_sent = bytes;
        pmtu->tried_ns = now_ns;
    }
    pmtu->loaded |= is_symbol;
}

void rg_pmtu_take_echo(rg_pmtu *pmtu, const rg_link_report *report) {
    if (report->pmtu_round != pmtu->round)
        return;
    uint32_t passed = least(report->largest_bytes, pmtu->limit);
    pmtu->largest_echoed = most(pmtu->largest_echoed, passed);
    pmtu->bytes = most(pmtu->bytes, passed);
    pmtu->black_hole &= passed < RG_BASE_DATAGRAM_BYTES;
    if (pmtu->bytes >= pmtu->too_large)
        pmtu->too_large = pmtu->limit + 1;
}

static bool is_searching(const rg_pmtu *pmtu) {
    return pmtu->too_large > pmtu->bytes + 1 && !pmtu->black_hole;
}

static bool has_failed(const rg_pmtu *pmtu) {
    return pmtu->largest_echoed < pmtu->largest_sent;
}

static void judge(rg_pmtu *pmtu) {
    if (!pmtu->largest_echoed)
        return; /* a fade says nothing of sizes */
    if (!has_failed(pmtu) || pmtu->black_hole) {
        pmtu->strikes = 0;
        if (pmtu->candidate > pmtu->largest_echoed && pmtu->largest_echoed >= pmtu->bytes)
            pmtu->too_large = least(pmtu->too_large, pmtu->candidate);
    } else if (++pmtu->strikes == STRIKES) {
        pmtu->strikes = 0;
        pmtu->black_hole = pmtu->largest_echoed < RG_BASE_DATAGRAM_BYTES;
        pmtu->bytes = most(pmtu->largest_echoed, RG_BASE_DATAGRAM_BYTES);
        pmtu->too_large = pmtu->limit + 1;
    }
}

static void plan(rg_pmtu *pmtu, uint32_t bytes) {
    pmtu->probes[pmtu->probe_count++] = bytes;
}

static void begin_round(rg_pmtu *pmtu, bool rested, int64_t now_ns) {
    pmtu->round++;
    pmtu->tried_ns = now_ns;
    pmtu->loaded = false;
    pmtu->largest_sent = pmtu->candidate = pmtu->largest_echoed = pmtu->probe_count = 0;
    bool retry = pmtu->bytes < pmtu->limit && !pmtu->black_hole &&
                 pmtu->round % (rested ? QUIET_ROUNDS_PER_RETRY : BUSY_ROUNDS_PER_RETRY) == 0;
    if (is_searching(pmtu) || retry) {
        pmtu->candidate = (pmtu->bytes + pmtu->too_large + 1) / 2;
        if (pmtu->too_large > pmtu->limit && pmtu->candidate < pmtu->limit)
            plan(pmtu, pmtu->limit);
        plan(pmtu, pmtu->candidate);
    }
    /* Twice when in doubt, so that random loss is not taken for a limit. */
    for (unsigned i = 0; i < (pmtu->strikes ? 2 : rested || pmtu->candidate); i++) {
        plan(pmtu, pmtu->bytes);
        if (pmtu->strikes && pmtu->bytes > RG_BASE_DATAGRAM_BYTES)
            plan(pmtu, RG_BASE_DATAGRAM_BYTES);
    }
    plan(pmtu, 0); /* a bare report opens the round */
}

static bool is_in_doubt(const rg_pmtu *pmtu) {
    return pmtu->strikes || is_searching(pmtu) || (has_failed(pmtu) && !pmtu->black_hole);
}

static int64_t rest_ns(const rg_pmtu *pmtu, const rg_pmtu_pace *pace) {
    if (is_in_doubt(pmtu))
        return 0;
    int64_t loaded_ns = LOADED_REST_BYTES / pace->rate;
    if (pmtu->loaded)
        return most(loaded_ns - ROUND_NS, 0);
    int64_t settled_ns = pmtu->tried_ns - pmtu->doubted_ns;
    /* A faint beam or a policer also spares only small frames, and neither for long. */
    if (pmtu->black_hole)
        return least(settled_ns / 8, SECOND);
    return pace->dozing ? DOZING_REST_NS : most(clamp(settled_ns, SECOND, LONGEST_REST_NS), loaded_ns);
}

void rg_pmtu_advance(rg_pmtu *pmtu, const rg_pmtu_pace *pace, int64_t now_ns, int64_t *deadline_ns) {
    int64_t round_ns =
        (pmtu->strikes || pmtu->black_hole ? DOUBTFUL_ROUND_NS : ROUND_NS) + 2 * pace->min_rtt_ns;
    int64_t due_ns = pmtu->tried_ns + round_ns + rest_ns(pmtu, pace);
    if (pace->idle)
        due_ns = most(due_ns, pmtu->bucket_ns - IDLE_BURST_NS);
    if (pmtu->tried_ns && !has_come(due_ns, now_ns, deadline_ns))
        return;
    bool rested = !pmtu->loaded && !is_in_doubt(pmtu);
    if (is_in_doubt(pmtu) || !pmtu->doubted_ns)
        pmtu->doubted_ns = now_ns;
    judge(pmtu);
    begin_round(pmtu, rested || pmtu->black_hole, now_ns);
    for (unsigned i = 0; pace->idle && i < pmtu->probe_count; i++)
        spend(&pmtu->bucket_ns, pmtu->probes[i], IDLE_RATE, now_ns);
    *deadline_ns = least(*deadline_ns, now_ns + DOUBTFUL_ROUND_NS + 2 * pace->min_rtt_ns);
}
