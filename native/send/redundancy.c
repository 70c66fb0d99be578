#include "send/redundancy.h"

#include <math.h>

/* Margins, in standard deviations of the number of symbols that will arrive. */
#define THRIFTY_MARGIN -0.75 /* when another round is quick, sending too few costs less than too many */
#define SPARE_MARGIN 2.5
#define FAR_MARGIN 1.25 /* where another round would hold up the lane for long */
#define WIDEST_MARGIN 3.0

#define CHEAP_MARGIN_SHARE 0.03
#define FAR_RTT_NS (40 * MS)
#define LEAST_OWN_CHANCE 0.5
#define LOSS_WORTH_A_MARGIN 0.002
#define SMALL_BLOCK_SYMBOLS 8
#define STUCK_TRIES 4 /* for each symbol; after that, no link counts on another */

static double chance_on(const rg_scheduler *scheduler, uint32_t link, double loss) {
    uint32_t room = scheduler->links[link].pmtu.bytes - RG_SYMBOL_OVERHEAD_BYTES;
    double chance = 1 - clamp_real(loss, 0, 1);
    return room >= scheduler->paths.symbol_bytes
               ? chance
               : pow(chance, ceil((double)scheduler->paths.symbol_bytes / room));
}

/* Thrift goes by the latest loss. A margin must not vanish after a few lucky datagrams. */
static double loss_to_expect(const rg_link *link, double margin) {
    if (margin <= 0)
        return link->recent_loss;
    return link->min_rtt_ns > FAR_RTT_NS ? link->steady_loss : fmax(link->recent_loss, link->steady_loss);
}

static double farness_of(const rg_link *link) {
    return fmin((double)link->min_rtt_ns / FAR_RTT_NS, 1);
}

static double spare_margin(const rg_link *link) {
    return SPARE_MARGIN + FAR_MARGIN * farness_of(link);
}

static rg_outlook outlook(const rg_scheduler *scheduler, uint32_t link, rg_scan scan, double margin,
                          uint8_t counted) {
    return (rg_outlook){.link = link,
                        .scan = scan,
                        .counted = counted | 1 << link,
                        .margin = scheduler->settings->max_overhead ? margin : fmin(margin, 0),
                        .farness = farness_of(&scheduler->links[link])};
}

rg_outlook rg_bulk_outlook(const rg_scheduler *scheduler, uint32_t link) {
    const rg_path_set *paths = &scheduler->paths;
    double margin = THRIFTY_MARGIN + (FAR_MARGIN - THRIFTY_MARGIN) * farness_of(&scheduler->links[link]);
    uint8_t counted = paths->lit & (paths->paying | ~rg_path_set_laggards(paths, link));
    return outlook(scheduler, link, RG_SCAN_BULK, margin, counted);
}

rg_outlook rg_margin_outlook(const rg_scheduler *scheduler, uint32_t link) {
    uint8_t counted = scheduler->paths.lit & ~rg_path_set_laggards(&scheduler->paths, link);
    return outlook(scheduler, link, RG_SCAN_MARGIN, spare_margin(&scheduler->links[link]), counted);
}

rg_outlook rg_express_outlook(const rg_scheduler *scheduler, uint32_t link, bool alone) {
    return outlook(scheduler, link, RG_SCAN_EXPRESS, alone ? spare_margin(&scheduler->links[link]) : 0, 0);
}

static double chance_in(const rg_scheduler *scheduler, const rg_outlook *view, uint32_t number) {
    const rg_link *link = &scheduler->links[number];
    if (number != view->link)
        return chance_on(scheduler, number, loss_to_expect(link, view->margin));
    /* A link is an optimist about itself. Were it not, it would spend a fade on one block, and the first
     * light would bring nothing new. */
    double loss =
        view->margin > 0 ? loss_to_expect(link, view->margin) : fmin(link->recent_loss, link->steady_loss);
    return fmax(chance_on(scheduler, number, loss), LEAST_OWN_CHANCE);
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

/* Where the deviation is small beside the block, a far link's margin can be wider at little cost. */
static double margin_symbols(const rg_outlook *view, uint32_t k, double deviation) {
    double usual = view->margin * deviation, wide = fmin(WIDEST_MARGIN * deviation, CHEAP_MARGIN_SHARE * k);
    return view->margin > 0 && wide > usual ? usual + view->farness * (wide - usual) : usual;
}

uint32_t rg_need(rg_scheduler *scheduler, rg_lane lane, uint32_t number, const rg_outlook *view) {
    const rg_out_block *block = rg_outbox_block(&scheduler->outbox, lane, number);
    double need = symbols_missing(block), variance = 0;
    /* A faint link passes small frames, looks fine by them, and would try a small block for ever. */
    bool stuck = block->shape.k <= SMALL_BLOCK_SYMBOLS && block->sent >= STUCK_TRIES * block->shape.k;
    uint8_t counted = stuck ? 1 << view->link : view->counted;
    for (unsigned link = 0; link < RG_MAX_LINKS; link++) {
        if (!block->flying[link] || !rg_has(counted, link))
            continue;
        double chance = chance_in(scheduler, view, link), arriving = block->flying[link] * chance;
        need -= arriving;
        variance += arriving * (1 - chance);
    }
    double deviation = sqrt(variance);
    need += margin_symbols(view, block->shape.k, deviation);
    /* Rare losses have a longer tail than the normal curve (the Cornish-Fisher term). */
    if (view->margin >= SPARE_MARGIN && variance > LOSS_WORTH_A_MARGIN)
        need += (view->margin * view->margin - 1) / 6 * fmin(1, 4 * deviation);
    if (need < 0.5 || block->flying[view->link] > UINT16_MAX / 2)
        return !rg_block_flying(block);
    return ceil(fmin(need - 0.499, UINT16_MAX / 2));
}

/* Where another round is quick, it is in proportion to the loss. */
double rg_need_margin_share(const rg_scheduler *scheduler) {
    const rg_path_set *paths = &scheduler->paths;
    double share = rg_path_set_laggards(paths, paths->order[0]) & paths->paying ? 1 : 0;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++) {
        double loss = rg_has(paths->paying, i) ? loss_to_expect(&scheduler->links[i], SPARE_MARGIN) : 0;
        if (loss > LOSS_WORTH_A_MARGIN)
            share = fmax(share, loss / 3 + pow((double)scheduler->links[i].min_rtt_ns / FAR_RTT_NS, 2));
    }
    return scheduler->mode->coded ? fmin(share, scheduler->settings->max_overhead) : 0;
}
