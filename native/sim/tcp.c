#include "sim/tcp.h"

#include <math.h>
#include <stdlib.h>

enum {
    FIRST_CAPACITY = 16,
    /* The rest are Linux's. */
    LEAST_BURST_BYTES = 2 * RG_SEGMENT_BYTES,
    BURST_NS = 1000000,
    BURST_HALVES_NS = 512000, /* a short path gets larger bursts: a super-packet more, halved this often */
    BURSTS_IN_WINDOW = 3,
    PROBE_SLACK_NS = 2000000,
    FIRST_TIMEOUT_NS = 1000000000,
    LEAST_TIMEOUT_NS = 200000000,
    MOST_BACKOFF = 9,
    QUICK_ACKS = 16,
};

static const double SLOW_START_PACE = 2, AVOIDANCE_PACE = 1.2;

static rg_sent_packet *packet_at(const rg_tcp *tcp, uint32_t sequence) {
    return &tcp->packets[sequence % tcp->capacity];
}

static uint32_t payload_of(const rg_tcp *tcp, uint32_t sequence) {
    return packet_at(tcp, sequence)->bytes - tcp->traffic->least_bytes;
}

static bool make_room(rg_tcp *tcp) {
    if (tcp->next - tcp->oldest < tcp->capacity)
        return true;
    uint32_t capacity = tcp->capacity ? 2 * tcp->capacity : FIRST_CAPACITY;
    rg_sent_packet *packets = calloc(capacity, sizeof *packets);
    if (!packets)
        return false;
    for (uint32_t i = tcp->oldest; i != tcp->next; i++)
        packets[i % capacity] = *packet_at(tcp, i);
    free(tcp->packets);
    tcp->packets = packets;
    tcp->capacity = capacity;
    return true;
}

void rg_tcp_init(rg_tcp *tcp, const rg_traffic *traffic, uint64_t seed) {
    *tcp =
        (rg_tcp){.traffic = traffic,
                 .path = {.window = RG_FIRST_WINDOW_BYTES, .threshold = INFINITY, .least_rtt_ns = INT64_MAX},
                 .bbr = {.random = seed},
                 .unsent = traffic->objects ? 0 : INFINITY,
                 .probe_ns = INT64_MAX,
                 .timeout_ns = INT64_MAX};
}

void rg_tcp_clear(rg_tcp *tcp) {
    free(tcp->packets);
}

static void arm_timers(rg_tcp *tcp, int64_t now_ns) {
    const rg_congestion *path = &tcp->path;
    int64_t wait_ns =
        path->rtt_ns ? path->rtt_ns + fmax(4 * tcp->rtt_deviation_ns, LEAST_TIMEOUT_NS) : FIRST_TIMEOUT_NS;
    bool probes = path->in_flight && path->rtt_ns && path->state == RG_TCP_OPEN;
    tcp->timeout_ns = path->in_flight ? now_ns + (wait_ns << tcp->backoff) : INT64_MAX;
    tcp->probe_ns = probes ? now_ns + (int64_t)fmin(2 * path->rtt_ns + PROBE_SLACK_NS, wait_ns) : INT64_MAX;
}

static void reduce(rg_tcp *tcp, rg_tcp_state state) {
    if (tcp->traffic->bbr)
        rg_bbr_reduce(&tcp->bbr, &tcp->path, state == RG_TCP_TIMED_OUT);
    else if (tcp->path.state == RG_TCP_OPEN)
        rg_cubic_reduce(&tcp->cubic, &tcp->path, state == RG_TCP_TIMED_OUT);
    tcp->path.state = state;
    tcp->recovery_ends = tcp->next;
    tcp->recovery_window = tcp->path.window;
    tcp->recovery_delivered = tcp->recovery_sent = 0;
}

static void time_out(rg_tcp *tcp) {
    if (!tcp->may_undo) {
        tcp->undo_path = tcp->path;
        tcp->undo_cubic = tcp->cubic;
        tcp->may_undo = true;
    }
    reduce(tcp, RG_TCP_TIMED_OUT);
    tcp->backoff += tcp->backoff < MOST_BACKOFF;
    for (uint32_t i = tcp->written_off > tcp->oldest ? tcp->written_off : tcp->oldest; i < tcp->next; i++)
        tcp->unsent += payload_of(tcp, i);
    tcp->written_off = tcp->next;
    tcp->path.in_flight = tcp->behind_hole = 0;
    tcp->path.window = RG_SEGMENT_BYTES;
}

/* The packets were late, not lost. */
static void undo_timeout(rg_tcp *tcp) {
    for (; tcp->written_off > tcp->oldest; tcp->written_off--) {
        tcp->path.in_flight += packet_at(tcp, tcp->written_off - 1)->bytes;
        tcp->unsent = fmax(tcp->unsent - payload_of(tcp, tcp->written_off - 1), 0);
    }
    tcp->path.window = tcp->undo_path.window;
    tcp->path.threshold = tcp->undo_path.threshold;
    tcp->path.state = RG_TCP_OPEN;
    tcp->cubic = tcp->undo_cubic;
}

/* About a millisecond of the rate, in whole segments. */
static double size_burst(const rg_congestion *path) {
    double pace = path->window < path->threshold / 2 ? SLOW_START_PACE : AVOIDANCE_PACE;
    double rate = path->pacing_rate ? path->pacing_rate : pace * path->window / (double)path->rtt_ns;
    double bytes = rate * BURST_NS + ldexp(UINT16_MAX, -(int)(path->least_rtt_ns / BURST_HALVES_NS));
    return fmax(floor(fmin(bytes, UINT16_MAX) / RG_SEGMENT_BYTES) * RG_SEGMENT_BYTES, LEAST_BURST_BYTES);
}

/* The size of the next packet, or 0 if the window or the send buffer has no room for it. */
static uint32_t size_packet(const rg_tcp *tcp) {
    const rg_congestion *path = &tcp->path;
    const rg_traffic *traffic = tcp->traffic;
    if (!path->rtt_ns) /* the handshake, whose round trip is BBR's first and often its least */
        return path->in_flight ? 0 : traffic->least_bytes;
    if (!tcp->unsent)
        return 0;
    double window = fmin(path->window, traffic->window_bytes - tcp->behind_hole);
    double segments = fmin(size_burst(path), window / BURSTS_IN_WINDOW) / RG_SEGMENT_BYTES;
    /* Only an open flow waits until a whole burst fits. */
    if (path->state != RG_TCP_OPEN)
        segments = fmin(segments, (window - path->in_flight) / RG_SEGMENT_BYTES);
    double bytes = fmax(floor(segments), 1) * RG_SEGMENT_BYTES;
    bytes = fmin(fmin(bytes, traffic->most_bytes), traffic->least_bytes + tcp->unsent);
    return !path->in_flight || path->in_flight + bytes <= window ? (uint32_t)bytes : 0;
}

uint32_t rg_tcp_send(rg_tcp *tcp, int64_t now_ns) {
    rg_congestion *path = &tcp->path;
    bool probes = now_ns >= tcp->probe_ns;
    if (!probes && now_ns >= tcp->timeout_ns)
        time_out(tcp);
    uint32_t bytes = probes                   ? fmin(RG_SEGMENT_BYTES, tcp->traffic->most_bytes)
                     : now_ns < tcp->paced_ns ? 0
                                              : size_packet(tcp);
    bool begins = !path->in_flight;
    if (bytes && make_room(tcp)) {
        if (begins)
            tcp->delivered_ns = tcp->first_sent_ns = now_ns;
        *packet_at(tcp, tcp->next++) = (rg_sent_packet){.bytes = bytes,
                                                        .delivered = path->delivered,
                                                        .sent_ns = now_ns,
                                                        .delivered_ns = tcp->delivered_ns,
                                                        .first_sent_ns = tcp->first_sent_ns};
        path->in_flight += bytes;
        tcp->most_in_flight = fmax(tcp->most_in_flight, path->in_flight);
        tcp->unsent = fmax(tcp->unsent - payload_of(tcp, tcp->next - 1), 0);
        tcp->recovery_sent += bytes;
        if (path->pacing_rate) { /* a late wake-up is made good, by up to half the packet's time */
            double takes_ns = bytes / path->pacing_rate;
            tcp->paced_ns = (int64_t)(fmax(tcp->paced_ns, now_ns - takes_ns / 2) + takes_ns);
        }
    } else {
        bytes = 0;
    }
    if (begins || probes)
        arm_timers(tcp, now_ns);
    if (probes)
        tcp->probe_ns = INT64_MAX;
    return bytes;
}

int64_t rg_tcp_deadline(const rg_tcp *tcp, int64_t now_ns) {
    int64_t due_ns = tcp->probe_ns < tcp->timeout_ns ? tcp->probe_ns : tcp->timeout_ns;
    return now_ns < tcp->paced_ns && tcp->paced_ns < due_ns ? tcp->paced_ns : due_ns;
}

/* Every second segment is acknowledged. In place of the timer for a lone one, it looks whether more follows.
 */
bool rg_tcp_arrive(rg_tcp *tcp, uint32_t sequence) {
    rg_sent_packet *packet = packet_at(tcp, sequence);
    packet->arrived = true;
    if (sequence == tcp->answered && sequence >= QUICK_ACKS && packet->bytes <= RG_SEGMENT_BYTES &&
        sequence + 1 != tcp->next && tcp->path.state == RG_TCP_OPEN)
        return false;
    tcp->answered = sequence + 1;
    return true;
}

static void measure_rtt(rg_tcp *tcp, int64_t rtt_ns) {
    rg_congestion *path = &tcp->path;
    if (!path->rtt_ns) {
        path->rtt_ns = rtt_ns;
        tcp->rtt_deviation_ns = rtt_ns / 2;
    }
    tcp->rtt_deviation_ns += (llabs(rtt_ns - path->rtt_ns) - tcp->rtt_deviation_ns) / 4;
    path->rtt_ns += (rtt_ns - path->rtt_ns) / 8;
    if (rtt_ns < path->least_rtt_ns)
        path->least_rtt_ns = rtt_ns;
}

/* Settles every packet up to this one. */
static rg_ack account(rg_tcp *tcp, uint32_t sequence, int64_t now_ns) {
    rg_congestion *path = &tcp->path;
    const rg_sent_packet *newest = packet_at(tcp, sequence);
    rg_ack ack = {.now_ns = now_ns,
                  .rtt_ns = now_ns - newest->sent_ns + 1,
                  .new_round = newest->delivered >= tcp->round_delivered,
                  .recovering = path->state != RG_TCP_OPEN};
    for (; tcp->oldest <= sequence; tcp->oldest++) {
        const rg_sent_packet *packet = packet_at(tcp, tcp->oldest);
        uint32_t in_flight = tcp->oldest < tcp->written_off ? 0 : packet->bytes;
        path->in_flight -= in_flight;
        if (packet->arrived)
            ack.acked += packet->bytes;
        else
            ack.lost += in_flight;
        if (in_flight && !packet->arrived)
            tcp->unsent += payload_of(tcp, tcp->oldest);
    }
    measure_rtt(tcp, ack.rtt_ns);
    path->delivered += ack.acked;
    if (ack.new_round)
        tcp->round_delivered = path->delivered;
    /* The slower of sending and acknowledging, since either may have come in a heap. */
    double took_ns = fmax(newest->sent_ns - newest->first_sent_ns, now_ns - newest->delivered_ns) + 1;
    ack.rate = took_ns >= path->least_rtt_ns ? (path->delivered - newest->delivered) / took_ns : 0;
    tcp->delivered_ns = now_ns;
    tcp->first_sent_ns = newest->sent_ns;
    return ack;
}

/* Brings the window down to the threshold over one round trip. */
static void reduce_in_proportion(rg_tcp *tcp, const rg_ack *ack) {
    rg_congestion *path = &tcp->path;
    tcp->recovery_delivered += ack->acked;
    double room = path->threshold - path->in_flight;
    double allowed =
        room < 0 ? tcp->recovery_delivered * path->threshold / tcp->recovery_window - tcp->recovery_sent
                 : fmin(room, fmax(tcp->recovery_delivered - tcp->recovery_sent, ack->acked));
    path->window = path->in_flight + fmax(allowed, tcp->recovery_sent ? 0 : RG_SEGMENT_BYTES);
}

void rg_tcp_acknowledge(rg_tcp *tcp, const rg_stamp *reply, int64_t now_ns) {
    rg_congestion *path = &tcp->path;
    if (tcp->may_undo && tcp->oldest < tcp->written_off && packet_at(tcp, tcp->oldest)->arrived)
        undo_timeout(tcp);
    tcp->may_undo = false;
    tcp->backoff = 0;
    rg_ack ack = account(tcp, reply->acknowledged, now_ns);
    bool marked = reply->marks != tcp->marks && !tcp->traffic->bbr;
    tcp->marks = reply->marks;

    if (path->state != RG_TCP_OPEN && reply->acknowledged >= tcp->recovery_ends) {
        if (path->state == RG_TCP_RECOVERY && !tcp->traffic->bbr)
            path->window = path->threshold;
        path->state = RG_TCP_OPEN;
        tcp->behind_hole = 0;
    }
    if (path->state == RG_TCP_OPEN && (ack.lost || marked)) {
        reduce(tcp, RG_TCP_RECOVERY);
        tcp->round_delivered = path->delivered;
    }
    if (path->state == RG_TCP_RECOVERY && (ack.lost || tcp->behind_hole))
        tcp->behind_hole += ack.acked;

    path->burst = size_burst(path);
    if (tcp->traffic->bbr)
        rg_bbr_acknowledge(&tcp->bbr, path, &ack);
    else if (path->state == RG_TCP_RECOVERY)
        reduce_in_proportion(tcp, &ack);
    else if (path->window < fmin(tcp->traffic->window_bytes, 2 * tcp->most_in_flight))
        rg_cubic_acknowledge(&tcp->cubic, path, &ack);
    arm_timers(tcp, now_ns);
}
