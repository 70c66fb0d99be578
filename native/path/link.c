#include "path/link.h"

#include <math.h>
#include <stdlib.h>

#define SLACK_NS (1200 * US)          /* that a host may add to a packet's delay, and to its report */
#define OVERDUE_VARIATIONS 4          /* as in TCP's timeout (RFC 6298) */
#define LONGEST_STALL_NS (3 * SECOND) /* a handover or a blocked beam is over by then */

#define PAUSE_NS (2 * MS) /* a longer gap between two bursts is a pause */
#define FADED_SHARE 0.125 /* more loss than usual, in a report that ends a silence */

enum { FIRST_PACKETS = 256, OVERDUE_FOR_DARK = 4 };

static rg_sent_packet *packet_at(const rg_link *link, uint32_t sequence) {
    return &link->sent_packets[sequence & (link->capacity - 1)];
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
    rg_controller_init(&link->controller);
}

void rg_link_apply_settings(rg_link *link, bool on_trust) {
    rg_controller_set_ceiling(&link->controller, link->settings.ceiling_bps / 8 / SECOND);
    rg_pmtu_set_limit(&link->pmtu, link->settings.datagram_bytes);
    if (on_trust) {
        link->pmtu.bytes = link->pmtu.limit;
        link->dark_since_ns = 0;
        link->has_been_lit = true;
    }
    rg_pacer_aim(&link->controller, rg_link_frame_bytes(link), 1, 1);
}

void rg_link_free(rg_link *link) {
    free(link->sent_packets);
}

static bool is_poll(const rg_sent_packet *packet) {
    return packet->ack_delay && !packet->ends_symbol && packet->wire_bytes < RG_BASE_DATAGRAM_BYTES / 2;
}

static void pass_unacked(rg_link *link, rg_unreported *passed) {
    const rg_sent_packet *packet = packet_at(link, link->unacked++);
    link->unacked_bytes -= packet->wire_bytes;
    passed->wire_bytes += packet->wire_bytes;
    passed->sending_ns += passed->datagrams++ ? least(packet->sent_ns - passed->last_sent_ns, PAUSE_NS) : 0;
    passed->last_sent_ns = packet->sent_ns;
    passed->oversize |= packet->wire_bytes > rg_link_frame_bytes(link);
    passed->polls += is_poll(packet);
    passed->app_limited |= packet->after_app_limited;
    passed->ran_empty |= packet->into_empty;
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

rg_sent_packet *rg_link_send(rg_link *link, uint32_t bytes, unsigned ack_delay, int64_t now_ns) {
    uint32_t wire_bytes = bytes + link->settings.framing_bytes;
    bool into_empty = link->controller.pacer.empty_ns < now_ns;
    rg_pacer_send(&link->controller, wire_bytes, now_ns);
    rg_sent_packet *packet = packet_at(link, link->next++);
    *packet = (rg_sent_packet){
        .sent_ns = now_ns,
        .wait_us = (link->controller.pacer.empty_ns - now_ns) / US,
        .wire_bytes = wire_bytes,
        .ack_delay = ack_delay,
        .after_app_limited = link->app_limited,
        .into_empty = into_empty,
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

static void record_loss(rg_link *link, const rg_sample *sample, double weight) {
    double loss = rg_sample_loss(sample);
    if (!link->has_carried)
        link->history.until_ns = sample->sent_ns;
    else if (sample->after_silence)
        rg_loss_history_add_fade(&link->history, sample->sent_ns, loss);
    else
        rg_loss_history_add(&link->history, sample->sent_ns, loss, weight);
    link->statistics->arrived_bytes += sample->arrived_bytes + 0.5;
    /* Reordering makes single samples negative, so only their average is any use. */
    link->statistics->lost_bytes +=
        clamp_real(link->last.reordering ? link->controller.loss.steady : loss, 0, 1) * sample->wire_bytes +
        0.5;
}

static void take_train(rg_link *link, uint32_t newest, const rg_sample *sample) {
    rg_packet_train *train = &link->train;
    rg_controller *controller = &link->controller;
    rg_train_ack echo = {newest, sample->sent_ns + sample->queue_ns, sample->arrived_bytes};
    if (rg_packet_train_take(train, rg_link_for_train(link), echo))
        rg_controller_take_train(controller, train->done ? train->rate : fmax(train->rate, controller->rate),
                                 train->ended_ns, train->done);
}

static void end_silence(rg_link *link, const rg_sample *sample) {
    double loss = rg_sample_loss(sample);
    if (link->dark_since_ns && link->has_carried) {
        link->suspect_until_ns = sample->sent_ns + RG_FADE_MEMORY_NS;
        link->erases = loss > link->controller.loss.steady + FADED_SHARE;
        if (loss > 0)
            count_fade(link->statistics, most((sample->sent_ns - link->dark_since_ns) * loss, 0));
    }
    link->overdue = link->late_ns = 0;
    link->dark_since_ns = 0;
    link->has_been_lit = true;
}

static void take_progress(rg_link *link, const rg_link_report *report, int64_t back_ns, int64_t now_ns) {
    uint32_t first = link->unacked;
    rg_unreported passed = link->forgotten;
    link->forgotten = (rg_unreported){0};
    while (link->unacked != report->newest + 1)
        pass_unacked(link, &passed);

    double payload_bytes =
        fmax((double)passed.wire_bytes - (double)passed.datagrams * link->settings.framing_bytes, 1);
    double arrived_bytes = link->has_been_lit ? report->bytes - link->last.bytes : payload_bytes;
    arrived_bytes = fmin(arrived_bytes, payload_bytes + (double)report->reordering * link->pmtu.bytes);
    share_out(link, first, arrived_bytes);
    const rg_sent_packet *newest = packet_at(link, report->newest);
    rg_sample sample = {.wire_bytes = passed.wire_bytes,
                        .arrived_bytes = passed.wire_bytes * arrived_bytes / payload_bytes,
                        .frames = (double)passed.wire_bytes / rg_link_frame_bytes(link),
                        .app_limited = passed.app_limited,
                        .ran_empty = passed.ran_empty,
                        .after_silence = link->dark_since_ns,
                        .after_fade = link->dark_since_ns && passed.polls - is_poll(newest) > 1,
                        .span_ns = newest->sent_ns - link->reported_ns,
                        .sending_ns = passed.sending_ns,
                        .sent_ns = newest->sent_ns,
                        .arrival_ns = report->arrival_ns,
                        .predicted_ns = newest->wait_us * US};
    rg_controller *controller = &link->controller;
    rg_delay_take(&controller->delay, &sample, report, back_ns);
    /* A train floods the link on purpose, and a probe of its MTU may be too large. What they lose says
     * nothing of the link. */
    bool has_train = link->train.sent_ns || link->reported_ns < link->train.ended_ns + link->train.took_ns;
    take_train(link, report->newest, &sample);
    bool is_fair = !has_train && !passed.oversize;
    if (is_fair)
        rg_controller_take(controller, &sample, now_ns);
    rg_pacer_correct(controller, sample.sent_ns + sample.queue_ns, link->unacked_bytes, now_ns);
    rg_pmtu_take_echo(&link->pmtu, report);
    record_loss(link, &sample, is_fair * pow(sample.frames / passed.datagrams, 2));
    bool has_full_frame = link->has_been_lit && sample.arrived_bytes >= RG_BASE_DATAGRAM_BYTES;
    end_silence(link, &sample);
    link->has_carried |= has_full_frame;
    link->last = *report;
    link->reported_ns = sample.sent_ns;
    link->progress_ns = now_ns;
}

void rg_link_take_report(rg_link *link, const rg_link_report *report, const rg_horizon *horizon,
                         int64_t now_ns) {
    if (report->heard && report->newest - link->unacked < link->next - link->unacked)
        take_progress(link, report, horizon->back_ns, now_ns);
    else if (link->unacked == link->next ||
             now_ns - packet_at(link, link->unacked)->sent_ns < rg_link_min_rtt_ns(link) + RG_STALL_NS)
        link->progress_ns = now_ns;
}

bool rg_link_is_stalled(const rg_link *link, int64_t now_ns) {
    return link->dark_since_ns && link->has_been_lit && !link->erases && !link->pmtu.black_hole &&
           now_ns - link->dark_since_ns < LONGEST_STALL_NS;
}

static bool is_overdue(rg_link *link, const rg_sent_packet *packet, bool reported, const rg_horizon *horizon,
                       int64_t now_ns, int64_t *deadline_ns) {
    const rg_delay *delay = &link->controller.delay;
    if (!delay->known)
        return true;
    int64_t due_ns = packet->sent_ns + packet->wait_us * US + delay->base_ns;
    /* While others arrive, it is queued behind them. */
    if (!reported)
        due_ns = most(due_ns, link->last.arrival_ns + 2 * rg_controller_frame_ns(&link->controller));
    if (!reported)
        link->late_ns =
            most(link->late_ns, horizon->drained_ns - due_ns - SLACK_NS - (int64_t)delay->variation_ns);
    due_ns += SLACK_NS + (int64_t)(OVERDUE_VARIATIONS * delay->variation_ns) + delay->min_rtt_ns / 16;
    /* If it can send nothing else, repeating itself into a likely fade costs nothing, and uses the first
     * light. */
    bool waits = link->app_limited || rg_link_is_capped(link, 0);
    int64_t patience_ns = link->erases && waits ? RG_WAKE_NS : horizon->patience_ns;
    /* Once a report is missing, it is missing for all that it would have covered. */
    if (packet->ack_delay > RG_ACK_BRISK && !link->overdue)
        patience_ns = most(patience_ns, RG_STALL_NS + rg_longest_ack_delay_ns(packet->ack_delay));
    return due_ns < horizon->drained_ns ||
           has_come(due_ns + horizon->back_ns + patience_ns, now_ns, deadline_ns);
}

const rg_sent_packet *rg_link_next_acked_or_lost(rg_link *link, const rg_horizon *horizon, int64_t now_ns,
                                                 int64_t *deadline_ns) {
    if (link->first_in_flight == link->next)
        return NULL;
    const rg_sent_packet *packet = packet_at(link, link->first_in_flight);
    bool reported = before(link->first_in_flight, link->unacked);
    bool passed = reported && link->unacked - link->first_in_flight > link->last.reordering;
    if (horizon && packet->ack_delay && !passed) {
        if (rg_link_is_stalled(link, now_ns) ||
            !is_overdue(link, packet, reported, horizon, now_ns, deadline_ns))
            return NULL;
        if (!reported && ++link->overdue == 1)
            link->silent_since_ns = packet_at(link, link->unacked)->sent_ns;
        if (link->overdue >= OVERDUE_FOR_DARK && !link->dark_since_ns)
            link->dark_since_ns = link->silent_since_ns;
    }
    link->first_in_flight++;
    link->bytes_in_flight -= packet->wire_bytes;
    return packet;
}

void rg_link_describe(const rg_link *link, rg_link_statistics *statistics, int64_t now_ns) {
    bool open = link->settings.role != RG_LINK_CLOSED;
    statistics->up = open && rg_link_is_up(link, now_ns);
    statistics->rate_measured = link->controller.measured_ns;
    statistics->rate_bps = rg_controller_rate(&link->controller) * 8 * SECOND;
    statistics->policed_bps =
        link->controller.policer.confirmed * link->controller.policer.found_rate * 8 * SECOND;
    statistics->queue_ns = link->controller.delay.queue_ns;
    statistics->dark_ns = link->dark_since_ns ? most(now_ns - link->dark_since_ns, 1) : 0;
    statistics->datagram_bytes = link->pmtu.black_hole ? 0 : link->pmtu.bytes;
    rg_loss_history history = link->history;
    if (link->dark_since_ns)
        rg_loss_history_add_fade(&history, now_ns, 1);
    statistics->loss = link->has_been_lit && !link->pmtu.black_hole ? rg_loss_history_loss(&history) : 1;
}
