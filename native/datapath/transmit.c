/* Fills a burst for one link: an RTT probe, probes of rate and size, symbols, a control message, a report. */
#include <string.h>

#include "datapath/feedback.h"
#include "datapath/transmit.h"

#define DRAIN_MARGIN_NS (200 * US) /* an RTT probe waits this long after the queue should be empty */
#define LONGEST_HUSH_NS (50 * MS)  /* well short of what the far end takes for darkness */
#define QUIET_RTT_PROBE_NS (50 * MS)
#define STALL_NS (8 * MS)   /* data may be unanswered for this long beyond its round trip */
#define BACKLOG_NS (3 * MS) /* queued for this long, packets could use another link */
#define BANDWIDTH_PROBE_NS (300 * MS)
#define SLIGHT_BANDWIDTH_PROBE_INTERVAL_NS (10 * SECOND)
#define BANDWIDTH_PROBE_INTERVAL_NS (3600 * SECOND)

/* A link remembers a sent packet for each so many bytes of the window. */
enum { BYTES_PER_PACKET = 256, LEAST_PACKETS = 4096 };

typedef struct {
    rg_datapath *datapath;
    rg_burst *burst;
    rg_link *link;
    rg_link_duties *duties;
    uint32_t number; /* of the link */
    size_t bytes;    /* in the burst */
    int64_t drained_ns, now_ns;
} packer;

static uint8_t *next_message(const packer *out) {
    return out->burst->bytes + out->bytes + RG_OUTER_BYTES;
}

/* Leaves room for a control message and a report. */
static bool fits(const packer *out, uint32_t datagrams, size_t bytes) {
    return out->burst->count + datagrams + 2 <= RG_BURST_DATAGRAMS &&
           out->bytes + bytes + 2 * RG_BASE_DATAGRAM_BYTES <= RG_BURST_BYTES;
}

/* Seals the message that was written at next_message. */
static rg_sent_packet *seal(packer *out, size_t message_bytes) {
    uint8_t lead = *next_message(out);
    uint32_t bytes = message_bytes + RG_SEAL_BYTES;
    bool is_symbol = rg_lead_kind(lead) <= RG_KIND_FRAGMENT;
    rg_keyring_seal(&out->datapath->keyring, out->number, out->link->next, out->burst->bytes + out->bytes,
                    message_bytes);
    out->burst->lengths[out->burst->count++] = bytes;
    out->bytes += bytes;
    rg_pmtu_note_sent(&out->link->pmtu, bytes, is_symbol, out->now_ns);
    rg_sent_packet *packet =
        rg_link_send(out->link, bytes, rg_lead_ack_delay(lead) != RG_ACK_NONE, out->now_ns);
    out->link->statistics->feedback_bytes += is_symbol ? 0 : packet->wire_bytes;
    return packet;
}

static void put_report(packer *out, bool rtt_probe, uint32_t padded_bytes) {
    uint8_t *message = next_message(out);
    size_t bytes =
        rg_feedback_write(out->datapath, out->number, rtt_probe, message, out->drained_ns, out->now_ns);
    size_t padding = most((int64_t)padded_bytes - RG_SEAL_BYTES - (int64_t)bytes, 0);
    memset(message + bytes, 0, padding);
    seal(out, bytes + padding);
}

/* When the link will have run empty, if nothing more is sent. */
static int64_t quiet_ns(const rg_link *link) {
    return link->pacer.empty_ns + DRAIN_MARGIN_NS + link->pacer.noise_ns / 2;
}

static void plan_rtt_probe(packer *out) {
    rg_link_duties *duties = out->duties;
    const rg_link *link = out->link;
    int64_t since_ns = out->now_ns - duties->last_rtt_probe_ns;
    bool due = since_ns > rg_delay_rtt_probe_interval_ns(&link->delay, link->min_rtt_ns);
    bool free_ride = duties->wanted && quiet_ns(link) <= out->now_ns && since_ns > QUIET_RTT_PROBE_NS;
    if (!duties->rtt_probe_at_ns && (free_ride || (due && rg_link_is_lit(link)))) {
        duties->rtt_probe_at_ns = most(quiet_ns(link), out->now_ns);
        duties->paused_bytes = link->statistics->sent_bytes;
    }
    /* Reports and express symbols can fill a slow link alone. Their queue must not be taken for its delay. */
    if (duties->rtt_probe_at_ns && duties->rtt_probe_at_ns <= out->now_ns && !duties->hushed &&
        link->statistics->sent_bytes - duties->paused_bytes > link->pacer.rate * DRAIN_MARGIN_NS) {
        duties->hushed = true;
        duties->rtt_probe_at_ns = least(quiet_ns(link) + rg_pacer_backlog_ns(&link->pacer, out->now_ns) / 4,
                                        out->now_ns + LONGEST_HUSH_NS);
    }
}

/* Returns false while the link is being left to run empty. */
static bool put_rtt_probe(packer *out) {
    rg_link_duties *duties = out->duties;
    plan_rtt_probe(out);
    if (!duties->rtt_probe_at_ns)
        return true;
    if (!has_come(duties->rtt_probe_at_ns, out->now_ns, &out->datapath->deadline_ns))
        return false;
    duties->rtt_probe_at_ns = 0;
    duties->hushed = false;
    duties->last_rtt_probe_ns = out->now_ns;
    put_report(out, true, 0);
    return true;
}

static void put_pmtu_probes(packer *out) {
    rg_link *link = out->link;
    rg_pmtu *pmtu = &link->pmtu;
    if (link->dark_since_ns)
        return;
    /* A round polls rather than wait for a slow echo, which would double the gap when an MTU shrinks. Only
     * at the slowest ack delay would the polls cost more than the reports. */
    bool leisurely = pmtu->loaded && out->datapath->scheduler.ack_delay == RG_ACK_LEISURELY;
    unsigned ack_delay = leisurely ? RG_ACK_LEISURELY : RG_ACK_BRISK;
    int64_t answer_ns =
        link->min_rtt_ns + link->queue_ns + 4 * link->pacer.frame_ns + rg_ack_delay_ns[ack_delay];
    rg_pmtu_pace pace = {.idle = rg_feedback_is_idle(out->datapath, out->now_ns),
                         .rate = link->pacer.rate,
                         .min_rtt_ns = answer_ns};
    uint32_t former_bytes = pmtu->bytes;
    rg_pmtu_advance(pmtu, &pace, out->now_ns, &out->datapath->deadline_ns);
    if (pmtu->bytes < former_bytes)
        rg_link_forget_loss(link);
    while (pmtu->probe_count && fits(out, 1, RG_MAX_DATAGRAM_BYTES)) {
        uint32_t bytes = pmtu->probes[--pmtu->probe_count];
        out->duties->polling = true;
        put_report(out, false, bytes);
    }
}

static bool put_symbol(packer *out, const rg_task *task) {
    rg_scheduler *scheduler = &out->datapath->scheduler;
    rg_out_block *block = task->block;
    uint32_t room = out->link->pmtu.bytes - RG_SYMBOL_OVERHEAD_BYTES;
    uint32_t fragment_room = room - (RG_FRAGMENT_HEADER_BYTES - RG_SYMBOL_HEADER_BYTES);
    uint32_t most_fragments =
        block->shape.symbol_bytes <= room ? 1 : block->shape.symbol_bytes / fragment_room + 1;
    if (!fits(out, most_fragments,
              block->shape.symbol_bytes + most_fragments * (RG_SEAL_BYTES + RG_FRAGMENT_HEADER_BYTES)))
        return false;

    bool is_repair = block->sent >= block->shape.k;
    uint32_t esi = rg_scheduler_take(scheduler, out->number, task, out->now_ns);
    uint32_t bytes = rg_shape_sent_bytes(&block->shape, esi);
    /* A whole symbol is made where it will be sealed. */
    uint8_t whole[RG_MAX_SYMBOL_BYTES],
        *symbol = bytes <= room ? next_message(out) + RG_SYMBOL_HEADER_BYTES : whole;
    if (!rg_outbox_symbol(&scheduler->outbox, block, esi, symbol)) {
        rg_outbox_land(&scheduler->outbox, task->lane, task->number, out->number, 0);
        return false;
    }
    /* Sparse traffic needs no quick reports, and is not worth their cost. */
    unsigned ack_delay = scheduler->ack_delay;
    if (task->lane == RG_LANE_EXPRESS && ack_delay > RG_ACK_AT_ONCE)
        ack_delay = most(ack_delay, RG_ACK_BRISK);

    uint32_t parts = bytes <= room ? 1 : (bytes + fragment_room - 1) / fragment_room;
    rg_fragment fragment = {.lane = task->lane, .block = task->number, .esi = esi, .shape = block->shape};
    for (; fragment.offset < bytes; fragment.offset += fragment.bytes) {
        fragment.bytes = least((bytes + parts - 1) / parts, bytes - fragment.offset);
        uint8_t *message = next_message(out), *data = rg_fragment_write_header(&fragment, ack_delay, message);
        if (parts > 1)
            memcpy(data, whole + fragment.offset, fragment.bytes);
        rg_sent_packet *packet = seal(out, data + fragment.bytes - message);
        packet->ends_symbol = fragment.offset + fragment.bytes == bytes;
        packet->lane = task->lane;
        packet->block = task->number;
        out->link->statistics->repair_bytes += is_repair ? packet->wire_bytes : 0;
    }
    *(is_repair ? &out->link->statistics->repair_symbols : &out->link->statistics->source_symbols) += 1;

    rg_reporting *reporting = &out->datapath->reporting;
    reporting->last_symbol_ns = out->now_ns;
    reporting->awaited_ns = reporting->awaited_ns ? reporting->awaited_ns : out->now_ns;
    return true;
}

static void put_express(packer *out) {
    rg_task task;
    while (out->datapath->scheduler.mode->next(&out->datapath->scheduler, out->number, RG_LANE_EXPRESS, &task,
                                               out->now_ns, &out->datapath->deadline_ns))
        for (uint32_t i = 0; i < task.count; i++)
            if (!put_symbol(out, &task))
                return;
}

/* What a stalled far host has not read waits in its socket, where no fair queue can get at it. */
static bool is_answered(const rg_link *link, const rg_scheduler *scheduler) {
    int64_t allowed_ns = link->min_rtt_ns * 5 / 4 + 2 * link->pacer.target_ns + STALL_NS;
    return scheduler->ack_delay == RG_ACK_NONE ||
           link->bytes_in_flight < link->pacer.rate * (1 + link->pacer.probe_gain) *
                                       (allowed_ns + rg_ack_delay_ns[scheduler->ack_delay]);
}

static bool has_room(const packer *out) {
    return rg_pacer_backlog_ns(&out->link->pacer, out->now_ns) < out->link->pacer.target_ns;
}

/* A link that gets no load is filled with padding for a moment, to learn what it could carry: once in a long
 * while, and sooner if the others are short of capacity and it is new or may no longer be slight. */
static bool wants_bandwidth_probe(packer *out) {
    const rg_scheduler *scheduler = &out->datapath->scheduler;
    const rg_link *link = out->link;
    rg_link_duties *duties = out->duties;
    int64_t now_ns = out->now_ns, known_ns = most(duties->bandwidth_probe_began_ns, link->pacer.measured_ns);
    if (scheduler->ack_delay <= RG_ACK_AT_ONCE || !rg_link_is_lit(link) ||
        link->settings.role == RG_LINK_DRAINED)
        return false;
    const rg_path_set *paths = &scheduler->paths;
    bool backlog = scheduler->queues.bulk_bytes > paths->capacity * BACKLOG_NS;
    bool needed = backlog && rg_has(paths->carriers & ~paths->paying, out->number);
    bool in_doubt = !known_ns || (rg_has(paths->slight, out->number) &&
                                  now_ns - known_ns > SLIGHT_BANDWIDTH_PROBE_INTERVAL_NS);
    if ((needed && in_doubt) || now_ns - most(known_ns, link->opened_ns) > BANDWIDTH_PROBE_INTERVAL_NS) {
        duties->bandwidth_probe_began_ns = now_ns;
        duties->bandwidth_probe_ends_ns = now_ns + BANDWIDTH_PROBE_NS + 12 * link->min_rtt_ns;
    }
    /* The first measurement comes from an overshoot, and takes a moment to settle. */
    if (link->pacer.measured_ns > duties->bandwidth_probe_began_ns)
        duties->bandwidth_probe_ends_ns =
            least(duties->bandwidth_probe_ends_ns,
                  link->pacer.measured_ns + BANDWIDTH_PROBE_NS / 4 + 3 * link->min_rtt_ns);
    return now_ns < duties->bandwidth_probe_ends_ns;
}

static void put_padding(packer *out, unsigned ack_delay) {
    size_t bytes = out->link->pmtu.bytes - RG_SEAL_BYTES;
    memset(next_message(out), 0, bytes);
    *next_message(out) = rg_lead_byte(RG_KIND_CONTROL, ack_delay) | RG_CONTROL_PADDING;
    seal(out, bytes);
}

static void put_train(packer *out) {
    const rg_scheduler *scheduler = &out->datapath->scheduler;
    rg_link *link = out->link;
    if (!scheduler->paths.has_far_link || !rg_has(scheduler->paths.lit, out->number) ||
        (!link->train.unsent && (rg_link_has_rate(link) || rg_pacer_is_busy(&link->pacer, out->now_ns))))
        return;
    while (fits(out, 1, link->pmtu.bytes) &&
           rg_packet_train_send(&link->train, rg_link_for_train(link), link->next, out->now_ns)) {
        put_padding(out, RG_ACK_QUICK);
        link->app_limited = true;
    }
}

static void put_bulk(packer *out) {
    rg_scheduler *scheduler = &out->datapath->scheduler;
    int64_t *deadline_ns = &out->datapath->deadline_ns;
    bool probing = wants_bandwidth_probe(out);
    if (!probing && !(rg_scheduler_has_work(scheduler) && rg_has(scheduler->paths.paying, out->number))) {
        out->link->app_limited |= has_room(out);
        return;
    }
    if (!has_come(rg_pacer_ready_ns(&out->link->pacer), out->now_ns, deadline_ns) ||
        !is_answered(out->link, scheduler))
        return;
    rg_task task;
    while (has_room(out) &&
           scheduler->mode->next(scheduler, out->number, RG_LANE_BULK, &task, out->now_ns, deadline_ns)) {
        out->duties->last_bulk_ns = out->now_ns;
        for (uint32_t i = 0; i < task.count && has_room(out); i++)
            if (!put_symbol(out, &task))
                return;
    }
    while (probing && has_room(out) && fits(out, 1, out->link->pmtu.bytes))
        put_padding(out, scheduler->ack_delay);
    out->link->app_limited |= !probing && has_room(out);
}

static void put_bypassed(packer *out) {
    rg_datapath *datapath = out->datapath;
    if (!rg_bypass_next_bytes(&datapath->bypass) ||
        !rg_has(datapath->scheduler.paths.carriers, out->number) ||
        !has_come(rg_pacer_ready_ns(&out->link->pacer), out->now_ns, &datapath->deadline_ns))
        return;
    for (uint32_t bytes; has_room(out) && (bytes = rg_bypass_next_bytes(&datapath->bypass)) &&
                         fits(out, 1, bytes + RG_SEAL_BYTES);) {
        rg_bypass_take(&datapath->bypass, next_message(out));
        bool is_source = rg_bypass_is_source(next_message(out), bytes);
        seal(out, bytes);
        *(is_source ? &out->link->statistics->source_symbols : &out->link->statistics->repair_symbols) += 1;
    }
}

static void put_control(packer *out) {
    rg_control *control = &out->datapath->outgoing_control;
    const rg_path_set *paths = &out->datapath->scheduler.paths;
    bool is_best = paths->lit ? rg_has(paths->lit, out->number) : rg_link_is_lit(out->link);
    if (!control->bytes || !is_best)
        return;
    uint8_t *message = next_message(out);
    message[0] = rg_lead_byte(RG_KIND_CONTROL, RG_ACK_NONE) | RG_CONTROL_MESSAGE;
    memcpy(message + 1, control->data, control->bytes);
    seal(out, 1 + control->bytes);
    control->bytes = 0;
}

bool rg_transmit(rg_datapath *datapath, uint32_t link, rg_burst *burst, int64_t drained_ns, int64_t now_ns) {
    packer out = {
        .datapath = datapath,
        .burst = burst,
        .link = &datapath->scheduler.links[link],
        .duties = &datapath->reporting.links[link],
        .number = link,
        .drained_ns = drained_ns,
        .now_ns = now_ns,
    };
    burst->link = link;
    if (!rg_keyring_can_seal(&datapath->keyring, link) ||
        !rg_link_reserve(out.link, most(datapath->settings.window_bytes / BYTES_PER_PACKET, LEAST_PACKETS)))
        return false;
    bool two_way = datapath->scheduler.mode->acked;
    bool open_for_bulk = !two_way || put_rtt_probe(&out);
    if (out.duties->hushed)
        return false;
    if (two_way && open_for_bulk) {
        put_train(&out);
        put_pmtu_probes(&out);
    }
    put_express(&out);
    if (open_for_bulk)
        put_bulk(&out);
    put_bypassed(&out);
    put_control(&out);
    /* Last, where it can end a run of symbols in the same GSO call. */
    if (out.duties->wanted)
        put_report(&out, false, 0);
    return burst->count;
}
