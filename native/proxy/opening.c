/* The two hosts shake hands with each other, and the sockets step in afterwards:
 *
 *     client        its gateway        the server's gateway        server
 *       SYN   ->    CALLING     OPEN ->      CALLING         ->     SYN
 *                                            PROVING         <-   SYN-ACK
 *                   PROVING  <- ACCEPT       GREETING
 *     SYN-ACK <-    GREETING
 *       ACK   ->    CARRYING CONFIRM ->      CARRYING        ->     ACK
 *
 * So a refusal, an ICMP error or a silence reaches the client as it is. And until CARRYING, either gateway
 * may step aside, and the connection goes on as packets. It does when a packet of it comes by any other way.
 *
 * PROVING asks the new socket for an ACK, which shows that no firewall or route stands between it and us.
 *
 * An *early* stream saves a round trip: its client's gateway makes up the SYN-ACK, and sends OPEN_EARLY once
 * it is CARRYING. That cannot be taken back, so it is only for a server that has lately answered this client.
 */
#include "proxy/opening.h"

#include "proxy/stream.h"

#define KNOWN_NS (15 * SECOND)     /* "lately" */
#define EARLY_RTT_NS (10 * MS)     /* a shorter round trip is not worth a wrong guess */
#define HANDSHAKE_NS (15 * SECOND) /* for each phase */
#define CONFIRM_NS (180 * SECOND)  /* longer than a server waits for the handshake's ACK */
#define PROOF_NS (500 * MS)
#define BLOCKED_NS (60 * SECOND)
/* An early stream's hosts disagree on the server's sequence numbers by chance, and on the client's by this
 * much. So if both gateways die, neither host can take the other's packets for its stream. */
#define EARLY_SHIFT (1u << 30)

enum {
    MOST_UNANSWERED = 256, /* early streams, which the far end has no way to turn down */
    EARLY_WINDOW = 65535,
    EARLY_SCALE = 9,
    FIRST_PORT = 49152, /* that a socket connects to: the private ones, which no rule is about */
};

static bool is_clients(const rg_stream *stream) {
    return !(stream->number & RG_FAR_STREAM);
}

static rg_syn *hosts_syn(rg_stream *stream) {
    return is_clients(stream) ? &stream->syn : &stream->syn_ack;
}

static rg_syn *far_hosts_syn(rg_stream *stream) {
    return is_clients(stream) ? &stream->syn_ack : &stream->syn;
}

/* How many eighths of each limit may be in use. The last is kept for early streams that are on their way. */
typedef enum { FOR_EARLY_CALLS = 6, FOR_CALLS = 7, FOR_ANYTHING = 8 } room;

static bool has_room(const rg_proxy *proxy, room wanted) {
    const rg_host *host = proxy->host;
    uint64_t eighths = wanted;
    /* Open streams need the other half of the memory. */
    return proxy->now_ns >= proxy->blocked_until_ns &&
           8 * proxy->statistics.connections < eighths * rg_proxy_most_streams(proxy) &&
           8 * host->streams < eighths * host->most_streams &&
           16 * (uint64_t)most(proxy->pooled_in, proxy->pooled_out) < eighths * RG_STREAM_POOL_BYTES &&
           16 * host->held_bytes < eighths * RG_MAX_HELD_BYTES;
}

/* Servers that have lately answered. */

static uint64_t hash_of_server(const rg_proxy *proxy, rg_tuple tuple) {
    tuple.source_port = 0;
    return rg_table_hash(&proxy->table, &tuple);
}

static void remember_server(const rg_stream *stream, rg_known_server server) {
    server.hash = hash_of_server(stream->proxy, stream->by_host.key);
    stream->proxy->servers[server.hash % RG_KNOWN_SERVERS] = server;
}

static const rg_known_server *find_server(const rg_proxy *proxy, const rg_tuple *tuple) {
    uint64_t hash = hash_of_server(proxy, *tuple);
    const rg_known_server *server = &proxy->servers[hash % RG_KNOWN_SERVERS];
    return server->hash == hash && proxy->now_ns < server->until_ns ? server : NULL;
}

void rg_opening_far_closed(rg_stream *stream) {
    if (is_clients(stream) && (!stream->carried || rg_list_has(stream, RG_UNANSWERED))) {
        remember_server(stream, (rg_known_server){0});
        stream->proxy->far_room = 0;
    }
}

/* Packets for the host and the socket. */

static void deliver(const rg_stream *stream, const rg_segment *segment, const rg_tcp_options *options) {
    uint8_t packet[RG_MAX_BARE_SEGMENT_BYTES];
    rg_host_deliver(stream->proxy->host, packet, rg_segment_make(packet, segment, options));
}

static void deliver_far_hosts_syn(rg_stream *stream) {
    rg_host_deliver(stream->proxy->host, far_hosts_syn(stream)->packet, far_hosts_syn(stream)->bytes);
}

static rg_tcp_side side_of(const rg_syn *syn, const rg_syn *other) {
    bool scales = syn->options.scale != RG_NO_SCALE && other->options.scale != RG_NO_SCALE;
    return (rg_tcp_side){syn->segment.seq + 1, syn->segment.window, scales ? syn->options.scale : 0};
}

/* The ACK that the sender of `syn` would send for `other`, to the receiver of `to`'s packets. */
static void acknowledge(const rg_stream *stream, const rg_entry *to, const rg_syn *syn, const rg_syn *other,
                        uint32_t behind) {
    rg_tcp_side side = side_of(syn, other);
    deliver(stream,
            &(rg_segment){rg_tuple_reversed(&to->key), side.next - behind, other->segment.seq + 1,
                          .window = side.window >> side.scale, .flags = TH_ACK, .marks = syn->segment.marks},
            &(rg_tcp_options){.stamps = syn->options.stamps && other->options.stamps,
                              .stamp = syn->options.stamp,
                              .echo = other->options.stamp});
}

/* The steps. */

static void take_hosts_syn(rg_stream *stream, const rg_syn *syn) {
    rg_outbound *out = &stream->out;
    *hosts_syn(stream) = *syn;
    out->first_seq = out->far_first_seq = syn->segment.seq + 1;
    out->dscp = out->seen_dscp = syn->segment.marks.dscp;
    out->traffic_class = out->next_class = out->seen_class =
        rg_datapath_class_of(stream->proxy->far_end.datapath, syn->packet, syn->bytes);
}

static void take_far_hosts_syn(rg_stream *stream, const rg_syn *syn, uint32_t shift) {
    *far_hosts_syn(stream) = *syn;
    rg_syn_adapt(far_hosts_syn(stream), stream->proxy->host->mtu, shift);
    stream->in.far_first_seq = syn->segment.seq + 1;
    stream->in.next_seq = stream->in.far_first_seq + shift;
    stream->in.marks = syn->segment.marks;
}

/* Leaves the connection to packets. */
static void step_aside(rg_stream *stream) {
    rg_stream_close(stream, RG_RECORD_RESET);
}

static void give_up_proving(rg_stream *stream) {
    rg_proxy *proxy = stream->proxy;
    if (proxy->proved_ns <= stream->since_ns)
        proxy->blocked_until_ns = proxy->now_ns + BLOCKED_NS;
    if (is_clients(stream) && !stream->is_early)
        deliver_far_hosts_syn(stream);
    else if (is_clients(stream) || !stream->is_early)
        rg_datapath_offer(proxy->far_end.datapath, hosts_syn(stream)->packet, hosts_syn(stream)->bytes,
                          proxy->now_ns);
    proxy->statistics.plain++;
    step_aside(stream);
}

static void start_proving(rg_stream *stream) {
    rg_proxy *proxy = stream->proxy;
    const rg_syn *own = far_hosts_syn(stream), *peer = hosts_syn(stream);
    rg_socket_plan plan = {.tuple = stream->by_host.key,
                           .own = side_of(own, peer),
                           .peer = side_of(peer, own),
                           .mss = peer->options.mss,
                           .sack = own->options.sack && peer->options.sack,
                           .stamps = own->options.stamps && peer->options.stamps,
                           .stamp = own->options.stamp};
    plan.tuple.destination_port = proxy->next_port++ | FIRST_PORT;
    rg_stream_enter(stream, RG_PROVING);
    stream->socket = rg_host_open(proxy->host, &plan, stream);
    const rg_entry *taken = stream->socket < 0 ? NULL : rg_table_find(&proxy->table, &plan.tuple);
    if (stream->socket < 0 || (taken && taken->stream->phase != RG_CLOSED)) {
        give_up_proving(stream);
        return;
    }
    rg_table_add(&proxy->table, &stream->by_socket, stream, &plan.tuple);
    if (plan.stamps) /* gives it the stamp to echo */
        acknowledge(stream, &stream->by_socket, peer, own, 0);
    acknowledge(stream, &stream->by_socket, peer, own, 1);
}

static void answer_early(rg_stream *stream, const rg_known_server *server) {
    const rg_syn *syn = &stream->syn;
    rg_tuple salted = syn->segment.tuple;
    salted.version ^= stream->number << 8;
    uint64_t random = rg_table_hash(&stream->proxy->table, &salted);
    rg_segment segment = {rg_tuple_reversed(&syn->segment.tuple),
                          random >> 32,
                          syn->segment.seq + 1,
                          .window = EARLY_WINDOW,
                          .flags = TH_SYN | TH_ACK,
                          .marks = server->marks};
    rg_tcp_options options = {server->mss,
                              syn->options.scale == RG_NO_SCALE ? RG_NO_SCALE : EARLY_SCALE,
                              syn->options.sack,
                              syn->options.stamps,
                              .stamp = stream->proxy->now_ns / MS,
                              .echo = syn->options.stamp};
    uint8_t packet[RG_MAX_BARE_SEGMENT_BYTES];
    rg_syn syn_ack;
    rg_syn_read(&syn_ack, packet, rg_segment_make(packet, &segment, &options));
    stream->is_early = true;
    stream->out.far_first_seq += EARLY_SHIFT;
    rg_list_set(stream, RG_UNANSWERED, true);
    take_far_hosts_syn(stream, &syn_ack, 0);
    start_proving(stream);
}

/* How many early streams may be on their way. */
static uint32_t early_room(const rg_proxy *proxy) {
    return has_room(proxy, FOR_EARLY_CALLS) ? least(MOST_UNANSWERED, rg_proxy_most_streams(proxy) / 8) : 0;
}

static bool may_answer_early(const rg_proxy *proxy) {
    return (int64_t)proxy->lists[RG_UNANSWERED].count < least(early_room(proxy), proxy->far_room) &&
           rg_proxy_lanes(proxy).quickest_rtt_ns >= EARLY_RTT_NS;
}

bool rg_opening_call(rg_proxy *proxy, const uint8_t *packet, size_t bytes, bool is_reused) {
    rg_syn syn;
    if (!rg_syn_read(&syn, packet, bytes) || !has_room(proxy, FOR_CALLS) || rg_proxy_lanes(proxy).dark_ns)
        return false;
    uint32_t number;
    do
        number = proxy->next_number++ & ~RG_FAR_STREAM;
    while (rg_stream_find(proxy, number));
    rg_stream *stream = rg_stream_new(proxy, number, &syn.segment.tuple);
    if (!stream)
        return false;
    take_hosts_syn(stream, &syn);
    const rg_known_server *server = find_server(proxy, &syn.segment.tuple);
    if (server && !is_reused && may_answer_early(proxy)) {
        answer_early(stream, server);
    } else {
        stream->is_shared = true;
        rg_stream_send(stream, RG_RECORD_OPEN, 0, &syn);
    }
    return true;
}

void rg_opening_take_call(rg_proxy *proxy, rg_record record, const uint8_t *packet, size_t bytes,
                          bool allowed) {
    rg_syn syn;
    if (!rg_syn_read(&syn, packet, bytes) || syn.segment.flags != TH_SYN ||
        !proxy->far_end.may_send(proxy->far_end.context, packet, bytes)) {
        rg_stream_turn_down(proxy, record);
        return;
    }
    bool is_early = record.kind == RG_RECORD_OPEN_EARLY;
    rg_tuple tuple = rg_tuple_reversed(&syn.segment.tuple);
    const rg_entry *taken = rg_table_find(&proxy->table, &tuple);
    rg_stream *stream = allowed && has_room(proxy, is_early ? FOR_ANYTHING : FOR_CALLS) &&
                                (!taken || taken->stream->phase == RG_CLOSED)
                            ? rg_stream_new(proxy, record.stream, &tuple)
                            : NULL;
    if (!stream) {
        rg_stream_turn_down(proxy, record);
        proxy->statistics.plain++;
        if (taken && taken->stream->phase == RG_CLOSED)
            rg_table_remove(&proxy->table, &taken->stream->by_host);
        if (!is_early && !(taken && taken->stream->phase == RG_CARRYING))
            rg_host_deliver(proxy->host, syn.packet, syn.bytes);
        return;
    }
    stream->is_shared = true;
    stream->is_early = is_early;
    stream->out.traffic_class = RG_CLASS_BEST_EFFORT;
    stream->out.far_first_seq = record.value;
    take_far_hosts_syn(stream, &syn, is_early ? EARLY_SHIFT : 0);
    deliver_far_hosts_syn(stream);
}

static bool read_syn_ack(const rg_stream *stream, rg_syn *syn_ack, const uint8_t *packet, size_t bytes,
                         uint32_t ack) {
    rg_tuple tuple = rg_tuple_reversed(&stream->syn.segment.tuple);
    return rg_syn_read(syn_ack, packet, bytes) && syn_ack->segment.flags & TH_ACK &&
           syn_ack->segment.ack == ack && rg_tuple_equal(&syn_ack->segment.tuple, &tuple);
}

static bool take_accept(rg_stream *stream, rg_record record, const uint8_t *packet, size_t bytes) {
    rg_syn syn_ack;
    bool is_awaited = stream->is_early ? rg_list_has(stream, RG_UNANSWERED) : stream->phase == RG_CALLING;
    if (!is_clients(stream) || !is_awaited ||
        !read_syn_ack(stream, &syn_ack, packet, bytes, stream->out.far_first_seq))
        return false;
    stream->proxy->far_room = record.value;
    remember_server(stream, (rg_known_server){.until_ns = stream->proxy->now_ns + KNOWN_NS,
                                              syn_ack.options.mss,
                                              syn_ack.segment.marks});
    rg_list_set(stream, RG_UNANSWERED, false);
    if (stream->is_early) {
        stream->in.far_first_seq = syn_ack.segment.seq + 1;
        stream->in.marks = syn_ack.segment.marks;
    } else {
        take_far_hosts_syn(stream, &syn_ack, 0);
        start_proving(stream);
    }
    return true;
}

static void greet_server(rg_stream *stream) {
    acknowledge(stream, &stream->by_host, &stream->syn, &stream->syn_ack, 0);
    rg_stream_enter(stream, RG_CARRYING);
}

bool rg_opening_take_record(rg_stream *stream, rg_record record, const uint8_t *packet, size_t bytes) {
    if (record.kind == RG_RECORD_ACCEPT)
        return take_accept(stream, record, packet, bytes);
    if (is_clients(stream) || stream->phase != RG_GREETING)
        return false;
    greet_server(stream);
    return true;
}

void rg_opening_from_socket(rg_stream *stream, const rg_segment *segment) {
    /* Its first packet is a probe of its own, which is one byte behind. */
    if (stream->phase != RG_PROVING || segment->flags != TH_ACK || segment->seq != stream->in.next_seq)
        return;
    stream->proxy->proved_ns = stream->proxy->now_ns + 1;
    rg_stream_enter(stream, RG_GREETING);
    if (is_clients(stream)) {
        deliver_far_hosts_syn(stream);
        return;
    }
    rg_stream_send(stream, RG_RECORD_ACCEPT, early_room(stream->proxy), &stream->syn_ack);
    if (stream->is_early)
        greet_server(stream);
}

static bool from_client(rg_stream *stream, const rg_segment *segment) {
    if (segment->flags == TH_SYN && segment->seq == stream->syn.segment.seq) {
        if (stream->phase == RG_GREETING)
            deliver_far_hosts_syn(stream);
        return stream->phase != RG_CALLING;
    }
    if (stream->phase != RG_GREETING || (segment->flags & (TH_SYN | TH_RST | TH_ACK)) != TH_ACK) {
        step_aside(stream);
        return false;
    }
    if (segment->ack == stream->in.next_seq) {
        stream->is_shared = true;
        if (stream->is_early)
            rg_stream_send(stream, RG_RECORD_OPEN_EARLY, stream->in.next_seq, &stream->syn);
        else
            rg_stream_send(stream, RG_RECORD_CONFIRM, 0, NULL);
        rg_stream_enter(stream, RG_CARRYING);
    }
    return true;
}

static bool from_server(rg_stream *stream, const rg_segment *segment, const uint8_t *packet, size_t bytes) {
    bool is_stale = (segment->flags & (TH_ACK | TH_RST)) == TH_ACK && segment->ack != stream->in.next_seq;
    rg_syn syn_ack;
    if (stream->phase == RG_CALLING && read_syn_ack(stream, &syn_ack, packet, bytes, stream->in.next_seq)) {
        uint32_t given_seq = stream->out.far_first_seq;
        take_hosts_syn(stream, &syn_ack);
        if (stream->is_early)
            stream->out.far_first_seq = given_seq;
        start_proving(stream);
    } else if (stream->phase == RG_CALLING && stream->is_early && is_stale) {
        /* It has an older connection with this tuple, and the client is not there to say so. */
        deliver(stream, &(rg_segment){stream->syn.segment.tuple, segment->ack, .flags = TH_RST},
                &(rg_tcp_options){0});
    } else if (stream->phase == RG_CALLING || segment->flags != (TH_SYN | TH_ACK)) {
        step_aside(stream);
        return stream->is_early;
    }
    return true;
}

bool rg_opening_from_host(rg_stream *stream, const rg_segment *segment, const uint8_t *packet, size_t bytes) {
    return is_clients(stream) ? from_client(stream, segment) : from_server(stream, segment, packet, bytes);
}

bool rg_opening_from_far_host(rg_stream *stream, const rg_segment *segment) {
    if (stream->is_early)
        return true;
    if (!is_clients(stream) && segment->flags == TH_SYN && segment->seq == stream->syn.segment.seq) {
        if (stream->phase == RG_CALLING)
            deliver_far_hosts_syn(stream);
        return true;
    }
    step_aside(stream);
    return false;
}

void rg_opening_tick(rg_stream *stream) {
    int64_t waited_ns = stream->proxy->now_ns - stream->since_ns;
    bool speaks_for_far_host =
        is_clients(stream) ? stream->phase == RG_GREETING : stream->is_early && stream->phase == RG_CALLING;
    if (stream->phase == RG_PROVING && waited_ns >= PROOF_NS) {
        give_up_proving(stream);
    } else if (waited_ns >= (is_clients(stream) || stream->is_early ? HANDSHAKE_NS : CONFIRM_NS)) {
        step_aside(stream);
    } else if (speaks_for_far_host && rg_stream_repeats(stream)) {
        deliver_far_hosts_syn(stream);
    }
}
