#include "proxy/stream.h"

#include <stdlib.h>

#define ENDED_NS (10 * SECOND) /* for a FIN that is sent again */

static rg_tuple number_key(uint32_t number) {
    return (rg_tuple){.source_port = number >> 16, .destination_port = number};
}

rg_stream *rg_stream_new(rg_proxy *proxy, uint32_t number, const rg_tuple *tuple) {
    rg_stream *stream = malloc(sizeof *stream);
    if (!stream)
        return NULL;
    *stream = (rg_stream){.proxy = proxy, .number = number, .socket = RG_FAILED};
    rg_tuple key = number_key(number);
    rg_table_add(&proxy->table, &stream->by_number, stream, &key);
    rg_table_add(&proxy->table, &stream->by_host, stream, tuple);
    rg_list_set(stream, RG_ALL, true);
    rg_stream_enter(stream, RG_CALLING);
    proxy->statistics.connections++;
    proxy->host->streams++;
    return stream;
}

rg_stream *rg_stream_find(const rg_proxy *proxy, uint32_t number) {
    rg_tuple key = number_key(number);
    const rg_entry *entry = rg_table_find(&proxy->table, &key);
    return entry ? entry->stream : NULL;
}

void rg_stream_enter(rg_stream *stream, rg_phase phase) {
    stream->phase = phase;
    stream->since_ns = stream->proxy->now_ns;
    stream->repeats = 0;
    stream->carried |= phase == RG_CARRYING;
    stream->proxy->statistics.opened += phase == RG_CARRYING;
    rg_list_set(stream, RG_TIMED, phase < RG_CARRYING);
    rg_list_set(stream, RG_NOTIFIED, phase == RG_CARRYING);
}

bool rg_stream_repeats(rg_stream *stream) {
    bool is_due = stream->proxy->now_ns - stream->since_ns >= ((4 << stream->repeats) - 2) * RG_TICK_NS;
    stream->repeats += is_due;
    return is_due;
}

void rg_stream_notify(rg_stream *stream, bool readable, bool failed) {
    stream->out.readable |= readable || failed;
    stream->failed |= failed;
    if (stream->phase == RG_CARRYING) {
        rg_list_set(stream, RG_NOTIFIED, true);
        stream->proxy->far_end.wake(stream->proxy->far_end.context);
    }
}

/* Records. */

void rg_stream_write_header(const rg_stream *stream, rg_record_kind kind, uint32_t value, uint8_t *header) {
    rg_record record = {stream->out.traffic_class, kind, stream->number, value};
    if (rg_record_is_answer(record))
        record.traffic_class = RG_CLASS_BEST_EFFORT; /* it never changes, so they stay in order */
    rg_record_write(record, header);
}

void rg_stream_send(const rg_stream *stream, rg_record_kind kind, uint32_t value, const rg_syn *syn) {
    uint8_t record[RG_RECORD_HEADER_BYTES + sizeof syn->packet];
    rg_stream_write_header(stream, kind, value, record);
    if (syn)
        memcpy(record + RG_RECORD_HEADER_BYTES, syn->packet, syn->bytes);
    rg_datapath_offer(stream->proxy->far_end.datapath, record,
                      RG_RECORD_HEADER_BYTES + (syn ? syn->bytes : 0), stream->proxy->now_ns);
}

void rg_stream_turn_down(rg_proxy *proxy, rg_record record) {
    uint8_t header[RG_RECORD_HEADER_BYTES];
    rg_record_write((rg_record){RG_CLASS_BEST_EFFORT, RG_RECORD_RESET, record.stream, 0}, header);
    rg_datapath_offer(proxy->far_end.datapath, header, sizeof header, proxy->now_ns);
}

/* Memory. */

static uint64_t pooled(uint64_t bytes) {
    return most((int64_t)bytes - RG_STREAM_FLOOR_BYTES, 0);
}

void rg_stream_account(rg_stream *stream, uint64_t sent, uint64_t credited) {
    rg_outbound *out = &stream->out;
    stream->proxy->pooled_out += pooled(sent - credited) - pooled(out->sent - out->credited);
    out->sent = sent;
    out->credited = credited;
}

static void count_held(rg_stream *stream, size_t before_bytes) {
    rg_proxy *proxy = stream->proxy;
    uint64_t bytes = stream->in.held.bytes;
    proxy->pooled_in += pooled(bytes) - pooled(before_bytes);
    proxy->statistics.held_bytes += bytes - before_bytes;
    proxy->host->held_bytes += bytes - before_bytes;
}

bool rg_stream_hold(rg_stream *stream, const uint8_t *data, size_t bytes) {
    size_t before_bytes = stream->in.held.bytes;
    bool added = rg_byte_queue_add(&stream->in.held, data, bytes);
    count_held(stream, before_bytes);
    return added && stream->proxy->pooled_in <= RG_STREAM_POOL_BYTES &&
           stream->proxy->host->held_bytes <= RG_MAX_HELD_BYTES;
}

void rg_stream_release(rg_stream *stream, size_t bytes) {
    rg_byte_queue_drop(&stream->in.held, bytes);
    count_held(stream, stream->in.held.bytes + bytes);
}

/* The end. */

static void end(rg_stream *stream) {
    rg_proxy *proxy = stream->proxy;
    rg_stream_account(stream, stream->out.sent, stream->out.sent);
    rg_table_remove(&proxy->table, &stream->by_number);
    rg_list_set(stream, RG_ALL, false);
    rg_list_set(stream, RG_ENDED, true);
    stream->since_ns = proxy->now_ns;
    proxy->statistics.connections--;
    proxy->host->streams--;
    proxy->host->closed_streams++;
}

static void close_socket(rg_stream *stream, bool clean) {
    rg_proxy *proxy = stream->proxy;
    if (stream->socket >= 0)
        rg_host_close(proxy->host, stream->socket);
    stream->socket = RG_FAILED;
    rg_stream_release(stream, stream->in.held.bytes);
    rg_stream_enter(stream, RG_CLOSED);
    rg_list_set(stream, RG_READABLE, false);
    rg_list_set(stream, RG_OWING, false);
    rg_list_set(stream, RG_UNANSWERED, false);
    if (!stream->carried)
        rg_table_remove(&proxy->table, &stream->by_host);
    proxy->statistics.resets += stream->carried && !clean;
}

void rg_stream_close(rg_stream *stream, rg_record_kind last) {
    if (stream->phase == RG_CLOSED)
        return;
    close_socket(stream, last == RG_RECORD_CLOSE);
    if (stream->is_shared)
        rg_stream_send(stream, last, 0, NULL);
    if (stream->far_closed || !stream->is_shared)
        end(stream);
}

void rg_stream_far_closed(rg_stream *stream) {
    stream->far_closed = true;
    rg_stream_account(stream, stream->out.sent, stream->out.sent);
    if (stream->phase == RG_CLOSED)
        end(stream);
}

/* The far host may wait for ever on a gateway that was killed, and we know its sequence numbers only roughly.
 * If the reset is within its window, or the ACK is not, it answers with an ACK (RFC 5961). That now comes as
 * a packet to our host, whose reset is exact. */
static void rouse_far_host(const rg_stream *stream, uint64_t offset) {
    rg_segment segment = {.tuple = stream->by_host.key,
                          .seq = stream->out.far_first_seq + offset,
                          .ack = stream->in.far_first_seq + stream->in.received};
    static const uint8_t flags[] = {TH_ACK, TH_ACK | TH_RST};
    for (size_t i = 0; i < sizeof flags; i++) {
        uint8_t packet[RG_MAX_BARE_SEGMENT_BYTES];
        segment.flags = flags[i];
        rg_datapath_offer(stream->proxy->far_end.datapath, packet,
                          rg_segment_make(packet, &segment, &(rg_tcp_options){0}), stream->proxy->now_ns);
    }
}

void rg_stream_rouse(rg_stream *stream) {
    if (!rg_stream_repeats(stream))
        return;
    if (stream->out.credited != stream->out.sent)
        rouse_far_host(stream, stream->out.credited);
    rouse_far_host(stream, stream->out.sent + stream->out.ended);
}

void rg_stream_orphan(rg_stream *stream) {
    uint64_t credited = stream->out.credited;
    if (stream->phase != RG_CLOSED)
        close_socket(stream, false);
    rg_table_remove(&stream->proxy->table, &stream->by_host);
    end(stream);
    stream->out.credited = credited;
    stream->repeats = 0;
    rg_list_set(stream, RG_TIMED, stream->carried && !stream->far_closed);
}

static void free_stream(rg_stream *stream) {
    rg_table_remove(&stream->proxy->table, &stream->by_host);
    rg_table_remove(&stream->proxy->table, &stream->by_socket);
    rg_list_set(stream, RG_ENDED, false);
    rg_list_set(stream, RG_TIMED, false);
    stream->proxy->host->closed_streams--;
    free(stream);
}

void rg_streams_expire(rg_proxy *proxy) {
    RG_EACH_STREAM(stream, proxy, RG_ENDED) {
        bool crowded = proxy->host->closed_streams > proxy->host->most_streams;
        if (proxy->now_ns - stream->since_ns < (crowded ? RG_TICK_NS : ENDED_NS))
            return;
        free_stream(stream);
    }
}

void rg_stream_cut(rg_stream *stream) {
    if (stream->phase == RG_CARRYING) {
        uint8_t packet[RG_MAX_BARE_SEGMENT_BYTES];
        rg_segment reset = {rg_tuple_reversed(&stream->by_host.key), stream->in.next_seq, .flags = TH_RST};
        rg_host_deliver(stream->proxy->host, packet, rg_segment_make(packet, &reset, &(rg_tcp_options){0}));
    }
    rg_stream_close(stream, RG_RECORD_RESET);
}

void rg_stream_discard(rg_stream *stream) {
    rg_stream_cut(stream);
    if (stream->by_number.back)
        end(stream);
    free_stream(stream);
}
