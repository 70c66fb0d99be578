#include "path/link.h"

#include <math.h>
#include <stdlib.h>

#define SLACK_NS (1200 * US) /* a sent packet may be this late, besides the link's jitter */
#define FIRST_LOSS 0.03      /* until a link has shown itself clean, spare capacity insures it */
#define FIRST_LOSS_FRAMES 4
#define FLOODED_TARGETS 3
#define LONGEST_RTT_NS (10 * SECOND)

enum { FIRST_PACKETS = 256, OVERDUE_FOR_DARK = 4, RECENT_DATAGRAMS = 48, STEADY_DATAGRAMS = 768 };

static rg_sent_packet *packet_at(const rg_link *link, uint32_t sequence) {
    return &link->sent_packets[sequence & (link->capacity - 1)];
}

static void aim(rg_link *link) {
    rg_pacer_aim(&link->pacer, rg_link_frame_bytes(link), link->delay.jitter_ns, link->min_rtt_ns);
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
        .pmtu.round = link->pmtu.round,
        .sent_packets = link->sent_packets,
        .capacity = link->capacity,
        .first_in_flight = link->next,
        .unacked = link->next,
        .next = link->next,
        .dark_since_ns = now_ns,
        .opened_ns = now_ns,
    };
    rg_pacer_init(&link->pacer);
    rg_link_forget_loss(link);
}

void rg_link_apply_settings(rg_link *link, bool on_trust) {
    rg_pacer_set_ceiling(&link->pacer, link->settings.ceiling_bps / 8 / SECOND);
    rg_pmtu_set_limit(&link->pmtu, link->settings.datagram_bytes);
    if (on_trust) {
        link->pmtu.bytes = link->pmtu.limit;
        link->dark_since_ns = 0;
        link->has_been_lit = true;
    }
    aim(link);
}

void rg_link_free(rg_link *link) {
    free(link->sent_packets);
}

static void pass_unacked(rg_link *link, rg_rate_sample *rate_sample) {
    const rg_sent_packet *packet = packet_at(link, link->unacked++);
    link->unacked_bytes -= packet->wire_bytes;
    rate_sample->wire_bytes += packet->wire_bytes;
    rate_sample->datagrams++;
    rate_sample->app_limited |= packet->after_app_limited;
    rate_sample->gap |= packet->after_gap;
}

static uint32_t oldest_kept(const rg_link *link) {
    return before(link->first_in_flight, link->unacked) ? link->first_in_flight : link->unacked;
}

static bool has_room(const rg_link *link) {
    return link->next - oldest_kept(link) + RG_BURST_DATAGRAMS <= link->capacity;
}

bool rg_link_reserve(rg_link *link, uint32_t max_packets) {
    if (has_room(link))
        return true;
    uint32_t capacity = most(2 * link->capacity, FIRST_PACKETS);
    rg_sent_packet *sent_packets = capacity <= max_packets ? malloc(capacity * sizeof *sent_packets) : NULL;
    if (!sent_packets) {
        while (!has_room(link) && before(link->unacked, link->first_in_flight))
            pass_unacked(link, &link->forgotten);
        return has_room(link);
    }
    for (uint32_t sequence = oldest_kept(link); sequence != link->next; sequence++)
        sent_packets[sequence & (capacity - 1)] = *packet_at(link, sequence);
    free(link->sent_packets);
    link->sent_packets = sent_packets;
    link->capacity = capacity;
    return true;
}

rg_sent_packet *rg_link_send(rg_link *link, uint32_t bytes, bool ack_eliciting, int64_t now_ns) {
    uint32_t wire_bytes = bytes + link->settings.framing_bytes;
    bool after_gap = link->pacer.empty_ns < now_ns;
    rg_pacer_send(&link->pacer, wire_bytes, now_ns);
    rg_sent_packet *packet = packet_at(link, link->next++);
    *packet = (rg_sent_packet){
        .sent_ns = now_ns,
        .wait_us = (link->pacer.empty_ns - now_ns) / US,
        .wire_bytes = wire_bytes,
        .ack_eliciting = ack_eliciting,
        .after_app_limited = link->app_limited,
        .after_gap = after_gap,
    };
    link->app_limited = false;
    link->unacked_bytes += wire_bytes;
    link->bytes_in_flight += wire_bytes;
    link->statistics->sent_datagrams++;
    link->statistics->sent_bytes += wire_bytes;
    return packet;
}

static void count_fade(rg_link_statistics *statistics, int64_t fade_ns) {
    unsigned bucket = 0;
    for (int64_t bound_ns = MS / 2; fade_ns > bound_ns && bucket < RG_FADE_BUCKETS - 1; bound_ns *= 4)
        bucket++;
    statistics->fades[bucket]++;
    statistics->faded_ns += fade_ns;
}

/* Spreads the bytes that arrived over the newly reported sent packets that were not declared lost. */
static void share_out(rg_link *link, uint32_t first, double arrived_payload_bytes) {
    first = before(first, link->first_in_flight) ? link->first_in_flight : first;
    double payload_bytes = 0;
    for (uint32_t sequence = first; before(sequence, link->unacked); sequence++)
        payload_bytes += packet_at(link, sequence)->wire_bytes - link->settings.framing_bytes;
    for (uint32_t sequence = first; before(sequence, link->unacked); sequence++)
        packet_at(link, sequence)->arrived = fmin(arrived_payload_bytes / payload_bytes, 1);
}

/* Weighs by bytes, so that it is the loss of full-size frames. Reordering makes single samples negative. */
static void take_loss(rg_link *link, const rg_progress *progress) {
    const rg_rate_sample *rate_sample = &progress->rate_sample;
    double loss = 1 - rate_sample->arrived_bytes / rate_sample->wire_bytes;
    double frames = (double)rate_sample->wire_bytes / rg_link_frame_bytes(link);
    if (!link->has_been_lit)
        link->history.until_ns = progress->sent_ns;
    else if (rate_sample->faded)
        rg_loss_history_add_fade(&link->history, progress->sent_ns, loss);
    else
        rg_loss_history_add(&link->history, progress->sent_ns, loss, pow(frames / rate_sample->datagrams, 2));
    link->statistics->lost_bytes += link->last.reordering
                                        ? clamp_real(link->steady_loss, 0, 1) * rate_sample->wire_bytes
                                        : fmax(loss, 0) * rate_sample->wire_bytes + 0.5;
    /* What a flooded buffer drops is the pacer's doing, and says nothing of the symbols to come. */
    if (rate_sample->faded || progress->queue_ns > FLOODED_TARGETS * link->pacer.target_ns)
        return;
    blend(&link->recent_loss, loss, frames / (frames + RECENT_DATAGRAMS));
    blend(&link->steady_loss, loss, frames / (frames + link->lit_frames));
    link->lit_frames = fmin(link->lit_frames + frames, STEADY_DATAGRAMS);
}

static void take_delay(rg_link *link, rg_progress *progress, const rg_horizon *horizon) {
    int64_t transit_ns = progress->arrival_ns - progress->sent_ns;
    bool first = !link->delay.known;
    progress->queue_ns = rg_delay_take_transit(&link->delay, transit_ns);
    int64_t min_rtt_ns = clamp(link->delay.base_ns + horizon->back_ns, 0, LONGEST_RTT_NS);
    link->min_rtt_ns += (min_rtt_ns - link->min_rtt_ns) / (first ? 1 : 8);
    link->queue_ns += (progress->queue_ns - link->queue_ns) / 8;
}

static void take_train(rg_link *link, uint32_t newest, const rg_progress *progress) {
    rg_packet_train *train = &link->train;
    rg_train_ack echo = {newest, progress->sent_ns + progress->queue_ns, progress->rate_sample.arrived_bytes};
    /* The pacer would take a train for a flood, and half believe its first guess. */
    if (train->sent_ns && !train->unsent)
        link->pacer.sample = (rg_sample_window){0};
    if (rg_packet_train_take(train, rg_link_for_train(link), echo))
        rg_pacer_guess(&link->pacer, train->done ? train->rate : fmax(train->rate, link->pacer.rate));
}

void rg_link_take_report(rg_link *link, const rg_link_report *report, const rg_horizon *horizon,
                         int64_t now_ns) {
    uint32_t first = link->unacked;
    if (!report->heard || report->newest - first >= link->next - first)
        return;
    rg_progress progress = {.rate_sample = link->forgotten, .arrival_ns = report->arrival_ns};
    rg_rate_sample *rate_sample = &progress.rate_sample;
    link->forgotten = (rg_rate_sample){0};
    while (link->unacked != report->newest + 1)
        pass_unacked(link, rate_sample);
    progress.sent_ns = packet_at(link, report->newest)->sent_ns;
    progress.later_bytes = link->unacked_bytes;
    rate_sample->faded = link->dark_since_ns;

    double payload_bytes = fmax(
        (double)rate_sample->wire_bytes - (double)rate_sample->datagrams * link->settings.framing_bytes, 1);
    double arrived_bytes = link->has_been_lit ? report->bytes - link->last.bytes : payload_bytes;
    arrived_bytes = fmin(arrived_bytes, payload_bytes + (double)report->reordering * link->pmtu.bytes);
    rate_sample->arrived_bytes = rate_sample->wire_bytes * arrived_bytes / payload_bytes;
    share_out(link, first, arrived_bytes);
    take_delay(link, &progress, horizon);
    take_loss(link, &progress);
    rg_delay_take_echo(&link->delay, report, link->min_rtt_ns);
    rg_pmtu_take_echo(&link->pmtu, report);

    take_train(link, report->newest, &progress);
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

static bool is_overdue(const rg_link *link, const rg_sent_packet *packet, bool reported,
                       const rg_horizon *horizon, int64_t now_ns, int64_t *deadline_ns) {
    if (!link->delay.known)
        return true;
    int64_t due_ns = packet->sent_ns + packet->wait_us * US + link->delay.base_ns;
    /* While others arrive, it is queued behind them. */
    if (!reported)
        due_ns = most(due_ns, link->last.arrival_ns + 2 * link->pacer.frame_ns);
    due_ns += SLACK_NS + 2 * link->pacer.noise_ns + link->min_rtt_ns / 16;
    return due_ns < horizon->drained_ns ||
           has_come(due_ns + horizon->back_ns + horizon->patience_ns, now_ns, deadline_ns);
}

const rg_sent_packet *rg_link_next_acked_or_lost(rg_link *link, const rg_horizon *horizon, int64_t now_ns,
                                                 int64_t *deadline_ns) {
    if (link->first_in_flight == link->next)
        return NULL;
    const rg_sent_packet *packet = packet_at(link, link->first_in_flight);
    bool reported = before(link->first_in_flight, link->unacked);
    bool passed = reported && link->unacked - link->first_in_flight > link->last.reordering;
    if (horizon && packet->ack_eliciting && !passed) {
        if (!is_overdue(link, packet, reported, horizon, now_ns, deadline_ns))
            return NULL;
        if (!reported && ++link->overdue == 1)
            link->silent_since_ns = packet_at(link, link->unacked)->sent_ns;
        if (link->overdue >= OVERDUE_FOR_DARK && !link->dark_since_ns) {
            link->dark_since_ns = link->silent_since_ns;
            link->pacer.probe_gain = 0;
        }
    }
    link->first_in_flight++;
    link->bytes_in_flight -= packet->wire_bytes;
    return packet;
}

void rg_link_describe(const rg_link *link, rg_link_statistics *statistics, int64_t now_ns) {
    bool open = link->settings.role != RG_LINK_CLOSED;
    statistics->up = open && rg_link_is_up(link, now_ns);
    statistics->rate_measured = link->pacer.measured_ns;
    statistics->rate_bps = link->pacer.rate * 8 * SECOND;
    statistics->queue_ns = link->queue_ns;
    statistics->dark_ns = link->dark_since_ns ? most(now_ns - link->dark_since_ns, 1) : 0;
    statistics->datagram_bytes = link->pmtu.black_hole ? 0 : link->pmtu.bytes;
    rg_loss_history history = link->history;
    if (link->dark_since_ns)
        rg_loss_history_add_fade(&history, now_ns, 1);
    statistics->loss = link->has_been_lit && !link->pmtu.black_hole ? rg_loss_history_loss(&history) : 1;
}
