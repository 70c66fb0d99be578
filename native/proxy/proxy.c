/* What the two ends agree on, and which packet or record goes where. */
#include <math.h>
#include <stdlib.h>

#include "proxy/carrying.h"
#include "proxy/opening.h"
#include "proxy/stream.h"

#define LOST_NS (7200 * SECOND) /* of darkness; as long as TCP's keepalive waits */

enum { MOST_ANSWER_BYTES = 16 << 20 };
enum { HELLO_SENT = 1, HELLO_WANTS = 2, HELLO_CAN = 4, HELLO_ASKS = 8 };

/* To a far end without a proxy, a HELLO is a packet that its host drops without a word: one of an
 * experimental protocol, for the multicast group that is never assigned. Its flags follow this header. */
static const uint8_t hello_header[] = {0x45, 0,    0, 21, 0, 0, 0,   0, 1, 253,
                                       0xd8, 0xec, 0, 0,  0, 0, 224, 0, 0, 0};

rg_proxy *rg_proxy_new(rg_host *host, const rg_far_end *far_end, uint64_t seed) {
    rg_proxy *proxy = calloc(1, sizeof *proxy);
    if (!proxy || !rg_table_init(&proxy->table, seed)) {
        free(proxy);
        return NULL;
    }
    proxy->host = host;
    proxy->far_end = *far_end;
    proxy->next_port = proxy->next_number = rg_table_hash(&proxy->table, &(rg_tuple){0});
    for (rg_list_name name = 0; name < RG_LISTS; name++)
        TAILQ_INIT(&proxy->lists[name].streams);
    return proxy;
}

void rg_proxy_free(rg_proxy *proxy) {
    if (!proxy)
        return;
    RG_EACH_STREAM(stream, proxy, RG_ALL) {
        rg_stream_discard(stream);
    }
    RG_EACH_STREAM(stream, proxy, RG_ENDED) {
        rg_stream_discard(stream);
    }
    rg_table_free(&proxy->table);
    free(proxy);
}

/* The two ends. */

static uint8_t own_hello(const rg_proxy *proxy) {
    return HELLO_SENT | proxy->wanted * HELLO_WANTS | rg_proxy_lanes(proxy).reliable * HELLO_CAN;
}

static void say_hello(rg_proxy *proxy) {
    uint8_t record[RG_RECORD_HEADER_BYTES + sizeof hello_header + 1];
    rg_record_write((rg_record){RG_CLASS_BEST_EFFORT, RG_RECORD_HELLO, 0, 0}, record);
    memcpy(record + RG_RECORD_HEADER_BYTES, hello_header, sizeof hello_header);
    proxy->hello = own_hello(proxy);
    record[sizeof record - 1] = proxy->hello | !proxy->far_hello * HELLO_ASKS;
    rg_datapath_offer(proxy->far_end.datapath, record, sizeof record, proxy->now_ns);
}

static void take_hello(rg_proxy *proxy, const uint8_t *body, size_t bytes) {
    if (bytes <= sizeof hello_header)
        return;
    proxy->far_hello = body[sizeof hello_header] | HELLO_SENT;
    if (proxy->far_hello & HELLO_ASKS)
        say_hello(proxy);
}

static bool is_asked_for(const rg_proxy *proxy) {
    return proxy->wanted || proxy->far_hello & HELLO_WANTS;
}

static bool is_agreed(const rg_proxy *proxy) {
    return is_asked_for(proxy) && proxy->hello & proxy->far_hello & HELLO_CAN;
}

static void orphan_all(rg_proxy *proxy) {
    proxy->far_room = 0;
    RG_EACH_STREAM(stream, proxy, RG_ALL) {
        if (stream->phase != RG_CARRYING || !stream->far_closed) /* else it has all that will come */
            rg_stream_orphan(stream);
    }
}

/* Every call begins with this, so that no record of an old stream reaches a new run of the far end. */
static void follow_far_end(rg_proxy *proxy, int64_t now_ns) {
    uint64_t meetings = rg_datapath_meetings(proxy->far_end.datapath);
    proxy->now_ns = now_ns;
    if (meetings == proxy->meetings)
        return;
    proxy->meetings = meetings;
    proxy->hello = proxy->far_hello = 0;
    orphan_all(proxy);
}

void rg_proxy_lose_far_end(rg_proxy *proxy, int64_t now_ns) {
    follow_far_end(proxy, now_ns);
    orphan_all(proxy);
}

void rg_proxy_wish(rg_proxy *proxy, bool wanted) {
    proxy->wanted = wanted;
}

void rg_proxy_recheck(rg_proxy *proxy, int64_t now_ns) {
    follow_far_end(proxy, now_ns);
    RG_EACH_STREAM(stream, proxy, RG_ALL) {
        uint8_t packet[RG_MAX_BARE_SEGMENT_BYTES];
        rg_segment segment = {.tuple = rg_tuple_reversed(&stream->by_host.key)};
        size_t bytes = rg_segment_make(packet, &segment, &(rg_tcp_options){0});
        if (!proxy->far_end.may_send(proxy->far_end.context, packet, bytes))
            rg_stream_cut(stream);
    }
}

/* From the device. */

static void pass_on(rg_proxy *proxy, uint8_t *packet, size_t bytes, const rg_entry *to, rg_marks marks) {
    rg_tuple tuple = rg_tuple_reversed(&to->key);
    rg_segment_readdress(packet, &tuple, marks);
    rg_host_deliver(proxy->host, packet, bytes);
}

static void from_socket(rg_stream *stream, const rg_segment *segment, uint8_t *packet, size_t bytes) {
    if (!stream->carried) {
        rg_opening_from_socket(stream, segment);
        return;
    }
    uint32_t end = segment->seq + segment->payload_bytes + !!(segment->flags & TH_FIN);
    if (before(stream->in.next_seq, end))
        stream->in.next_seq = end;
    /* A later connection may have the tuple by now. */
    const rg_entry *owner =
        stream->by_host.back ? NULL : rg_table_find(&stream->proxy->table, &stream->by_host.key);
    if (!owner)
        pass_on(stream->proxy, packet, bytes, &stream->by_host, stream->in.marks);
}

static bool from_host(rg_stream *stream, const rg_segment *segment, uint8_t *packet, size_t bytes) {
    if (stream->phase < RG_CARRYING) {
        bool taken = rg_opening_from_host(stream, segment, packet, bytes);
        if (stream->phase != RG_CARRYING || segment->flags & TH_SYN)
            return taken;
    }
    /* A new connection has to wait for this one's last bytes. The socket would refuse it. */
    if ((segment->flags == TH_SYN && stream->out.has_fin) || !stream->by_socket.back)
        return true;
    if (stream->phase == RG_CARRYING)
        rg_carrying_watch(stream, segment, packet, bytes);
    pass_on(stream->proxy, packet, bytes, &stream->by_socket, segment->marks);
    return true;
}

/* The socket has to learn the MTU of the way to its host. */
static bool take_too_big(rg_proxy *proxy, const uint8_t *packet, size_t bytes) {
    rg_too_big message;
    if (!rg_too_big_read(&message, packet, bytes))
        return false;
    rg_tuple tuple = rg_tuple_reversed(&message.tuple);
    const rg_entry *entry = rg_table_find(&proxy->table, &tuple);
    if (!entry || entry != &entry->stream->by_host || entry->stream->phase != RG_CARRYING)
        return false;
    uint8_t made[RG_MAX_TOO_BIG_BYTES];
    message.tuple = entry->stream->by_socket.key;
    rg_host_deliver(proxy->host, made, rg_too_big_make(made, &message));
    return true;
}

/* The entry for a packet's tuple. A SYN begins a new connection, so a closed stream makes way for it. */
static rg_entry *find(rg_proxy *proxy, const rg_tuple *tuple, uint8_t flags, bool *is_reused) {
    rg_entry *entry = rg_table_find(&proxy->table, tuple);
    if (!entry || entry->stream->phase != RG_CLOSED || flags != TH_SYN)
        return entry;
    *is_reused = !entry->stream->far_closed;
    rg_table_remove(&proxy->table, entry);
    return NULL;
}

bool rg_proxy_from_device(rg_proxy *proxy, uint8_t *packet, size_t bytes, int64_t now_ns) {
    follow_far_end(proxy, now_ns);
    rg_segment segment;
    if (!rg_segment_read(&segment, packet, bytes))
        return take_too_big(proxy, packet, bytes);
    bool is_reused = false;
    rg_entry *entry = find(proxy, &segment.tuple, segment.flags, &is_reused);
    if (entry && entry == &entry->stream->by_socket) {
        from_socket(entry->stream, &segment, packet, bytes);
        return true;
    }
    if (entry)
        return from_host(entry->stream, &segment, packet, bytes);
    if (segment.flags != TH_SYN || !is_asked_for(proxy))
        return false;
    bool taken = is_agreed(proxy) && rg_opening_call(proxy, packet, bytes, is_reused);
    proxy->statistics.plain += !taken;
    return taken;
}

/* From the tunnel. */

static void take_last(rg_stream *stream, bool clean) {
    rg_opening_far_closed(stream);
    stream->far_failed = !clean || !stream->in.ended || !stream->out.ended;
    rg_stream_far_closed(stream);
    /* An early stream's bytes may be ahead of its server's answer. */
    if (stream->phase < RG_CARRYING && !(stream->is_early && stream->number & RG_FAR_STREAM))
        rg_stream_close(stream, RG_RECORD_RESET);
    else
        rg_list_set(stream, RG_NOTIFIED, stream->phase == RG_CARRYING);
}

/* A far end that sends and does not listen would fill our memory with answers, which are never dropped. */
static bool is_listening(const rg_proxy *proxy) {
    rg_lanes lanes = rg_proxy_lanes(proxy);
    double backlog_bytes = fmin(lanes.capacity * lanes.slowest_rtt_ns, RG_STREAM_POOL_BYTES);
    return lanes.waiting_bytes < MOST_ANSWER_BYTES + backlog_bytes + proxy->pooled_out;
}

static void take_record(rg_proxy *proxy, rg_record record, const uint8_t *body, size_t bytes) {
    record.stream ^= RG_FAR_STREAM;
    rg_stream *stream = rg_stream_find(proxy, record.stream);
    bool is_last = record.kind == RG_RECORD_CLOSE || record.kind == RG_RECORD_RESET;
    bool opens = record.kind == RG_RECORD_OPEN || record.kind == RG_RECORD_OPEN_EARLY;
    bool greets = record.kind == RG_RECORD_ACCEPT || record.kind == RG_RECORD_CONFIRM;
    if (record.kind == RG_RECORD_HELLO) {
        if (!proxy->far_hello || is_listening(proxy))
            take_hello(proxy, body, bytes);
    } else if (!stream || !stream->is_shared) {
        if (!is_listening(proxy))
            return;
        if (opens && record.stream & RG_FAR_STREAM)
            rg_opening_take_call(proxy, record, body, bytes, proxy->hello & HELLO_CAN);
        else if (!is_last && !rg_record_is_answer(record))
            rg_stream_turn_down(proxy, record);
    } else if (stream->far_closed) {
        return; /* only an answer can come after the last record */
    } else if (is_last) {
        take_last(stream, record.kind == RG_RECORD_CLOSE);
    } else if (stream->phase != RG_CLOSED) {
        bool made_sense = greets ? rg_opening_take_record(stream, record, body, bytes)
                                 : !opens && rg_carrying_take_record(stream, record, body, bytes);
        if (!made_sense || (record.kind == RG_RECORD_DSCP && !is_listening(proxy)))
            rg_stream_close(stream, RG_RECORD_RESET);
    }
}

bool rg_proxy_from_tunnel(rg_proxy *proxy, const uint8_t *packet, size_t bytes, int64_t now_ns) {
    follow_far_end(proxy, now_ns);
    if (rg_is_record(packet, bytes)) {
        take_record(proxy, rg_record_read(packet), packet + RG_RECORD_HEADER_BYTES,
                    bytes - RG_RECORD_HEADER_BYTES);
        return true;
    }
    rg_segment segment;
    if (!rg_segment_read(&segment, packet, bytes))
        return false;
    rg_tuple tuple = rg_tuple_reversed(&segment.tuple);
    const rg_entry *entry = find(proxy, &tuple, segment.flags, &(bool){0});
    if (!entry)
        return false;
    /* The host of an open stream hears from its socket alone. */
    return entry->stream->phase >= RG_CARRYING || rg_opening_from_far_host(entry->stream, &segment);
}

/* Time. */

static void tick(rg_proxy *proxy) {
    RG_EACH_STREAM(stream, proxy, RG_TIMED) {
        if (stream->phase == RG_CLOSED)
            rg_stream_rouse(stream);
        else
            (stream->phase == RG_CARRYING ? rg_carrying_tick : rg_opening_tick)(stream);
    }
    rg_streams_expire(proxy);
    if (rg_proxy_lanes(proxy).dark_ns >= LOST_NS)
        orphan_all(proxy);
    proxy->tick_ns = proxy->now_ns + RG_TICK_NS;
}

int64_t rg_proxy_work(rg_proxy *proxy, int64_t now_ns) {
    follow_far_end(proxy, now_ns);
    if (now_ns >= proxy->tick_ns)
        tick(proxy);
    if (proxy->meetings && proxy->hello != own_hello(proxy))
        say_hello(proxy);
    int64_t deadline_ns = rg_carrying_work(proxy);
    return proxy->lists[RG_TIMED].count ? least(deadline_ns, proxy->tick_ns) : deadline_ns;
}

rg_proxy_statistics rg_proxy_describe(const rg_proxy *proxy, int64_t now_ns) {
    rg_proxy_statistics statistics = proxy->statistics;
    statistics.state = !is_asked_for(proxy)               ? RG_PROXY_OFF
                       : !is_agreed(proxy)                ? RG_PROXY_UNANSWERED
                       : now_ns < proxy->blocked_until_ns ? RG_PROXY_BLOCKED
                                                          : RG_PROXY_ON;
    return statistics;
}
