/* Reports: when they go, on which links, and what follows from one.
 *
 * A report answers a datagram that asks for one, on the quickest lit link and, as far as a small share of
 * their rate allows, on the others that asked. It rides with a small symbol if one goes at about that time.
 * It is also each link's heartbeat, which is slow unless there is traffic to pay for it. A *poll* is a report
 * that itself asks for an answer: it probes a dark or suspect link, and draws out a report that is late.
 */
#include <math.h>

#include "base/token_bucket.h"
#include "datapath/feedback.h"

#define LATE_HEARTBEAT_NS (3 * RG_HEARTBEAT_NS / 2)
#define QUICKEST_POLL_NS (250 * US)
#define SLOWEST_POLL_NS (10 * MS)
#define DEMAND_NS SECOND            /* after its last symbol, a tunnel still looks for light eagerly */
#define DOZE_AFTER_NS (12 * SECOND) /* the most that traffic pays for in advance */
#define MOST_SHARE 0.25             /* that reports take: of a busy link's rate, or of light traffic */
#define ANSWER_BURST_NS (5 * MS)
#define BUSY_SHARE 0.005 /* for copies, split among the other links */
#define IDLE_SHARE 0.05
#define PROBING_BEAT_NS (500 * US) /* a second of them gives the loss to within a few points */
#define REPORT_SHARE 0.008
#define REPORTS_PER_RTT 64
#define ACK_DELAY_TOLERANCE 0.85 /* a report may come this much of its interval after the last */

void rg_feedback_wake(rg_datapath *datapath, int64_t now_ns) {
    datapath->reporting.last_symbol_ns = now_ns;
    datapath->reporting.awake_until_ns = now_ns + DOZE_AFTER_NS;
}

/* A lone packet pays for less than DEMAND_NS, which does not end a doze. */
void rg_feedback_note_traffic(rg_datapath *datapath, size_t bytes, int64_t now_ns) {
    int64_t *until_ns = &datapath->reporting.awake_until_ns;
    double heartbeat_rate = (double)rg_path_set_report_bytes(&datapath->scheduler.paths) / RG_HEARTBEAT_NS;
    if (*until_ns < now_ns + DOZE_AFTER_NS)
        spend(until_ns, MOST_SHARE * bytes, heartbeat_rate, now_ns);
}

void rg_feedback_restart(rg_datapath *datapath, int64_t now_ns) {
    datapath->reporting = (rg_reporting){.due_ns = NEVER};
    rg_feedback_wake(datapath, now_ns);
    for (unsigned link = 0; link < RG_MAX_LINKS; link++)
        datapath->ack_tracker[link] = (rg_ack_tracker){0};
}

void rg_feedback_ask(rg_datapath *datapath, uint32_t link, unsigned ack_delay) {
    rg_reporting *reporting = &datapath->reporting;
    if (ack_delay == RG_ACK_NONE || !datapath->scheduler.mode->acked)
        return;
    if (reporting->last_ns + rg_ack_delay_ns[ack_delay] < reporting->due_ns) {
        reporting->due_ns = reporting->last_ns + rg_ack_delay_ns[ack_delay];
        reporting->leeway_ns = rg_ack_leeway_ns(ack_delay);
    }
    reporting->links[link].asked = true;
}

void rg_feedback_detect_losses(rg_datapath *datapath, uint32_t link, bool all, int64_t now_ns) {
    rg_scheduler *scheduler = &datapath->scheduler;
    const rg_horizon *horizon = all ? NULL : &datapath->reporting.horizon;
    for (const rg_sent_packet *packet;
         (packet = rg_link_next_acked_or_lost(&scheduler->links[link], horizon, now_ns,
                                              &datapath->deadline_ns));) {
        if (packet->ends_symbol && datapath->scheduler.mode->acked) {
            rg_outbox_land(&scheduler->outbox, packet->lane, packet->block, link, packet->arrived);
            datapath->news = true;
        }
    }
}

void rg_feedback_take(rg_datapath *datapath, uint32_t link, const rg_report *report, int64_t arrival_ns,
                      int64_t now_ns) {
    rg_reporting *reporting = &datapath->reporting;
    rg_scheduler *scheduler = &datapath->scheduler;
    int64_t *back_ns = &reporting->links[link].back_ns, transit_ns = arrival_ns - report->clock_ns;
    *back_ns += (transit_ns - *back_ns) / (*back_ns ? 4 : 1);
    reporting->far_reads_short |= report->reads_short;
    datapath->inbox.far_max_delay_ns = report->max_delay_ns;
    if (!datapath->scheduler.mode->acked || report->clock_ns < reporting->far_clock_ns)
        return;
    /* A copy that a slower link brings says nothing of how soon news can come. */
    if (report->clock_ns > reporting->far_clock_ns + QUICKEST_POLL_NS / 2 ||
        transit_ns < reporting->horizon.back_ns)
        reporting->horizon.back_ns = transit_ns;
    reporting->far_clock_ns = report->clock_ns;
    reporting->horizon.drained_ns = report->drained_ns;

    rg_inbox_take_oldest(&datapath->inbox, report->oldest);
    scheduler->far_window_bytes = most(report->window_bytes, RG_MIN_WINDOW_BYTES);
    for (uint32_t i = 0; i < RG_MAX_LINKS; i++) {
        if (scheduler->links[i].settings.role == RG_LINK_CLOSED)
            continue;
        rg_link_take_report(&scheduler->links[i], &report->links[i], &reporting->horizon, now_ns);
        rg_feedback_detect_losses(datapath, i, false, now_ns);
    }
    /* After the sent packets, whose estimates the counts replace. */
    for (rg_lane lane = 0; report->has_lanes && lane < RG_LANES; lane++)
        rg_outbox_take_report(&scheduler->outbox, lane, &report->lanes[lane]);
    reporting->awaited_ns =
        rg_outbox_cost(&scheduler->outbox) && rg_scheduler_has_work(scheduler) ? now_ns : 0;
    datapath->news = true;
}

/* The quickest link that works and is in service, or failing that any. */
static uint32_t best_link(const rg_path_set *paths) {
    for (unsigned place = 0; place < paths->count; place++)
        if (rg_has(paths->lit, paths->order[place]))
            return paths->order[place];
    return paths->order[0];
}

/* It goes a little early if a symbol leaves now, and waits a little for the next of a light, steady flow. */
static int64_t answer_due_ns(const rg_datapath *datapath) {
    const rg_reporting *reporting = &datapath->reporting;
    if (reporting->due_ns == NEVER || !reporting->far_reads_short)
        return reporting->due_ns;
    if (rg_feedback_has_ride(datapath))
        return reporting->due_ns - reporting->leeway_ns;
    bool is_steady = reporting->last_symbol_ns >= reporting->last_ns && !datapath->scheduler.loaded;
    return reporting->due_ns + is_steady * reporting->leeway_ns;
}

bool rg_feedback_has_ride(const rg_datapath *datapath) {
    return datapath->reporting.far_reads_short && datapath->scheduler.queues.express.bytes;
}

static void plan_answer(rg_datapath *datapath, int64_t now_ns) {
    rg_reporting *reporting = &datapath->reporting;
    const rg_path_set *paths = &datapath->scheduler.paths;
    uint32_t best = best_link(paths), copies = 0, report_bytes = rg_path_set_report_bytes(paths);
    /* The far end asks by the rate of its own direction, which may be a hundred times ours. */
    int64_t *answers_ns = &reporting->links[best].answers_ns;
    bool due = has_come(most(answer_due_ns(datapath), *answers_ns - ANSWER_BURST_NS), now_ns,
                        &datapath->deadline_ns);
    if (due) {
        reporting->due_ns = NEVER;
        reporting->last_ns = now_ns;
    }
    const rg_controller *controller = &datapath->scheduler.links[best].controller;
    if (controller->measured_ns && rg_pacer_is_busy(controller, now_ns))
        reporting->links[best].busy_until_ns = now_ns + DEMAND_NS;
    if (due && now_ns < reporting->links[best].busy_until_ns)
        spend(answers_ns, report_bytes, controller->rate * MOST_SHARE, now_ns);
    uint8_t insurers = rg_link_is_reliable(&datapath->scheduler.links[best], now_ns) ? 0 : paths->carriers;
    for (unsigned place = 0; place < paths->count; place++) {
        uint32_t i = paths->order[place];
        rg_link_duties *duties = &reporting->links[i];
        bool is_copy = !due || i != best;
        duties->owed |= due && (i == best || duties->asked || rg_has(insurers, i));
        /* One other link may repeat reports freely, unless it has data to carry. */
        bool is_busy = is_copy && (copies++ || now_ns - duties->last_bulk_ns < RG_HEARTBEAT_NS);
        /* A copy that has to wait goes with the next answer, if that is soon. */
        int64_t copy_ns = duties->bucket_ns + (due ? 0 : rg_ack_delay_ns[RG_ACK_BRISK]);
        if (!duties->owed || (is_copy && !has_come(copy_ns, now_ns, &datapath->deadline_ns)))
            continue;
        duties->wanted = true;
        duties->owed = duties->asked = false;
        if (is_copy)
            spend(&duties->bucket_ns, report_bytes,
                  datapath->scheduler.links[i].controller.rate *
                      (is_busy ? BUSY_SHARE / most(paths->count - 1, 1) : IDLE_SHARE),
                  now_ns);
    }
}

/* Heartbeats keep to a small share of a slow link. */
static int64_t beat_of(const rg_scheduler *scheduler, uint32_t i, bool dozing) {
    const rg_link *link = &scheduler->links[i];
    bool is_settled = link->dark_since_ns || rg_link_is_clean(link);
    double beats = rg_path_set_report_bytes(&scheduler->paths) /
                   (REPORT_SHARE * link->controller.rate * RG_HEARTBEAT_NS);
    return least(dozing && is_settled ? NEVER : (int64_t)fmax(beats, 1) * RG_HEARTBEAT_NS,
                 RG_DOZING_HEARTBEAT_MS * MS);
}

/* As many reports as a small share of the traffic pays for, and no more than a round trip can use. */
static unsigned choose_ack_delay(const rg_datapath *datapath, int64_t least_ns, int64_t now_ns) {
    const rg_scheduler *scheduler = &datapath->scheduler;
    if (!scheduler->mode->acked)
        return RG_ACK_NONE;
    if (scheduler->mode->acks_at_once)
        return RG_ACK_AT_ONCE;
    bool has_bulk = rg_scheduler_has_bulk(scheduler);
    const rg_link *link = &scheduler->links[scheduler->paths.order[0]];
    double rate =
        has_bulk || !scheduler->paths.count ? scheduler->paths.drain.capacity : link->controller.rate;
    double interval_ns = fmax(rg_path_set_report_bytes(&scheduler->paths) / (REPORT_SHARE * rate), least_ns);
    /* The reports on our ACKs take their room from the far end's load. */
    bool only_acks = now_ns < datapath->reporting.far_ack_delay_until_ns && !has_bulk;
    unsigned ack_delay = only_acks ? most(datapath->reporting.far_ack_delay, RG_ACK_QUICK) : RG_ACK_QUICK;
    /* With no other link to turn to, and nothing changing, there is little to report. */
    bool uneventful = scheduler->paths.count == 1 && !scheduler->paths.overflow.links &&
                      !link->controller.gain && rg_link_is_clean(link);
    /* Nor is there room for more on very slow links. */
    bool narrow = true;
    RG_EACH_LINK(i, scheduler->paths.carriers) {
        narrow &= beat_of(scheduler, i, false) > RG_HEARTBEAT_NS;
    }
    unsigned slowest = uneventful || (narrow && scheduler->paths.carriers) ? RG_ACK_LEISURELY : RG_ACK_SLOW;
    while (ack_delay < slowest && rg_ack_delay_ns[ack_delay] < ACK_DELAY_TOLERANCE * interval_ns)
        ack_delay++;
    return least(ack_delay, slowest);
}

static void poll(rg_link_duties *duties, int64_t now_ns) {
    duties->wanted = duties->polling = true;
    duties->last_poll_ns = now_ns;
}

/* Symbols that all fell into a fade draw no report, so ask for one. */
static void plan_reminder(rg_datapath *datapath, int64_t now_ns) {
    rg_reporting *reporting = &datapath->reporting;
    const rg_scheduler *scheduler = &datapath->scheduler;
    int64_t interval_ns = rg_ack_delay_ns[reporting->light_ack_delay];
    /* A stalled host is likelier than every link dark, and new data serves both. Much would be sent again for
     * one report that is lost, so bulk waits for two. */
    reporting->horizon.patience_ns = RG_STALL_NS + rg_scheduler_has_bulk(scheduler) * 2 * interval_ns +
                                     scheduler->paths.quickest_rtt_ns / 4;
    if (!reporting->awaited_ns || !scheduler->paths.lit)
        return;
    const rg_link *best = &scheduler->links[best_link(&scheduler->paths)];
    int64_t late_ns = reporting->awaited_ns + rg_link_min_rtt_ns(best) + best->controller.pacer.target_ns +
                      rg_controller_frame_ns(&best->controller) + interval_ns;
    int64_t spacing_ns =
        most(least((now_ns - reporting->last_symbol_ns) / 4, RG_HEARTBEAT_NS), 2 * MS + interval_ns);
    if (!has_come(most(late_ns, reporting->last_poll_ns + spacing_ns), now_ns, &datapath->deadline_ns))
        return;
    reporting->last_poll_ns = now_ns;
    for (uint32_t i = 0; i < RG_MAX_LINKS; i++)
        if (rg_has(scheduler->paths.express & scheduler->paths.lit, i))
            poll(&reporting->links[i], now_ns);
}

bool rg_feedback_is_idle(const rg_datapath *datapath, int64_t now_ns) {
    return !rg_scheduler_has_work(&datapath->scheduler) &&
           !rg_reserve_is_alarmed(&datapath->scheduler.paths.reserve) &&
           now_ns - datapath->reporting.last_symbol_ns >= DEMAND_NS;
}

bool rg_feedback_is_dozing(const rg_datapath *datapath, int64_t now_ns) {
    const rg_scheduler *scheduler = &datapath->scheduler;
    return scheduler->mode->acked && datapath->reporting.awake_until_ns - now_ns < DEMAND_NS &&
           (scheduler->paths.lit || rg_feedback_is_idle(datapath, now_ns));
}

static int64_t probing_beat_ns(const rg_scheduler *scheduler, uint32_t i) {
    double allowed_rate = MOST_SHARE * scheduler->links[i].controller.rate;
    return clamp_real(rg_path_set_report_bytes(&scheduler->paths) / allowed_rate, PROBING_BEAT_NS,
                      RG_HEARTBEAT_NS);
}

/* When a link that is dark or in doubt is next probed: often at first, and then ever less. */
static int64_t probe_ns(const rg_datapath *datapath, uint32_t i, int64_t beat_ns, int64_t now_ns) {
    const rg_link *link = &datapath->scheduler.links[i];
    const rg_link_duties *duties = &datapath->reporting.links[i];
    bool demand = !rg_feedback_is_idle(datapath, now_ns);
    bool watched =
        demand && datapath->scheduler.mode->probes_lit_links && rg_has(datapath->scheduler.paths.lit, i);
    if (!link->dark_since_ns && !link->overdue && !watched)
        return most(link->progress_ns + beat_ns + LATE_HEARTBEAT_NS + rg_link_min_rtt_ns(link),
                    duties->last_poll_ns + SLOWEST_POLL_NS);
    if (link->dark_since_ns &&
        (!demand || (!rg_link_is_up(link, now_ns) && rg_feedback_is_dozing(datapath, now_ns))))
        return NEVER;
    int64_t spacing_ns = !link->has_been_lit   ? SLOWEST_POLL_NS
                         : link->dark_since_ns ? (now_ns - link->dark_since_ns) / 64
                                               : 0;
    spacing_ns = clamp(most(spacing_ns, rg_link_min_rtt_ns(link) / 8), QUICKEST_POLL_NS,
                       most(SLOWEST_POLL_NS, rg_link_min_rtt_ns(link) / 2));
    spacing_ns = most(spacing_ns, rg_path_set_report_bytes(&datapath->scheduler.paths) /
                                      (IDLE_SHARE * link->controller.rate));
    /* Symbols probe it just as well, unless it is their size that fails. */
    int64_t covered_ns = least(duties->last_bulk_ns + link->controller.pacer.target_ns,
                               duties->last_poll_ns + SLOWEST_POLL_NS / 2);
    return most(duties->last_poll_ns, covered_ns) + spacing_ns;
}

void rg_feedback_plan(rg_datapath *datapath, int64_t now_ns) {
    rg_reporting *reporting = &datapath->reporting;
    rg_scheduler *scheduler = &datapath->scheduler;
    int64_t rtt_ns = scheduler->paths.quickest_rtt_ns;
    scheduler->loaded = rg_scheduler_has_bulk(scheduler) || now_ns < reporting->far_ack_delay_until_ns;
    scheduler->ack_delay = choose_ack_delay(datapath, rtt_ns / REPORTS_PER_RTT, now_ns);
    /* Light traffic pays for hardly any, but a fade must show within about one more round trip. */
    reporting->light_ack_delay = rg_scheduler_has_bulk(scheduler)
                                     ? scheduler->ack_delay
                                     : choose_ack_delay(datapath, rtt_ns / 2, now_ns);
    /* The far end waits for these: a window that has opened, and a block that will never come. */
    if (scheduler->gave_up || (datapath->inbox.moved && datapath->settings.framing == RG_FRAMING_STREAM))
        rg_feedback_ask(datapath, best_link(&scheduler->paths),
                        scheduler->gave_up ? RG_ACK_QUICK : scheduler->ack_delay);
    scheduler->gave_up = datapath->inbox.moved = false;
    bool dozing = rg_feedback_is_dozing(datapath, now_ns);
    int64_t answer_interval_ns = 0;
    if (datapath->scheduler.mode->acked) {
        answer_interval_ns = rg_ack_delay_ns[reporting->light_ack_delay];
        plan_answer(datapath, now_ns);
        plan_reminder(datapath, now_ns);
    }
    for (unsigned place = 0; place < scheduler->paths.count; place++) {
        uint32_t i = scheduler->paths.order[place];
        rg_link_duties *duties = &reporting->links[i];
        int64_t beat_ns = beat_of(scheduler, i, dozing);
        /* On a common beat, so that an idle tunnel wakes once for all its links. Answers stand in for it. */
        int64_t heartbeat_ns = duties->last_ns + most(answer_interval_ns, beat_ns);
        if (duties->last_ns != reporting->last_ns || beat_ns > RG_HEARTBEAT_NS)
            heartbeat_ns -= heartbeat_ns % beat_ns;
        if (scheduler->links[i].settings.probing)
            heartbeat_ns = duties->last_ns + probing_beat_ns(scheduler, i);
        duties->wanted |= has_come(heartbeat_ns, now_ns, &datapath->deadline_ns);
        if (datapath->scheduler.mode->acked &&
            has_come(probe_ns(datapath, i, beat_ns, now_ns), now_ns, &datapath->deadline_ns))
            poll(duties, now_ns);
    }
}

unsigned rg_feedback_symbol_ack_delay(const rg_datapath *datapath, rg_lane lane, int64_t now_ns) {
    const rg_reporting *reporting = &datapath->reporting;
    unsigned ack_delay = datapath->scheduler.ack_delay;
    if (lane != RG_LANE_EXPRESS || ack_delay <= RG_ACK_AT_ONCE)
        return ack_delay;
    /* A lone packet draws one report whatever it asks for, so its loss may as well show soon. */
    bool is_steady = now_ns - reporting->last_symbol_ns < rg_ack_delay_ns[reporting->light_ack_delay];
    return most(is_steady ? reporting->light_ack_delay : ack_delay, RG_ACK_BRISK);
}

size_t rg_feedback_write(rg_datapath *datapath, uint32_t link, bool rtt_probe, unsigned ack_delay,
                         uint8_t *out, int64_t drained_ns, int64_t now_ns) {
    bool polling = datapath->reporting.links[link].polling;
    rg_report report;
    report.clock_ns = now_ns;
    report.drained_ns = drained_ns;
    report.rtt_probe = rtt_probe;
    report.pmtu_round = datapath->scheduler.links[link].pmtu.round;
    report.window_bytes = datapath->settings.window_bytes;
    report.is_extended = datapath->scheduler.mode->acked;
    report.reads_short = polling; /* every link starts with polls, and they go on until one is answered */
    report.has_lanes = datapath->inbox.synced;
    report.max_delay_ns = datapath->scheduler.mode->acked ? 0 : datapath->settings.max_delay_ns;
    for (unsigned i = 0; i < RG_MAX_LINKS; i++) {
        report.links[i] = datapath->ack_tracker[i].report;
        /* The last word on a silent link has gone in two reports or more. */
        report.links[i].heard &= now_ns - report.links[i].arrival_ns < 2 * RG_DOZING_HEARTBEAT_MS * MS;
    }
    for (rg_lane lane = 0; lane < RG_LANES; lane++) {
        report.oldest[lane] = datapath->scheduler.outbox.lanes[lane].oldest;
        if (report.has_lanes)
            rg_inbox_describe(&datapath->inbox, lane, &report.lanes[lane]);
    }
    return rg_report_write(&report, polling ? least(datapath->scheduler.ack_delay, RG_ACK_BRISK) : ack_delay,
                           out);
}

void rg_feedback_note_sent(rg_datapath *datapath, uint32_t link, int64_t now_ns) {
    rg_link_duties *duties = &datapath->reporting.links[link];
    duties->wanted = duties->polling = false;
    duties->last_ns = now_ns;
}
