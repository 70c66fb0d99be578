/* Fills a burst for one link: an RTT probe, a packet train, probes of size, symbols, a control message, a
 * report. */
#include <string.h>

#include "datapath/feedback.h"
#include "datapath/transmit.h"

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

_Static_assert(RG_BURST_BYTES - RG_RUN_BYTES >= 2 * RG_BASE_DATAGRAM_BYTES, "fits() counts on this");

/* Leaves room for a control message and a report. */
static bool fits(const packer *out, uint32_t datagrams, size_t bytes) {
    return out->burst->count + datagrams + 2 <= RG_BURST_DATAGRAMS && out->bytes + bytes <= RG_RUN_BYTES;
}

/* Seals the message that was written at next_message. A symbol in it bears the cost of the datagram's
 * headers.
 */
static rg_sent_packet *seal(packer *out, size_t message_bytes, size_t symbol_bytes) {
    uint8_t lead = *next_message(out);
    uint32_t bytes = message_bytes + RG_SEAL_BYTES;
    rg_keyring_seal(&out->datapath->keyring, out->number, out->link->next, out->burst->bytes + out->bytes,
                    message_bytes);
    out->burst->lengths[out->burst->count++] = bytes;
    out->bytes += bytes;
    rg_pmtu_note_sent(&out->link->pmtu, bytes, symbol_bytes, out->now_ns);
    rg_sent_packet *packet = rg_link_send(out->link, bytes, rg_lead_ack_delay(lead), out->now_ns);
    out->link->statistics->feedback_bytes += symbol_bytes ? message_bytes - symbol_bytes : packet->wire_bytes;
    return packet;
}

static void put_report(packer *out, bool rtt_probe, uint32_t padded_bytes) {
    uint8_t *message = next_message(out);
    size_t bytes = rg_feedback_write(out->datapath, out->number, rtt_probe, RG_ACK_NONE, message,
                                     out->drained_ns, out->now_ns);
    rg_feedback_note_sent(out->datapath, out->number, out->now_ns);
    size_t padding = most((int64_t)padded_bytes - RG_SEAL_BYTES - (int64_t)bytes, 0);
    memset(message + bytes, 0, padding);
    seal(out, bytes + padding, 0);
}

static void put_rtt_probe(packer *out) {
    rg_link *link = out->link;
    bool awake = !rg_feedback_is_dozing(out->datapath, out->now_ns);
    bool has_report = out->duties->wanted && !rg_feedback_has_ride(out->datapath);
    if ((out->duties->wanted || (awake && rg_link_is_lit(link)) || link->controller.draining) &&
        rg_controller_probe_rtt(&link->controller, has_report, out->now_ns, &out->datapath->deadline_ns))
        put_report(out, true, 0);
}

/* The link is empty, so it is an RTT probe as well, which follows the drift of the clocks. */
static void put_keepalive(packer *out) {
    int64_t due_ns = rg_reserve_keepalive_ns(out->link, out->duties->last_ns);
    if (has_come(due_ns, out->now_ns, &out->datapath->deadline_ns)) {
        out->duties->polling = true;
        put_report(out, true, 0);
    }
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
    int64_t answer_ns = rg_link_min_rtt_ns(link) + link->controller.delay.queue_ns +
                        4 * rg_controller_frame_ns(&link->controller) + rg_ack_delay_ns[ack_delay];
    rg_pmtu_pace pace = {.idle = rg_feedback_is_idle(out->datapath, out->now_ns),
                         .dozing = rg_feedback_is_dozing(out->datapath, out->now_ns),
                         .rate = link->controller.rate,
                         .min_rtt_ns = answer_ns};
    uint32_t former_bytes = pmtu->bytes;
    rg_pmtu_advance(pmtu, &pace, out->now_ns, &out->datapath->deadline_ns);
    if (pmtu->bytes < former_bytes)
        rg_controller_forget_loss(&link->controller);
    while (pmtu->probe_count && fits(out, 1, RG_MAX_DATAGRAM_BYTES)) {
        uint32_t bytes = pmtu->probes[--pmtu->probe_count];
        out->duties->polling = true;
        put_report(out, false, bytes);
    }
}

/* Seals a message whose last `symbol_bytes` are a fragment, and books that. */
static void seal_fragment(packer *out, const rg_fragment *fragment, bool is_repair, size_t message_bytes,
                          size_t symbol_bytes) {
    rg_sent_packet *packet = seal(out, message_bytes, symbol_bytes);
    packet->ends_symbol =
        fragment->offset + fragment->bytes == rg_shape_sent_bytes(&fragment->shape, fragment->esi);
    packet->lane = fragment->lane;
    packet->block = fragment->block;
    size_t wire_bytes = packet->wire_bytes - (message_bytes - symbol_bytes);
    out->link->statistics->repair_bytes += is_repair ? wire_bytes : 0;
    rg_feedback_note_traffic(out->datapath, wire_bytes, out->now_ns);
}

/* Writes a report that is wanted, as the first part of a message, if so many more bytes fit beside it. */
static size_t write_riding_report(packer *out, size_t more_bytes, unsigned ack_delay) {
    uint32_t room = out->link->pmtu.bytes;
    if (!out->duties->wanted || out->duties->polling || !fits(out, 1, room))
        return 0;
    size_t bytes = RG_SYMBOL_FIELD_BYTES + rg_feedback_write(out->datapath, out->number, false, ack_delay,
                                                             next_message(out), out->drained_ns, out->now_ns);
    if (bytes + more_bytes + RG_SYMBOL_OVERHEAD_BYTES > room)
        return 0;
    rg_feedback_note_sent(out->datapath, out->number, out->now_ns);
    return bytes;
}

static void put_short_symbol(packer *out, const rg_fragment *symbol, bool is_repair, unsigned ack_delay) {
    size_t report_bytes = write_riding_report(out, symbol->bytes, ack_delay);
    uint8_t *at = next_message(out) + report_bytes;
    size_t bytes = rg_short_symbol_write(symbol, ack_delay, at);
    if (report_bytes)
        rg_report_write_symbol_field(bytes, at - RG_SYMBOL_FIELD_BYTES);
    seal_fragment(out, symbol, is_repair, report_bytes + bytes, bytes);
}

/* One that is not cut up has its data in place already. */
static void put_fragments(packer *out, const rg_fragment *symbol, uint32_t parts, bool is_repair,
                          unsigned ack_delay) {
    for (rg_fragment fragment = *symbol; fragment.offset < symbol->bytes; fragment.offset += fragment.bytes) {
        fragment.bytes = least((symbol->bytes + parts - 1) / parts, symbol->bytes - fragment.offset);
        uint8_t *message = next_message(out), *data = rg_fragment_write_header(&fragment, ack_delay, message);
        if (parts > 1)
            memcpy(data, symbol->data + fragment.offset, fragment.bytes);
        size_t bytes = data + fragment.bytes - message;
        seal_fragment(out, &fragment, is_repair, bytes, bytes);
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
    rg_fragment symbol = {.lane = task->lane,
                          .block = task->number,
                          .esi = esi,
                          .shape = block->shape,
                          .bytes = rg_shape_sent_bytes(&block->shape, esi)};
    uint32_t parts = symbol.bytes <= room ? 1 : (symbol.bytes + fragment_room - 1) / fragment_room;
    bool is_short = parts == 1 && out->datapath->reporting.far_reads_short && rg_can_be_short(&symbol);
    /* An ordinary symbol is made where it will be sealed. */
    uint8_t whole[RG_MAX_SYMBOL_BYTES],
        *data = parts > 1 || is_short ? whole : next_message(out) + RG_SYMBOL_HEADER_BYTES;
    if (!rg_outbox_symbol(&scheduler->outbox, block, esi, data)) {
        rg_outbox_land(&scheduler->outbox, task->lane, task->number, out->number, 0);
        return false;
    }
    symbol.data = data;
    unsigned ack_delay = rg_feedback_symbol_ack_delay(out->datapath, task->lane, out->now_ns);
    if (is_short)
        put_short_symbol(out, &symbol, is_repair, ack_delay);
    else
        put_fragments(out, &symbol, parts, is_repair, ack_delay);
    *(is_repair ? &out->link->statistics->repair_symbols : &out->link->statistics->source_symbols) += 1;

    rg_reporting *reporting = &out->datapath->reporting;
    reporting->last_symbol_ns = out->now_ns;
    reporting->awaited_ns = reporting->awaited_ns ? reporting->awaited_ns : out->now_ns;
    return true;
}

static void put_express(packer *out) {
    rg_task task;
    while (out->datapath->scheduler.mode->next(&out->datapath->scheduler, out->number, true, &task,
                                               out->now_ns, &out->datapath->deadline_ns))
        for (uint32_t i = 0; i < task.count; i++)
            if (!put_symbol(out, &task))
                return;
}

static void put_padding(packer *out, unsigned ack_delay) {
    size_t bytes = out->link->pmtu.bytes - RG_SEAL_BYTES;
    memset(next_message(out), 0, bytes);
    *next_message(out) = rg_lead_byte(RG_KIND_CONTROL, ack_delay) | RG_CONTROL_PADDING;
    seal(out, bytes, 0);
}

static bool wants_train(const packer *out) {
    const rg_scheduler *scheduler = &out->datapath->scheduler;
    const rg_link *link = out->link;
    if (link->train.unsent || (link->train.frames && !link->train.done))
        return true;
    if (!rg_link_has_rate(link) && !link->train.done && rg_has(scheduler->paths.lit, out->number))
        return true;
    /* A policer or a neighbour would only drop it, and a typed rate is taken on trust. */
    bool may_carry = rg_has(scheduler->paths.lit, out->number) &&
                     isinf(rg_controller_bound(&link->controller)) && !link->settings.ceiling_bps;
    return rg_packet_train_is_due(&link->train, rg_link_for_train(link),
                                  most(link->controller.used_ns, link->opened_ns),
                                  may_carry ? scheduler->statistics->offered_bytes : 0, out->now_ns);
}

static void put_train(packer *out) {
    rg_link *link = out->link;
    /* A train is timed from its start, so nothing may be ahead of it. The first cannot rely on a predicted
     * queue. */
    bool clear = link->train.frames ? !rg_pacer_is_busy(&link->controller, out->now_ns)
                                    : link->unacked_bytes < 2 * link->pmtu.bytes;
    if (!rg_link_is_lit(link) || link->settings.role == RG_LINK_DRAINED || !(clear || link->train.unsent) ||
        !wants_train(out))
        return;
    while (fits(out, 1, link->pmtu.bytes) &&
           rg_packet_train_send(&link->train, rg_link_for_train(link), link->next, out->now_ns))
        put_padding(out, RG_ACK_QUICK);
    link->train.traffic_bytes = out->datapath->statistics.offered_bytes;
}

static void put_bulk(packer *out) {
    rg_scheduler *scheduler = &out->datapath->scheduler;
    rg_link *link = out->link;
    const rg_controller *controller = &link->controller;
    int64_t *deadline_ns = &out->datapath->deadline_ns;
    if (rg_scheduler_has_bulk(scheduler) && rg_has(scheduler->paths.carriers, out->number)) {
        if (!has_come(rg_pacer_ready_ns(controller), out->now_ns, deadline_ns) ||
            rg_link_is_capped(link, rg_ack_delay_ns[scheduler->ack_delay]))
            return;
        rg_task task;
        while (rg_pacer_has_room(controller, out->now_ns) &&
               scheduler->mode->next(scheduler, out->number, false, &task, out->now_ns, deadline_ns)) {
            out->duties->last_bulk_ns = out->now_ns;
            for (uint32_t i = 0; i < task.count && rg_pacer_has_room(controller, out->now_ns) &&
                                 rg_scheduler_allows(scheduler, out->number, task.lane, out->now_ns);
                 i++)
                if (!put_symbol(out, &task))
                    return;
        }
    }
    link->app_limited |= rg_pacer_has_room(controller, out->now_ns);
}

static void put_precoded(packer *out) {
    rg_datapath *datapath = out->datapath;
    if (!rg_precoded_next_bytes(&datapath->precoded) ||
        !rg_has(datapath->scheduler.paths.carriers, out->number) ||
        !has_come(rg_pacer_ready_ns(&out->link->controller), out->now_ns, &datapath->deadline_ns))
        return;
    for (uint32_t bytes; rg_pacer_has_room(&out->link->controller, out->now_ns) &&
                         (bytes = rg_precoded_next_bytes(&datapath->precoded)) &&
                         fits(out, 1, bytes + RG_SEAL_BYTES);) {
        rg_precoded_take(&datapath->precoded, next_message(out));
        bool is_source = rg_precoded_is_source(next_message(out)[0]);
        uint32_t wire_bytes = seal(out, bytes, bytes)->wire_bytes;
        out->link->statistics->repair_bytes += is_source ? 0 : wire_bytes;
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
    seal(out, 1 + control->bytes, 0);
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
    if (rg_has(rg_path_set_resting(&datapath->scheduler.paths), link)) {
        put_keepalive(&out);
        return burst->count;
    }
    if (datapath->scheduler.mode->acked) {
        put_rtt_probe(&out);
        if (out.link->controller.hushed)
            return false;
        if (!out.link->controller.draining) {
            put_train(&out);
            put_pmtu_probes(&out);
        }
    }
    put_express(&out);
    size_t unpaced_bytes = out.bytes;
    put_bulk(&out);
    unpaced_bytes -= out.bytes;
    put_precoded(&out);
    put_control(&out);
    /* Last, where it can end a run of symbols in the same GSO call. */
    if (out.duties->wanted)
        put_report(&out, false, 0);
    out.link->controller.unpaced_bytes += unpaced_bytes + out.bytes;
    return burst->count;
}
