/* Credit. A stream may have only so much on its way that the far socket has not taken: its floor, and a part
 * of what is left of a pool. So a reader that stalls holds back no one else, an idle stream holds nothing,
 * and the far end's memory is bounded.
 *
 * Ends. END is sent only if the host's FIN was seen right after the last byte, since a read of 0 may also
 * hide an error. After a failure, the bytes before it are still passed on, for as long as they keep moving.
 */
#include "proxy/carrying.h"

#include "proxy/stream.h"

#define RECORD_NS (2 * MS)       /* of the links' time: a record is delivered whole, and others wait for it */
#define BACKLOG_NS (5 * MS)      /* bridges the pump's pauses */
#define LEAST_CREDIT_NS (2 * MS) /* between two of a stream */
#define STALLED_NS (5 * SECOND)  /* after a failure */

enum {
    LEAST_RECORD_BYTES = 1400,
    MOST_RECORD_BYTES = 65000,
    LEAST_WINDOW_BYTES = 1 << 20,
    POOL_PARTS = 4,
    EARNED_BYTES = 16, /* for each that is read */
    STREAMS_A_TURN = 128,
    BYTES_A_TURN = 512 << 10,
};

/* What the links call for just now. */
typedef struct {
    int64_t record_bytes;
    int64_t backlog_bytes; /* of a stream, in the datapath's queue */
    int64_t window_bytes;
} allowance;

static int64_t credit_interval_ns(rg_lanes lanes) {
    return most(lanes.quickest_rtt_ns / 2, LEAST_CREDIT_NS);
}

/* A far link is used only while more waits than the near ones can carry in its delay. */
static allowance allow(rg_lanes lanes, size_t streams) {
    int64_t backlog_ns = BACKLOG_NS + lanes.slowest_rtt_ns * 3 / 4;
    int64_t loop_ns = backlog_ns + 3 * lanes.slowest_rtt_ns / 2 + credit_interval_ns(lanes);
    int64_t backlog_bytes =
        clamp_real(lanes.capacity * backlog_ns / streams, LEAST_RECORD_BYTES, RG_STREAM_POOL_BYTES);
    return (allowance){
        clamp_real(lanes.capacity * RECORD_NS, LEAST_RECORD_BYTES, least(backlog_bytes, MOST_RECORD_BYTES)),
        backlog_bytes,
        clamp_real(LEAST_WINDOW_BYTES + lanes.capacity * loop_ns, 0, RG_STREAM_POOL_BYTES),
    };
}

static bool is_failing(const rg_stream *stream) {
    return stream->failed || stream->far_failed;
}

static void note_progress(rg_stream *stream) {
    stream->since_ns = stream->proxy->now_ns;
}

/* To the host. */

static uint64_t written(const rg_stream *stream) {
    return stream->in.received - stream->in.held.bytes;
}

/* Writes bytes that begin at `offset`. Returns how many were taken. */
static size_t write_socket(rg_stream *stream, const uint8_t *data, size_t bytes, uint64_t offset) {
    uint64_t urgent_end = stream->in.urgent_end;
    bool is_urgent = offset + 1 == urgent_end;
    if (offset < urgent_end)
        bytes = is_urgent ? 1 : least(bytes, urgent_end - 1 - offset);
    ssize_t taken = rg_host_write(stream->proxy->host, stream->socket, data, bytes, is_urgent);
    if (taken > 0)
        note_progress(stream);
    stream->failed |= taken == RG_FAILED;
    stream->out.readable |= stream->failed;
    return most(taken, 0);
}

static void flush(rg_stream *stream) {
    rg_inbound *in = &stream->in;
    for (size_t bytes, taken = 1; taken && in->held.bytes && !stream->failed;) {
        const uint8_t *data = rg_byte_queue_peek(&in->held, &bytes);
        rg_stream_release(stream, taken = write_socket(stream, data, bytes, written(stream)));
    }
    if (stream->failed) {
        rg_stream_release(stream, in->held.bytes);
    } else if (in->ended && !in->finished && !in->held.bytes) {
        rg_host_finish(stream->proxy->host, stream->socket);
        in->finished = true;
    }
}

static void owe_credit(rg_stream *stream) {
    rg_proxy *proxy = stream->proxy;
    if (stream->failed || stream->far_closed ||
        written(stream) - stream->in.credited < RG_STREAM_FLOOR_BYTES / 2)
        return;
    if (!proxy->lists[RG_OWING].count)
        proxy->credit_ns = proxy->now_ns + credit_interval_ns(rg_proxy_lanes(proxy));
    rg_list_set(stream, RG_OWING, true);
}

static bool take_data(rg_stream *stream, const uint8_t *data, size_t bytes) {
    rg_inbound *in = &stream->in;
    bool goes_at_once = stream->phase == RG_CARRYING && !in->held.bytes && !stream->failed;
    size_t taken = goes_at_once ? write_socket(stream, data, bytes, in->received) : 0;
    in->received += bytes;
    return stream->failed || taken == bytes || rg_stream_hold(stream, data + taken, bytes - taken);
}

/* To the far end. */

static int64_t credit_of(const rg_stream *stream, int64_t window_bytes) {
    int64_t unread = stream->out.sent - stream->out.credited;
    /* The pool's second half is earned by reading, so that a crowd which never reads cannot take it. */
    int64_t pool =
        least(RG_STREAM_POOL_BYTES / 2 + EARNED_BYTES * stream->out.credited, RG_STREAM_POOL_BYTES);
    int64_t share = most(pool - (int64_t)stream->proxy->pooled_out, 0) / POOL_PARTS;
    return least(window_bytes, RG_STREAM_FLOOR_BYTES + share) - unread;
}

/* Records of one stream are in order only within a class. So before it changes, the far end must have all. */
static void follow_dscp(rg_stream *stream) {
    rg_outbound *out = &stream->out;
    if (out->dscp_pending || out->dscp == out->seen_dscp)
        return;
    out->dscp_pending = true;
    out->next_class = out->seen_class;
    rg_stream_send(stream, RG_RECORD_DSCP, out->dscp = out->seen_dscp, NULL);
}

static bool may_read(const rg_stream *stream) {
    const rg_outbound *out = &stream->out;
    return stream->phase == RG_CARRYING && out->readable && !out->ended && !stream->far_closed &&
           out->traffic_class == out->next_class;
}

static void end_reading(rg_stream *stream) {
    rg_outbound *out = &stream->out;
    if (out->has_fin && out->fin_seq == (uint32_t)(out->first_seq + out->sent)) {
        out->ended = true;
        rg_stream_send(stream, RG_RECORD_END, out->sent, NULL);
        rg_list_set(stream, RG_NOTIFIED, true);
    } else {
        rg_stream_close(stream, RG_RECORD_RESET);
    }
}

/* Reads the socket into the datapath, while that has room. Returns how many bytes. */
static int64_t feed(rg_stream *stream, allowance allowed, int64_t budget_bytes) {
    rg_proxy *proxy = stream->proxy;
    rg_datapath *datapath = proxy->far_end.datapath;
    rg_outbound *out = &stream->out;
    uint8_t header[RG_RECORD_HEADER_BYTES], *record;
    rg_stream_write_header(stream, RG_RECORD_DATA, 0, header);
    int64_t room = least(allowed.backlog_bytes - rg_datapath_waiting_bytes(datapath, header), budget_bytes);
    int64_t fed = 0, credit = 1;
    while (fed < room && may_read(stream) && (credit = credit_of(stream, allowed.window_bytes)) > 0 &&
           (record = rg_datapath_offer_space(datapath))) {
        /* A read stops short of an urgent byte. */
        bool is_urgent = out->has_urgent && out->urgent_seq == (uint32_t)(out->first_seq + out->sent);
        ssize_t bytes = rg_host_read(proxy->host, stream->socket, record + RG_RECORD_HEADER_BYTES,
                                     is_urgent ? 1 : least(credit, allowed.record_bytes));
        if (bytes == RG_NOT_NOW) {
            out->readable = false;
        } else if (!bytes) {
            end_reading(stream);
        } else {
            out->has_urgent &= !is_urgent;
            rg_stream_write_header(stream, is_urgent ? RG_RECORD_URGENT : RG_RECORD_DATA, out->sent, record);
            rg_datapath_offer(datapath, record, RG_RECORD_HEADER_BYTES + bytes, proxy->now_ns);
            rg_stream_account(stream, out->sent + bytes, out->credited);
            note_progress(stream);
            fed += bytes;
        }
    }
    rg_list_set(stream, RG_READABLE, false);
    rg_list_set(stream, RG_READABLE, may_read(stream) && credit > 0);
    return fed;
}

/* Returns when it is due again. */
static int64_t feed_all(rg_proxy *proxy) {
    const rg_list *readable = &proxy->lists[RG_READABLE];
    if (!readable->count)
        return NEVER;
    rg_lanes lanes = rg_proxy_lanes(proxy);
    allowance allowed = allow(lanes, readable->count);
    int64_t budget_bytes = BYTES_A_TURN, turns = least(readable->count, STREAMS_A_TURN), busy = 0;
    for (int64_t turn = 0; turn < turns && budget_bytes > 0; turn++) {
        int64_t fed = feed(rg_list_first(proxy, RG_READABLE), allowed, budget_bytes);
        budget_bytes -= fed;
        busy += fed > 0;
    }
    if (!readable->count)
        return NEVER;
    bool is_behind = budget_bytes <= 0 || busy == STREAMS_A_TURN;
    return proxy->now_ns + (is_behind       ? 0
                            : lanes.dark_ns ? RG_TICK_NS
                                            : BACKLOG_NS / 2 + lanes.quickest_rtt_ns / 16);
}

/* Both ways. */

/* Acts on whatever has changed. */
static void settle(rg_stream *stream) {
    rg_host *host = stream->proxy->host;
    flush(stream);
    owe_credit(stream);
    if (is_failing(stream) && !rg_list_has(stream, RG_TIMED)) {
        rg_list_set(stream, RG_TIMED, true);
        note_progress(stream);
    }
    if (!stream->far_closed)
        follow_dscp(stream);
    if (may_read(stream))
        rg_list_set(stream, RG_READABLE, true);
    bool has_ended = stream->out.ended && stream->in.finished;
    if (stream->failed && (stream->out.ended || stream->far_closed))
        rg_stream_close(stream, RG_RECORD_RESET);
    else if ((has_ended || stream->far_failed) && !stream->in.held.bytes &&
             rg_host_is_drained(host, stream->socket))
        rg_stream_close(stream, has_ended ? RG_RECORD_CLOSE : RG_RECORD_RESET);
}

void rg_carrying_watch(rg_stream *stream, const rg_segment *segment, const uint8_t *packet, size_t bytes) {
    rg_outbound *out = &stream->out;
    if (segment->flags & TH_FIN) {
        out->has_fin = true;
        out->fin_seq = segment->seq + segment->payload_bytes;
    }
    if (segment->flags & TH_URG && segment->urgent) {
        out->has_urgent = true;
        out->urgent_seq = segment->seq + segment->urgent - 1;
    }
    if (segment->payload_bytes && segment->marks.dscp != out->seen_dscp) {
        out->seen_dscp = segment->marks.dscp;
        out->seen_class = rg_datapath_class_of(stream->proxy->far_end.datapath, packet, bytes);
        rg_list_set(stream, RG_NOTIFIED, true);
    }
    if (stream->far_failed) /* no event tells that the last bytes were acknowledged */
        rg_list_set(stream, RG_NOTIFIED, true);
}

static bool take_credit(rg_stream *stream, uint32_t offset) {
    const rg_outbound *out = &stream->out;
    uint32_t more = offset - (uint32_t)out->credited;
    if (more > out->sent - out->credited)
        return false;
    rg_stream_account(stream, out->sent, out->credited + more);
    return true;
}

static bool take_record(rg_stream *stream, rg_record record, const uint8_t *data, size_t bytes) {
    rg_inbound *in = &stream->in;
    bool is_next = !in->ended && record.value == (uint32_t)in->received;
    switch (record.kind) {
    case RG_RECORD_URGENT:
        in->urgent_end = in->received + 1;
        return is_next && bytes == 1 && take_data(stream, data, bytes);
    case RG_RECORD_DATA:
        return is_next && bytes && take_data(stream, data, bytes);
    case RG_RECORD_END:
        return in->ended = is_next;
    case RG_RECORD_DSCP:
        in->marks.dscp = record.value & 63;
        rg_stream_send(stream, RG_RECORD_DSCP_TAKEN, 0, NULL);
        return true;
    case RG_RECORD_DSCP_TAKEN:
        stream->out.traffic_class = stream->out.next_class;
        stream->out.dscp_pending = false;
        return true;
    case RG_RECORD_CREDIT:
        return take_credit(stream, record.value);
    default:
        return true; /* a later release's */
    }
}

bool rg_carrying_take_record(rg_stream *stream, rg_record record, const uint8_t *data, size_t bytes) {
    if (!take_record(stream, record, data, bytes))
        return false;
    rg_list_set(stream, RG_NOTIFIED, stream->phase == RG_CARRYING);
    return true;
}

void rg_carrying_tick(rg_stream *stream) {
    if (stream->proxy->now_ns - stream->since_ns >= STALLED_NS)
        rg_stream_close(stream, RG_RECORD_RESET);
    else
        rg_list_set(stream, RG_NOTIFIED, true);
}

static void settle_all(rg_proxy *proxy) {
    RG_EACH_STREAM(stream, proxy, RG_NOTIFIED) {
        rg_list_set(stream, RG_NOTIFIED, false);
        settle(stream);
    }
}

int64_t rg_carrying_work(rg_proxy *proxy) {
    settle_all(proxy);
    int64_t deadline_ns = feed_all(proxy);
    settle_all(proxy);
    if (proxy->lists[RG_OWING].count && has_come(proxy->credit_ns, proxy->now_ns, &deadline_ns))
        RG_EACH_STREAM(stream, proxy, RG_OWING) {
            rg_list_set(stream, RG_OWING, false);
            rg_stream_send(stream, RG_RECORD_CREDIT, stream->in.credited = written(stream), NULL);
        }
    return deadline_ns;
}
