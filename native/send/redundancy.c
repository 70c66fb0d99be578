#include "send/redundancy.h"

#include <math.h>

/* Margins, in standard deviations of the number of symbols that will arrive. */
#define THRIFTY_MARGIN -0.75     /* when another round is quick, sending too few costs less than too many */
#define WIDE_MARGIN 3.0          /* fails about one block in a thousand */
#define SPARE_MARGIN 1.5         /* spares most blocks a second round, in which they leave the cache */
#define LONG_BLOCK_SYMBOLS 64    /* at 10% loss, that margin is then 6% or less */
#define SLOW_ROUND_NS (60 * MS)  /* from here on, a round of repair is worth the wide margin */
#define SPARE_ROUND_NS (15 * MS) /* likewise, when the margin displaces nothing */

#define LEAST_OWN_CHANCE 0.5   /* at most two symbols are sent for each that is missing */
#define STUCK_TRIES 4          /* for each symbol; after that, no link counts on another */
#define LEAST_GAIN_NS (2 * MS) /* within the noise of hosts and bursts, so not worth a symbol */

/* A symbol that is too large for the link goes in fragments, and needs them all. */
static double chance_on(const rg_link *link, const rg_shape *shape, double loss) {
    uint32_t room = link->pmtu.bytes - RG_SYMBOL_OVERHEAD_BYTES;
    double chance = 1 - clamp_real(loss, 0, 1);
    return room >= shape->symbol_bytes ? chance : pow(chance, ceil((double)shape->symbol_bytes / room));
}

static double chance_in(const rg_scheduler *scheduler, const rg_outlook *view, uint32_t number,
                        const rg_shape *shape, double margin) {
    const rg_link *link = &scheduler->links[number];
    const rg_loss *loss = &link->controller.loss;
    /* A margin must not vanish after a few lucky datagrams. */
    double expected = margin > 0             ? loss->steady
                      : number == view->link ? fmin(loss->recent, loss->steady)
                                             : loss->recent;
    /* A link is an optimist about itself. Were it not, it would spend a fade on one block, and the first
     * light would bring nothing new. */
    return fmax(chance_on(link, shape, expected), number == view->link ? LEAST_OWN_CHANCE : 0);
}

/* A count is only the least that could do, and an estimate may run out. So each round is bolder. */
static double symbols_missing(const rg_out_block *block) {
    const rg_shape *shape = &block->shape;
    if (shape->k == 1)
        return 1;
    bool coded = block->sent > shape->k || !rg_shape_is_source(shape, 0);
    double boldness = block->missing < 2 ? fmin((1u << least(block->rounds, 12)) / 2, shape->k / 4.0) : 0;
    return fmax(block->missing, 1) + boldness + (coded ? rg_code_overhead(shape->code, shape->k) : 0);
}

static uint32_t symbols_to_send(const rg_scheduler *scheduler, const rg_outlook *view,
                                const rg_out_block *block, uint8_t counted, double margin) {
    double need = symbols_missing(block), variance = 0;
    for (unsigned link = 0; link < RG_MAX_LINKS; link++) {
        if (!block->flying[link] || !(rg_has(counted, link) || link == view->link))
            continue;
        double chance = chance_in(scheduler, view, link, &block->shape, margin);
        need -= block->flying[link] * chance;
        variance += block->flying[link] * chance * (1 - chance);
    }
    /* A margin buys nothing if its symbol takes longer than the round of repair that it is likely to save.
     * It holds up what waits behind it as well. */
    double displaced_bytes =
        view->lane == RG_LANE_EXPRESS
            ? 0
            : fmin(rg_queues_bytes(&scheduler->queues, view->lane), RG_FIRST_FLIGHT_BYTES / 2);
    const rg_link *own = &scheduler->links[view->link];
    if (variance * rg_link_min_rtt_ns(own) * own->controller.rate <
        block->shape.symbol_bytes + displaced_bytes)
        margin = fmin(margin, 0);
    double deviation = sqrt(variance);
    need += margin * deviation;
    /* Rare losses have a longer tail than the normal curve (the Cornish-Fisher term). */
    if (margin > 1)
        need += (margin * margin - 1) / 6 * fmin(1, 4 * deviation);
    if (need < 0.5 || block->flying[view->link] > UINT16_MAX / 2)
        return !rg_block_flying(block);
    return ceil(fmin(need - 0.499, UINT16_MAX / 2));
}

/* The links whose symbols for this block are worth waiting for. What waits here, and the blocks before this
 * one, keep the links busy meanwhile. After that they would run dry, since TCP sends no more until it is
 * delivered. */
static uint8_t timely_links(const rg_scheduler *scheduler, const rg_outlook *view,
                            const rg_out_block *block) {
    const rg_path_set *paths = &scheduler->paths;
    double busy_bytes =
        scheduler->queues.bulk_bytes + block->offset - scheduler->outbox.lanes[view->lane].offset;
    double patience_ns = view->eager ? 0 : busy_bytes / paths->drain.capacity;
    uint8_t set = 0;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++) {
        const rg_link *link = &scheduler->links[i];
        double gain_ns = block->due_ns[i] - view->now_ns - paths->arrival_ns[view->link];
        bool late = gain_ns > patience_ns + LEAST_GAIN_NS + WIDE_MARGIN * link->controller.delay.variation_ns;
        set |= !(late || (view->eager && (link->overdue || link->late_ns))) << i;
    }
    return set & paths->lit;
}

/* ACKs are many, and each makes up for those before it. So they are copied only on a link that could beat the
 * first: one that is within its variation, or within a round of repair if it loses. */
static bool is_worth_a_copy(const rg_scheduler *scheduler, uint32_t link) {
    const rg_path_set *paths = &scheduler->paths;
    const rg_link *first = &scheduler->links[paths->first_choice];
    double risk_ns =
        2 * first->controller.delay.variation_ns +
        (rg_link_is_clean(first) ? 0 : rg_link_min_rtt_ns(first) + rg_ack_delay_ns[RG_ACK_AFTER_LOSS]);
    return paths->arrival_ns[link] - paths->arrival_ns[paths->first_choice] + LEAST_GAIN_NS < risk_ns;
}

static double margin_for(const rg_path_set *paths, int64_t slow_round_ns) {
    return THRIFTY_MARGIN +
           (WIDE_MARGIN - THRIFTY_MARGIN) * fmin((double)paths->quickest_rtt_ns / slow_round_ns, 1);
}

/* Thrift gains nothing on a link with room to spare, and a long block's margin is a small part of it. */
static double bulk_margin(const rg_scheduler *scheduler, const rg_outlook *view, const rg_out_block *block) {
    double margin = margin_for(&scheduler->paths, view->eager ? SPARE_ROUND_NS : SLOW_ROUND_NS);
    if (block->shape.k < LONG_BLOCK_SYMBOLS)
        return margin;
    const rg_controller *controller = &scheduler->links[view->link].controller;
    double work_ns = rg_pacer_backlog_ns(controller, view->now_ns) +
                     scheduler->queues.bulk_bytes / scheduler->paths.drain.capacity;
    bool has_room = work_ns < controller->pacer.target_ns / 2;
    return has_room ? fmax(margin, SPARE_MARGIN) : margin;
}

/* Each express link carries the whole block by itself. Two are margin enough, if the second comes in time. */
static bool express_wants_more(const rg_scheduler *scheduler, const rg_outlook *view,
                               const rg_out_block *block) {
    const rg_path_set *paths = &scheduler->paths;
    /* Any other packet is worth insuring against a loss or a fade, once the first link has shown one. Beside
     * bulk traffic, that costs next to nothing anyway. */
    bool is_reliable = rg_link_is_reliable(&scheduler->links[paths->first_choice], view->now_ns);
    if ((block->only_acks || (is_reliable && !scheduler->loaded)) && !is_worth_a_copy(scheduler, view->link))
        return false;
    uint8_t others = paths->express & paths->lit & ~(1 << view->link);
    bool alone = !is_reliable && view->link == paths->first_choice &&
                 !(others && is_worth_a_copy(scheduler, __builtin_ctz(others)));
    return symbols_to_send(scheduler, view, block, 0, alone ? margin_for(paths, SPARE_ROUND_NS) : 0);
}

/* TCP has no deadline. Time is bought for it only where much is at stake: on a link that fades, that loses
 * enough to cost it time, or that is far behind the quickest. */
static bool pays_for_tcp(const rg_scheduler *scheduler, int64_t now_ns) {
    RG_EACH_LINK(i, scheduler->paths.carriers) {
        const rg_link *link = &scheduler->links[i];
        int64_t rtt_ns = rg_link_min_rtt_ns(link);
        if ((link->erases && now_ns < link->suspect_until_ns) || link->dark_since_ns ||
            rg_loss_history_loss(&link->history) * most(rtt_ns, SLOW_ROUND_NS) > RG_WAKE_NS ||
            rtt_ns > 2 * scheduler->paths.quickest_rtt_ns)
            return true;
    }
    return false;
}

void rg_need(rg_scheduler *scheduler, const rg_outlook *view, rg_task *task) {
    const rg_path_set *paths = &scheduler->paths;
    const rg_out_block *block = task->block;
    /* A faint link passes small frames, looks fine by them, and would try a small block for ever. */
    uint8_t counted = block->sent >= STUCK_TRIES * (block->shape.k + 1) ? 0 : paths->lit;
    task->count = symbols_to_send(scheduler, view, block, counted, fmin(margin_for(paths, SLOW_ROUND_NS), 0));
    task->ahead_of_need = !task->count;
    if (task->count || rg_has(rg_overflow_spare(&paths->overflow, view->lane), view->link) ||
        !rg_budget_can_pay(&scheduler->budgets[view->lane], block->only_acks) ||
        (block->only_tcp && !pays_for_tcp(scheduler, view->now_ns)))
        return;
    /* One at a time, since each has to be paid for. */
    task->count =
        view->lane == RG_LANE_EXPRESS
            ? express_wants_more(scheduler, view, block)
            : symbols_to_send(scheduler, view, block, counted & timely_links(scheduler, view, block),
                              bulk_margin(scheduler, view, block)) > 0;
}
