#include "datapath/link.h"

#include <math.h>
#include <stdlib.h>

#define SLACK_NS (1200 * US) /* a flight may be this late, besides the link's jitter */
#define FIRST_LOSS 0.03      /* until a link has shown itself clean, spare capacity insures it */
#define FIRST_LOSS_FRAMES 4
#define FLOODED_TARGETS 3
#define LONGEST_LOOP_NS (10 * SECOND)

enum { FIRST_FLIGHTS = 256, OVERDUE_FOR_DARK = 4, RECENT_DATAGRAMS = 48, STEADY_DATAGRAMS = 768 };

static rg_flight *flight_at(const rg_link *link, uint32_t sequence) {
    return &link->flights[sequence & (link->capacity - 1)];
}

static void aim(rg_link *link) {
    rg_pacer_aim(&link->pacer, rg_link_frame_bytes(link), link->delay.jitter_ns, link->loop_ns);
}

void rg_link_forget_loss(rg_link *link) {
    link->recent_loss = 0;
    link->steady_loss = FIRST_LOSS;
    link->lit_frames = FIRST_LOSS_FRAMES;
    link->pacer.policer = (rg_policer){0};
}

void rg_link_restart(rg_link *link, int64_t now_ns) {
    *link = (rg_link){
        .settings = link->settings,
        .statistics = link->statistics,
        .sizing.round = link->sizing.round,
        .flights = link->flights,
        .capacity = link->capacity,
        .unsettled = link->next,
        .unreported = link->next,
        .next = link->next,
        .dark_since_ns = now_ns,
        .opened_ns = now_ns,
    };
    rg_pacer_init(&link->pacer);
    rg_link_forget_loss(link);
}

void rg_link_apply_settings(rg_link *link, bool on_trust) {
    rg_pacer_set_ceiling(&link->pacer, link->settings.ceiling_bps / 8 / SECOND);
    rg_sizing_set_limit(&link->sizing, link->settings.datagram_bytes);
    if (on_trust) {
        link->sizing.bytes = link->sizing.limit;
        link->dark_since_ns = 0;
        link->has_been_lit = true;
    }
    aim(link);
}

void rg_link_free(rg_link *link) {
    free(link->flights);
}

static void pass_unreported(rg_link *link, rg_stretch *stretch) {
    const rg_flight *flight = flight_at(link, link->unreported++);
    link->unreported_bytes -= flight->wire_bytes;
    stretch->wire_bytes += flight->wire_bytes;
    stretch->datagrams++;
    stretch->idle |= flight->after_idle;
    stretch->gap |= flight->after_gap;
}

static uint32_t oldest_kept(const rg_link *link) {
    return before(link->unsettled, link->unreported) ? link->unsettled : link->unreported;
}

static bool has_room(const rg_link *link) {
    return link->next - oldest_kept(link) + RG_BURST_DATAGRAMS <= link->capacity;
}

bool rg_link_reserve(rg_link *link, uint32_t max_flights) {
    if (has_room(link))
        return true;
    uint32_t capacity = most(2 * link->capacity, FIRST_FLIGHTS);
    rg_flight *flights = capacity <= max_flights ? malloc(capacity * sizeof *flights) : NULL;
    if (!flights) {
        while (!has_room(link) && before(link->unreported, link->unsettled))
            pass_unreported(link, &link->forgotten);
        return has_room(link);
    }
    for (uint32_t sequence = oldest_kept(link); sequence != link->next; sequence++)
        flights[sequence & (capacity - 1)] = *flight_at(link, sequence);
    free(link->flights);
    link->flights = flights;
    link->capacity = capacity;
    return true;
}

rg_flight *rg_link_send(rg_link *link, uint32_t bytes, bool hasty, int64_t now_ns) {
    uint32_t wire_bytes = bytes + link->settings.framing_bytes;
    bool after_gap = link->pacer.empty_ns < now_ns;
    rg_pacer_send(&link->pacer, wire_bytes, now_ns);
    rg_flight *flight = flight_at(link, link->next++);
    *flight = (rg_flight){
        .sent_ns = now_ns,
        .wait_us = (link->pacer.empty_ns - now_ns) / US,
        .wire_bytes = wire_bytes,
        .hasty = hasty,
        .after_idle = link->idle,
        .after_gap = after_gap,
    };
    link->idle = false;
    link->unreported_bytes += wire_bytes;
    link->unsettled_bytes += wire_bytes;
    link->statistics->sent_datagrams++;
    link->statistics->sent_bytes += wire_bytes;
    return flight;
}

static void count_fade(rg_link_statistics *statistics, int64_t fade_ns) {
    unsigned bucket = 0;
    for (int64_t bound_ns = MS / 2; fade_ns > bound_ns && bucket < RG_FADE_BUCKETS - 1; bound_ns *= 4)
        bucket++;
    statistics->fades[bucket]++;
    statistics->faded_ns += fade_ns;
}

/* Spreads the bytes that arrived over the newly reported flights that were not written off. */
static void share_out(rg_link *link, uint32_t first, double arrived_payload_bytes) {
    first = before(first, link->unsettled) ? link->unsettled : first;
    double payload_bytes = 0;
    for (uint32_t sequence = first; before(sequence, link->unreported); sequence++)
        payload_bytes += flight_at(link, sequence)->wire_bytes - link->settings.framing_bytes;
    for (uint32_t sequence = first; before(sequence, link->unreported); sequence++)
        flight_at(link, sequence)->arrived = fmin(arrived_payload_bytes / payload_bytes, 1);
}

/* Weighs by bytes, so that it is the loss of full-size frames. Reordering makes single samples negative. */
static void take_loss(rg_link *link, const rg_progress *progress) {
    const rg_stretch *stretch = &progress->stretch;
    double loss = 1 - stretch->arrived_bytes / stretch->wire_bytes;
    double frames = (double)stretch->wire_bytes / rg_link_frame_bytes(link);
    if (!link->has_been_lit)
        link->history.until_ns = progress->sent_ns;
    else if (stretch->faded)
        rg_history_add_fade(&link->history, progress->sent_ns, loss);
    else
        rg_history_add(&link->history, progress->sent_ns, loss, pow(frames / stretch->datagrams, 2));
    link->statistics->lost_bytes += link->last.reordering
                                        ? clamp_real(link->steady_loss, 0, 1) * stretch->wire_bytes
                                        : fmax(loss, 0) * stretch->wire_bytes + 0.5;
    /* What a flooded buffer drops is the pacer's doing, and says nothing of the symbols to come. */
    if (stretch->faded || progress->queue_ns > FLOODED_TARGETS * link->pacer.target_ns)
        return;
    blend(&link->recent_loss, loss, frames / (frames + RECENT_DATAGRAMS));
    blend(&link->steady_loss, loss, frames / (frames + link->lit_frames));
    link->lit_frames = fmin(link->lit_frames + frames, STEADY_DATAGRAMS);
}

static void take_delay(rg_link *link, rg_progress *progress, const rg_horizon *horizon) {
    int64_t transit_ns = progress->arrival_ns - progress->sent_ns;
    bool first = !link->delay.known;
    progress->queue_ns = rg_delay_take_transit(&link->delay, transit_ns);
    int64_t loop_ns = clamp(link->delay.base_ns + horizon->back_ns, 0, LONGEST_LOOP_NS);
    link->loop_ns += (loop_ns - link->loop_ns) / (first ? 1 : 8);
    link->queue_ns += (progress->queue_ns - link->queue_ns) / 8;
}

static void take_sounding(rg_link *link, uint32_t newest, const rg_progress *progress) {
    rg_sounding *sounding = &link->sounding;
    rg_sounding_echo echo = {newest, progress->sent_ns + progress->queue_ns, progress->stretch.arrived_bytes};
    /* The pacer would take a train for a flood, and half believe its first guess. */
    if (sounding->sent_ns && !sounding->unsent)
        link->pacer.sample = (rg_rate_sample){0};
    if (rg_sounding_take(sounding, rg_link_as_sounded(link), echo))
        rg_pacer_guess(&link->pacer,
                       sounding->done ? sounding->rate : fmax(sounding->rate, link->pacer.rate));
}

void rg_link_take_report(rg_link *link, const rg_link_report *report, const rg_horizon *horizon,
                         int64_t now_ns) {
    uint32_t first = link->unreported;
    if (!report->heard || report->newest - first >= link->next - first)
        return;
    rg_progress progress = {.stretch = link->forgotten, .arrival_ns = report->arrival_ns};
    rg_stretch *stretch = &progress.stretch;
    link->forgotten = (rg_stretch){0};
    while (link->unreported != report->newest + 1)
        pass_unreported(link, stretch);
    progress.sent_ns = flight_at(link, report->newest)->sent_ns;
    progress.later_bytes = link->unreported_bytes;
    stretch->faded = link->dark_since_ns;

    double payload_bytes =
        fmax((double)stretch->wire_bytes - (double)stretch->datagrams * link->settings.framing_bytes, 1);
    double arrived_bytes = link->has_been_lit ? report->bytes - link->last.bytes : payload_bytes;
    arrived_bytes = fmin(arrived_bytes, payload_bytes + (double)report->reordering * link->sizing.bytes);
    stretch->arrived_bytes = stretch->wire_bytes * arrived_bytes / payload_bytes;
    share_out(link, first, arrived_bytes);
    take_delay(link, &progress, horizon);
    take_loss(link, &progress);
    rg_delay_take_echo(&link->delay, report, link->loop_ns);
    rg_sizing_take_echo(&link->sizing, report);

    take_sounding(link, report->newest, &progress);
    rg_pacer_take_progress(&link->pacer, &progress, now_ns);
    aim(link);

    /* A link that was only late has had no fade. */
    int64_t silence_ns = progress.sent_ns - link->dark_since_ns;
    if (link->dark_since_ns && link->has_been_lit && arrived_bytes < payload_bytes)
        count_fade(link->statistics, most(silence_ns * (1 - arrived_bytes / payload_bytes), 0));
    link->last = *report;
    link->progress_ns = now_ns;
    link->overdue = 0;
    link->dark_since_ns = 0;
    link->has_been_lit = true;
}

static bool is_overdue(const rg_link *link, const rg_flight *flight, bool reported, const rg_horizon *horizon,
                       int64_t now_ns, int64_t *deadline_ns) {
    if (!link->delay.known)
        return true;
    int64_t due_ns = flight->sent_ns + flight->wait_us * US + link->delay.base_ns;
    /* While others arrive, it is queued behind them. */
    if (!reported)
        due_ns = most(due_ns, link->last.arrival_ns + 2 * link->pacer.frame_ns);
    due_ns += SLACK_NS + 2 * link->pacer.noise_ns + link->loop_ns / 16;
    return due_ns < horizon->drained_ns ||
           has_come(due_ns + horizon->back_ns + horizon->patience_ns, now_ns, deadline_ns);
}

const rg_flight *rg_link_settle(rg_link *link, const rg_horizon *horizon, int64_t now_ns,
                                int64_t *deadline_ns) {
    if (link->unsettled == link->next)
        return NULL;
    const rg_flight *flight = flight_at(link, link->unsettled);
    bool reported = before(link->unsettled, link->unreported);
    bool passed = reported && link->unreported - link->unsettled > link->last.reordering;
    if (horizon && flight->hasty && !passed) {
        if (!is_overdue(link, flight, reported, horizon, now_ns, deadline_ns))
            return NULL;
        if (!reported && ++link->overdue == 1)
            link->silent_since_ns = flight_at(link, link->unreported)->sent_ns;
        if (link->overdue >= OVERDUE_FOR_DARK && !link->dark_since_ns) {
            link->dark_since_ns = link->silent_since_ns;
            link->pacer.trial = 0;
        }
    }
    link->unsettled++;
    link->unsettled_bytes -= flight->wire_bytes;
    return flight;
}

void rg_link_describe(const rg_link *link, rg_link_statistics *statistics, int64_t now_ns) {
    bool open = link->settings.role != RG_LINK_CLOSED;
    statistics->up = open && rg_link_is_up(link, now_ns);
    statistics->rate_measured = link->pacer.measured_ns;
    statistics->rate_bps = link->pacer.rate * 8 * SECOND;
    statistics->queue_ns = link->queue_ns;
    statistics->dark_ns = link->dark_since_ns ? most(now_ns - link->dark_since_ns, 1) : 0;
    statistics->datagram_bytes = link->sizing.stunted ? 0 : link->sizing.bytes;
    rg_history history = link->history;
    if (link->dark_since_ns)
        rg_history_add_fade(&history, now_ns, 1);
    statistics->loss = link->has_been_lit && !link->sizing.stunted ? rg_history_loss(&history) : 1;
}
