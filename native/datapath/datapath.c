#include <stdlib.h>
#include <string.h>

#include "datapath/datapath.h"
#include "datapath/feedback.h"
#include "datapath/transmit.h"
#include "send/live_rate.h"

#define LONGEST_DELAY_NS (3600 * SECOND)
#define AFTER_DELIVERY_NS (100 * US) /* lets a run of blocks share one wake-up */
#define STREAM_QUEUE_NS (10 * MS)

enum { PRECODED_WINDOWS = 3 }; /* what waits for a busy caller: nothing can be sent again */
enum { MAX_FRAMING_BYTES = 256, MAX_OVERHEAD = 7, MIN_CEILING_BPS = 1000 };

static bool rules_are_valid(const rg_settings *settings) {
    bool valid = settings->rule_count <= RG_MAX_RULES;
    for (const rg_class_rule *rule = settings->rules; valid && rule < settings->rules + settings->rule_count;
         rule++)
        valid = (unsigned)rule->traffic_class < RG_CLASSES && rule->first_port <= rule->last_port &&
                rule->prefix_bits <= (rule->ip_version == 6   ? 128
                                      : rule->ip_version == 4 ? 32
                                                              : 0);
    return valid;
}

static bool settings_are_valid(const rg_settings *settings) {
    return rules_are_valid(settings) && (unsigned)settings->framing <= RG_FRAMING_STREAM &&
           (unsigned)settings->feedback <= RG_FEEDBACK_NONE &&
           (unsigned)settings->switching <= RG_SWITCHING_ARQ && (unsigned)settings->code <= RG_CODE_SHORT &&
           !(settings->feedback == RG_FEEDBACK_NONE && settings->switching != RG_SWITCHING_SOFT) &&
           settings->block_symbols <= RG_MAX_BLOCK_SYMBOLS &&
           (!settings->window_bytes || settings->window_bytes >= RG_MIN_WINDOW_BYTES) &&
           settings->window_bytes <= RG_MAX_WINDOW_BYTES && settings->max_delay_ns >= MS &&
           settings->max_delay_ns <= LONGEST_DELAY_NS && settings->overhead >= 0 &&
           settings->overhead <= MAX_OVERHEAD && settings->max_overhead >= 0 && settings->max_overhead < 1e6;
}

/* One way, a stream's caller does the coding, and offers batches of messages: see precoded.h. */
static bool carries_messages(const rg_settings *settings) {
    return settings->framing == RG_FRAMING_STREAM && settings->feedback == RG_FEEDBACK_NONE;
}

static void take_settings(rg_datapath *datapath, const rg_settings *settings) {
    datapath->settings = *settings;
    datapath->window.follows = !settings->window_bytes;
    if (datapath->window.follows)
        datapath->settings.window_bytes = RG_BASE_WINDOW_BYTES;
}

rg_datapath *rg_datapath_new(const rg_settings *settings, uint64_t seed, int64_t now_ns) {
    rg_datapath *datapath = settings_are_valid(settings) ? calloc(1, sizeof *datapath) : NULL;
    if (!datapath)
        return NULL;
    rg_statistics *statistics = &datapath->statistics;
    rg_scheduler *scheduler = &datapath->scheduler;
    take_settings(datapath, settings);
    datapath->inbox.settings = scheduler->settings = scheduler->queues.settings = &datapath->settings;
    datapath->inbox.statistics = scheduler->statistics = scheduler->queues.statistics = statistics;
    datapath->delivery = (rg_delivery){&datapath->inbox, .acks = {&datapath->settings, .seed = seed}};
    datapath->keyring.next_expiry_ns = NEVER;
    statistics->worst_block_share = 1;
    rg_scheduler_choose_mode(scheduler);
    datapath->inbox.unacked = !scheduler->mode->acked;
    scheduler->queues.seed = seed;
    scheduler->far_window_bytes = RG_MAX_WINDOW_BYTES;
    rg_outbox_init(&scheduler->outbox, statistics, &scheduler->queues.pool);
    for (unsigned link = 0; link < RG_MAX_LINKS; link++) {
        scheduler->links[link].statistics = &statistics->links[link];
        scheduler->links[link].next = scheduler->links[link].first_in_flight = RG_FIRST_NUMBER;
        statistics->links[link].peer_link = -1;
    }
    rg_feedback_restart(datapath, now_ns);
    rg_scheduler_prepare(scheduler, true, now_ns, &datapath->deadline_ns);
    datapath->deadline_ns = now_ns;
    return datapath;
}

void rg_datapath_free(rg_datapath *datapath) {
    if (!datapath)
        return;
    rg_keyring_wipe(&datapath->keyring);
    rg_inbox_clear(&datapath->inbox);
    rg_precoded_free(&datapath->precoded);
    rg_outbox_free(&datapath->scheduler.outbox);
    rg_queues_clear(&datapath->scheduler.queues);
    for (unsigned link = 0; link < RG_MAX_LINKS; link++)
        rg_link_free(&datapath->scheduler.links[link]);
    free(datapath);
}

bool rg_datapath_configure(rg_datapath *datapath, const rg_settings *settings) {
    if (!settings_are_valid(settings) || settings->framing != datapath->settings.framing ||
        (settings->feedback != RG_FEEDBACK_NONE) != datapath->scheduler.mode->acked)
        return false;
    take_settings(datapath, settings);
    rg_scheduler_choose_mode(&datapath->scheduler);
    datapath->news = true;
    return true;
}

static void restart_link(rg_datapath *datapath, uint32_t number, int64_t now_ns) {
    rg_link *link = &datapath->scheduler.links[number];
    rg_feedback_detect_losses(datapath, number, true, now_ns);
    rg_link_restart(link, now_ns);
    datapath->reporting.links[number] = (rg_link_duties){0};
    rg_feedback_wake(datapath, now_ns);
}

static bool link_settings_are_valid(const rg_datapath *datapath, const rg_link_settings *settings) {
    bool rate_is_valid = settings->ceiling_bps
                             ? settings->ceiling_bps >= MIN_CEILING_BPS && settings->ceiling_bps < 1e15
                             : datapath->scheduler.mode->acked;
    return (unsigned)settings->role <= RG_LINK_DRAINED && rate_is_valid &&
           settings->datagram_bytes >= RG_BASE_DATAGRAM_BYTES &&
           settings->datagram_bytes <= RG_MAX_DATAGRAM_BYTES && settings->framing_bytes <= MAX_FRAMING_BYTES;
}

bool rg_datapath_set_link(rg_datapath *datapath, uint32_t number, const rg_link_settings *settings,
                          int64_t now_ns) {
    if (number >= RG_MAX_LINKS ||
        (settings->role != RG_LINK_CLOSED && !link_settings_are_valid(datapath, settings)))
        return false;
    rg_link *link = &datapath->scheduler.links[number];
    if (settings->role == RG_LINK_CLOSED) {
        rg_feedback_detect_losses(datapath, number, true, now_ns);
        link->settings.role = RG_LINK_CLOSED;
        return true;
    }
    bool opens = link->settings.role == RG_LINK_CLOSED;
    link->settings = *settings;
    if (opens) {
        restart_link(datapath, number, now_ns);
        link->statistics->peer_link = -1;
    }
    rg_link_apply_settings(link, !datapath->scheduler.mode->acked);
    return true;
}

/* A new run of the far end has a new clock and knows nothing of our blocks, nor we of its. */
static void meet_new_peer(rg_datapath *datapath, int64_t now_ns) {
    rg_scheduler *scheduler = &datapath->scheduler;
    for (uint32_t link = 0; link < RG_MAX_LINKS; link++)
        if (scheduler->links[link].settings.role != RG_LINK_CLOSED) {
            restart_link(datapath, link, now_ns);
            rg_link_apply_settings(&scheduler->links[link], !datapath->scheduler.mode->acked);
        }
    scheduler->paths.reserve = (rg_reserve){0};
    rg_outbox_abandon_all(&scheduler->outbox);
    rg_outbox_forget_closed(&scheduler->outbox);
    rg_queues_forget_records(&scheduler->queues);
    datapath->meetings++;
    rg_inbox_clear(&datapath->inbox);
    rg_feedback_restart(datapath, now_ns);
    datapath->incoming_control.bytes = 0;
}

static void follow_keys(rg_datapath *datapath, int64_t now_ns) {
    const rg_keyring *keyring = &datapath->keyring;
    if (keyring->changes == datapath->key_changes)
        return;
    if (!datapath->key_changes || keyring->current->keys.peer != datapath->peer)
        meet_new_peer(datapath, now_ns);
    datapath->key_changes = keyring->changes;
    datapath->peer = keyring->current->keys.peer;
    /* The far end changes over when it first sees the new keys. */
    for (unsigned link = 0; link < RG_MAX_LINKS; link++)
        datapath->reporting.links[link].wanted = true;
}

bool rg_datapath_add_keys(rg_datapath *datapath, const rg_keys *keys, int64_t now_ns) {
    bool added = rg_keyring_add(&datapath->keyring, keys, now_ns);
    follow_keys(datapath, now_ns);
    return added;
}

void rg_datapath_forget_keys(rg_datapath *datapath) {
    rg_keyring_wipe(&datapath->keyring);
}

uint8_t *rg_datapath_offer_space(rg_datapath *datapath) {
    return rg_packet_space(&datapath->scheduler.queues.pool);
}

void rg_datapath_offer(rg_datapath *datapath, const uint8_t *packet, size_t bytes, int64_t now_ns) {
    const rg_out_lane *lanes = datapath->scheduler.outbox.lanes;
    rg_span undelivered[RG_LANES];
    for (rg_lane lane = 0; lane < RG_LANES; lane++)
        undelivered[lane] = (rg_span){lanes[lane].delivered, lanes[lane].next};
    datapath->statistics.offered_packets++;
    datapath->statistics.offered_bytes += bytes;
    if (!bytes || bytes > RG_MAX_PACKET_BYTES)
        datapath->statistics.drops[RG_DROP_OVERSIZE]++;
    else if (carries_messages(&datapath->settings))
        datapath->statistics.drops[RG_DROP_OVERFLOW] +=
            !rg_precoded_offer(&datapath->precoded, packet, bytes);
    else
        rg_queues_push(&datapath->scheduler.queues, packet, bytes, undelivered, now_ns);
}

bool rg_datapath_has_room(const rg_datapath *datapath) {
    const rg_scheduler *scheduler = &datapath->scheduler;
    if (datapath->settings.framing != RG_FRAMING_STREAM)
        return true;
    double wanted_bytes =
        scheduler->paths.drain.capacity * (STREAM_QUEUE_NS + scheduler->paths.drain.room_ns);
    int64_t limit = clamp_real(wanted_bytes, RG_MIN_WINDOW_BYTES / 2, datapath->settings.window_bytes / 2);
    return (int64_t)(scheduler->queues.bulk_bytes + datapath->precoded.outgoing.bytes) <
           most(limit, scheduler->mode->plan_cut(scheduler, RG_LANE_BULK).max_bytes);
}

static size_t wire_bytes_of(const rg_datapath *datapath, uint32_t link, const rg_opened *opened) {
    return opened->bytes + RG_SEAL_BYTES + datapath->scheduler.links[link].settings.framing_bytes;
}

/* A datagram counts as feedback, but for the symbol in it. That bears the cost of its headers. */
static void count_symbol(rg_datapath *datapath, uint32_t link, const rg_opened *symbol, bool is_repair) {
    rg_link_statistics *statistics = &datapath->statistics.links[link];
    statistics->received_feedback_bytes -= wire_bytes_of(datapath, link, symbol);
    statistics->received_repair_bytes += is_repair ? wire_bytes_of(datapath, link, symbol) : 0;
}

static bool take_fragment(rg_datapath *datapath, uint32_t link, const rg_opened *opened, int64_t now_ns) {
    rg_fragment fragment;
    uint8_t block[RG_MAX_SYMBOL_BYTES];
    if (!(rg_is_short(opened->message)
              ? rg_short_symbol_read(&fragment, opened->message, opened->bytes, block)
              : rg_fragment_read(&fragment, opened->message, opened->bytes)))
        return false;
    if (fragment.lane != RG_LANE_EXPRESS) {
        datapath->reporting.far_ack_delay = rg_lead_ack_delay(opened->message[0]);
        datapath->reporting.far_ack_delay_until_ns = now_ns + RG_HEARTBEAT_NS;
    }
    rg_feedback_note_traffic(datapath, wire_bytes_of(datapath, link, opened), now_ns);
    rg_overflow_note_heard(&datapath->scheduler.paths.overflow, link, now_ns);
    datapath->delivery.arrived_bytes += fragment.bytes;
    uint64_t surplus = datapath->statistics.surplus_symbols;
    const rg_fragment *symbol = rg_ack_tracker_assemble(&datapath->ack_tracker[opened->link], &fragment);
    if (symbol)
        rg_inbox_add(&datapath->inbox, symbol, now_ns);
    count_symbol(datapath, link, opened,
                 fragment.esi >= fragment.shape.k || datapath->statistics.surplus_symbols > surplus);
    return true;
}

static void take_precoded(rg_datapath *datapath, const rg_opened *opened, int64_t now_ns) {
    if (datapath->precoded.incoming.bytes >= (uint64_t)PRECODED_WINDOWS * datapath->settings.window_bytes) {
        datapath->statistics.drops[RG_DROP_WINDOW]++;
        return;
    }
    rg_precoded_gather(&datapath->precoded, opened->message, opened->bytes, now_ns);
    datapath->statistics.delivered_packets++;
    datapath->statistics.delivered_bytes += opened->bytes;
}

static bool take_report(rg_datapath *datapath, uint32_t link, const rg_opened *opened, int64_t arrival_ns,
                        int64_t now_ns) {
    rg_report report;
    if (!rg_report_read(&report, opened->message, opened->bytes))
        return false;
    rg_ack_tracker_take_probe(&datapath->ack_tracker[opened->link], &report, opened->bytes + RG_SEAL_BYTES,
                              arrival_ns);
    rg_feedback_take(datapath, link, &report, arrival_ns, now_ns);
    if (!report.symbol_bytes)
        return true;
    rg_opened rider = {opened->link, opened->sequence, report.symbol, report.symbol_bytes};
    return rg_is_short(rider.message) && take_fragment(datapath, link, &rider, now_ns);
}

static bool take_control(rg_datapath *datapath, const rg_opened *opened) {
    if (opened->message[0] % RG_CONTROL_TYPES != RG_CONTROL_MESSAGE)
        return true;
    if (opened->bytes - 1 > RG_MAX_CONTROL_BYTES)
        return false;
    datapath->incoming_control.bytes = opened->bytes - 1;
    memcpy(datapath->incoming_control.data, opened->message + 1, opened->bytes - 1);
    return true;
}

bool rg_datapath_would_take(rg_datapath *datapath, const uint8_t *datagram, size_t bytes) {
    return rg_keyring_would_open(&datapath->keyring, datagram, bytes);
}

rg_verdict rg_datapath_receive(rg_datapath *datapath, uint32_t link, uint8_t *datagram, size_t bytes,
                               int64_t arrival_ns, int64_t now_ns) {
    rg_opened opened;
    rg_drop_reason refusal = RG_DROP_SHORT;
    if (link >= RG_MAX_LINKS ||
        !rg_keyring_open(&datapath->keyring, datagram, bytes, now_ns, &opened, &refusal)) {
        datapath->statistics.drops[refusal]++;
        return RG_REFUSED;
    }
    follow_keys(datapath, now_ns);
    rg_link_statistics *statistics = &datapath->statistics.links[link];
    statistics->peer_link = opened.link;
    statistics->heard_ns = now_ns;
    statistics->received_datagrams++;
    statistics->received_bytes += wire_bytes_of(datapath, link, &opened);
    statistics->received_feedback_bytes += wire_bytes_of(datapath, link, &opened);
    uint64_t missed = statistics->missed_datagrams;
    bool newest = rg_ack_tracker_count(&datapath->ack_tracker[opened.link], opened.sequence, bytes,
                                       arrival_ns, statistics);
    rg_feedback_ask(datapath, link, rg_lead_ack_delay(opened.message[0]));
    /* Probes tell of their own losses, and must draw no reports on links that may be metered. */
    bool is_probe =
        datapath->scheduler.links[link].settings.probing && rg_lead_kind(opened.message[0]) == RG_KIND_REPORT;
    if (statistics->missed_datagrams > missed && !is_probe)
        rg_feedback_ask(datapath, link, RG_ACK_AFTER_LOSS);

    if (carries_messages(&datapath->settings) && rg_precoded_claims(opened.message[0])) {
        count_symbol(datapath, link, &opened, !rg_precoded_is_source(opened.message[0]));
        take_precoded(datapath, &opened, now_ns);
        return newest ? RG_NEWEST : RG_AUTHENTIC;
    }
    rg_kind kind = rg_lead_kind(opened.message[0]);
    bool made_sense = kind == RG_KIND_REPORT    ? take_report(datapath, link, &opened, arrival_ns, now_ns)
                      : kind == RG_KIND_CONTROL ? take_control(datapath, &opened)
                                                : take_fragment(datapath, link, &opened, now_ns);
    datapath->statistics.drops[RG_DROP_MALFORMED] += !made_sense;
    return newest ? RG_NEWEST : RG_AUTHENTIC;
}

const uint8_t *rg_datapath_peek(rg_datapath *datapath, size_t *bytes, int64_t now_ns) {
    if (datapath->precoded.incoming.head)
        return rg_precoded_peek(&datapath->precoded, bytes);
    const uint8_t *packet = rg_delivery_peek(&datapath->delivery, bytes, now_ns, &datapath->deadline_ns);
    /* Delivery can open a stream's window, or bare a one-way block whose timer must start. */
    if (datapath->inbox.moved &&
        (datapath->settings.framing == RG_FRAMING_STREAM || !datapath->scheduler.mode->acked))
        datapath->deadline_ns = least(datapath->deadline_ns, now_ns + AFTER_DELIVERY_NS);
    return packet;
}

void rg_datapath_consume(rg_datapath *datapath) {
    if (!rg_precoded_consume(&datapath->precoded))
        rg_delivery_consume(&datapath->delivery);
}

/* One way, the sender could not know whether the receiver's has grown. */
static void follow_traffic(rg_datapath *datapath, int64_t now_ns) {
    const rg_scheduler *scheduler = &datapath->scheduler;
    if (!datapath->window.follows || !scheduler->mode->acked)
        return;
    uint64_t sent_bytes = 0;
    for (rg_lane lane = 0; lane < RG_LANES; lane++)
        sent_bytes += scheduler->outbox.lanes[lane].offset;
    datapath->settings.window_bytes =
        rg_window_follow(&datapath->window, sent_bytes, datapath->statistics.delivered_bytes,
                         scheduler->paths.drain.rtt_ns, now_ns);
}

bool rg_datapath_emit(rg_datapath *datapath, rg_burst *burst, int64_t drained_ns, int64_t now_ns) {
    rg_scheduler *scheduler = &datapath->scheduler;
    burst->count = 0;
    datapath->deadline_ns = NEVER;
    rg_keyring_expire(&datapath->keyring, now_ns, &datapath->deadline_ns);
    rg_precoded_expire(&datapath->precoded, now_ns, &datapath->deadline_ns);
    rg_inbox_expire(&datapath->inbox, now_ns, &datapath->deadline_ns);
    /* Silence counts only up to what has been read: the answer may be waiting in a socket. */
    for (uint32_t link = 0; link < RG_MAX_LINKS; link++)
        rg_feedback_detect_losses(datapath, link, !datapath->scheduler.mode->acked, drained_ns);
    follow_traffic(datapath, now_ns);
    rg_scheduler_prepare(scheduler, datapath->news, now_ns, &datapath->deadline_ns);
    datapath->news = false;
    datapath->delivery.acks.round_ns =
        rg_tcp_fit_growing_ns(&scheduler->paths.fit, &scheduler->paths.drain,
                              scheduler->queues.bulk_bytes + rg_outbox_cost(&scheduler->outbox));
    if (!datapath->keyring.current)
        return false;
    rg_feedback_plan(datapath, now_ns);
    for (unsigned place = 0; place < scheduler->paths.count; place++)
        if (rg_transmit(datapath, scheduler->paths.order[place], burst, drained_ns, now_ns)) {
            datapath->deadline_ns = now_ns;
            return true;
        }
    RG_EACH_LINK(link, rg_path_set_resting(&scheduler->paths)) {
        if (rg_transmit(datapath, link, burst, drained_ns, now_ns)) {
            datapath->deadline_ns = now_ns;
            return true;
        }
    }
    if (scheduler->gave_up)
        datapath->deadline_ns = now_ns;
    return false;
}

int64_t rg_datapath_deadline(const rg_datapath *datapath) {
    return datapath->deadline_ns;
}

int64_t rg_datapath_slack_ns(const rg_datapath *datapath) {
    int64_t slack_ns = NEVER;
    RG_EACH_LINK(i, datapath->scheduler.paths.carriers) {
        const rg_link *link = &datapath->scheduler.links[i];
        slack_ns = least(slack_ns, rg_pacer_away_ns(&link->controller.pacer, link->app_limited));
    }
    return slack_ns;
}

bool rg_datapath_send_control(rg_datapath *datapath, const uint8_t *control, size_t bytes) {
    if (!bytes || bytes > RG_MAX_CONTROL_BYTES)
        return false;
    memcpy(datapath->outgoing_control.data, control, bytes);
    datapath->outgoing_control.bytes = bytes;
    return true;
}

size_t rg_datapath_take_control(rg_datapath *datapath, uint8_t *control) {
    size_t bytes = datapath->incoming_control.bytes;
    memcpy(control, datapath->incoming_control.data, bytes);
    datapath->incoming_control.bytes = 0;
    return bytes;
}

/* There and back on the link itself, where reports come that way; else with the way back that they take. */
static int64_t round_trip_ns(const rg_datapath *datapath, uint32_t number, int64_t now_ns) {
    const rg_link *link = &datapath->scheduler.links[number];
    bool heard = now_ns - datapath->statistics.links[number].heard_ns < SECOND &&
                 datapath->reporting.links[number].back_ns;
    int64_t bare_ns = heard ? link->controller.delay.base_ns + datapath->reporting.links[number].back_ns
                            : rg_link_min_rtt_ns(link);
    return link->controller.delay.known ? most(bare_ns, 0) + link->controller.delay.queue_ns : 0;
}

void rg_datapath_statistics(const rg_datapath *datapath, rg_statistics *statistics, int64_t now_ns) {
    const rg_scheduler *scheduler = &datapath->scheduler;
    const rg_key_set *keys = datapath->keyring.current;
    *statistics = datapath->statistics;
    statistics->keyed = keys;
    statistics->dozing = rg_feedback_is_dozing(datapath, now_ns);
    statistics->receive_id = keys ? keys->keys.receive_id : 0;
    statistics->peer = datapath->peer;
    statistics->key_changes = datapath->key_changes;
    statistics->dark_ns =
        scheduler->paths.dark_since_ns ? most(now_ns - scheduler->paths.dark_since_ns, 1) : 0;
    statistics->queued_bytes =
        scheduler->queues.bulk_bytes + scheduler->queues.express.bytes + datapath->precoded.outgoing.bytes;
    statistics->send_bps = keys ? rg_live_rate(scheduler, now_ns) * 8 * SECOND : 0;
    statistics->window_bytes = datapath->settings.window_bytes;
    statistics->open_bytes = rg_outbox_cost(&scheduler->outbox);
    for (uint32_t link = 0; link < RG_MAX_LINKS; link++) {
        statistics->sealed = most(statistics->sealed, keys ? keys->links[link].sealed : 0);
        statistics->opened[link] = rg_keyring_opened(&datapath->keyring, link);
        rg_link_describe(&scheduler->links[link], &statistics->links[link], now_ns);
        statistics->links[link].up &= statistics->keyed;
        statistics->links[link].rtt_ns = round_trip_ns(datapath, link, now_ns);
    }
}
