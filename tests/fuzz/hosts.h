/* A model of all that a proxy's host is: its device, its sockets, and the clients and servers behind it.
 *
 * Handshakes, FINs and resets are packets, as the proxy has to see them. Bytes pass between a program and its
 * socket directly. Each program checks every byte that it reads, and that a clean end is the true one.
 */
#pragma once
#include "base/time.h"
#include "input.h"
#include "proxy/stream.h"

enum { CONNECTIONS = 24, SERVERS = 2, DEVICE_PACKETS = 1024, FIRST_CLIENT_PORT = 1000, GATEWAY = 99 };

typedef struct gateway gateway;

/* One end of a connection. */
typedef struct program {
    gateway *at;
    struct program *peer;
    rg_tuple tuple; /* of its packets */
    uint32_t first_seq, peer_seq;
    bool is_client, refuses, established, has_fin, has_eof, is_reset;
    uint8_t dscp;
    uint64_t offered, taken; /* what it has written, and what of that the socket has read */
    uint64_t room, read;     /* how far it is ready to read, and how far it has */
    int64_t repeat_ns;
    /* Its socket at the gateway. */
    rg_stream *stream;
    rg_socket_plan plan;
    bool has_carried;
} program;

struct gateway {
    rg_host host;
    rg_proxy *proxy;
    bool is_firewalled;
    rg_syn device[DEVICE_PACKETS]; /* what waits to be read; only the bytes are used */
    size_t first, end;
};

static program programs[2 * CONNECTIONS]; /* each client, and then its server */
static size_t program_count;
static bool meddled; /* a far end that lies may make any stream say anything */

static uint8_t byte_at(const program *writer, uint64_t offset) {
    return offset + (offset >> 8) * 7 + (offset >> 16) * 13 + (writer - programs) * 29;
}

static void emit(gateway *at, rg_segment segment) {
    if (at->end - at->first == DEVICE_PACKETS)
        return;
    rg_syn *slot = &at->device[at->end++ % DEVICE_PACKETS];
    rg_tcp_options options = {1460, 7, .sack = true, .stamps = segment.tuple.version == 6};
    slot->bytes = rg_segment_make(slot->packet, &segment, &options);
}

static void say(const program *self, uint8_t flags, uint64_t offset) {
    emit(self->at, (rg_segment){self->tuple, self->first_seq + offset, self->peer_seq, .window = 65535,
                                .flags = flags, .marks.dscp = self->dscp});
}

static void notify(const program *self) {
    if (self->stream)
        rg_stream_notify(self->stream, true, self->is_reset);
}

static bool is_active(const program *self) {
    return self->established && !self->is_reset;
}

static void hear(program *self, const rg_segment *segment) {
    bool is_answer = self->is_client && !self->established && segment->ack == self->first_seq;
    if (segment->flags & TH_RST) {
        self->is_reset |= (is_answer || self->established) && !(self->has_eof && self->has_fin);
        notify(self);
    } else if (self->refuses || self->is_reset) {
        emit(self->at, (rg_segment){self->tuple, segment->ack, segment->seq + 1, .flags = TH_RST | TH_ACK});
    } else if (segment->flags == TH_SYN && !self->is_client && !self->established) {
        self->peer_seq = segment->seq + 1;
        say(self, TH_SYN | TH_ACK, -1);
    } else if (segment->flags == (TH_SYN | TH_ACK) && is_answer) {
        self->peer_seq = segment->seq + 1;
        self->established = true;
        say(self, TH_ACK, 0);
    } else if (segment->flags == TH_ACK && !self->is_client && segment->ack == self->first_seq) {
        self->established = true;
    }
}

void rg_host_deliver(rg_host *host, const uint8_t *packet, size_t bytes) {
    rg_segment segment;
    if (!rg_segment_read(&segment, packet, bytes))
        return;
    rg_tuple back = rg_tuple_reversed(&segment.tuple);
    for (program *self = programs; self < programs + program_count; self++) {
        if (&self->at->host != host)
            continue;
        if (rg_tuple_equal(&back, &self->tuple))
            hear(self, &segment);
        else if (self->stream && rg_tuple_equal(&back, &self->plan.tuple) && !self->at->is_firewalled &&
                 segment.flags == TH_ACK && segment.seq == self->plan.peer.next - 1)
            emit(self->at, (rg_segment){self->plan.tuple, self->plan.own.next, .flags = TH_ACK});
    }
}

int rg_host_open(rg_host *host, rg_socket_plan *plan, rg_stream *stream) {
    for (program *self = programs; self < programs + program_count; self++)
        if (&self->at->host == host && rg_tuple_equal(&stream->by_host.key, &self->tuple) && !self->stream) {
            REQUIRE(meddled || plan->peer.next == self->first_seq);
            plan->tuple.source[3] = GATEWAY;
            self->plan = *plan;
            self->stream = stream;
            notify(self);
            return self - programs;
        }
    return RG_FAILED;
}

static program *owner_of(int socket) {
    REQUIRE(socket >= 0 && programs[socket].stream);
    return &programs[socket];
}

static program *user_of(int socket) {
    program *self = owner_of(socket);
    REQUIRE(meddled || self->plan.own.next == self->peer_seq);
    self->has_carried = true;
    return self;
}

/* As in Linux, a reset reads like a clean end once a write has reported it. */
ssize_t rg_host_read(rg_host *host, int socket, uint8_t *data, size_t bytes) {
    (void)host;
    program *self = user_of(socket);
    REQUIRE(bytes);
    if (self->taken == self->offered)
        return self->has_fin || self->is_reset ? 0 : RG_NOT_NOW;
    bytes = least(bytes, self->offered - self->taken);
    for (size_t i = 0; i < bytes; i++)
        data[i] = byte_at(self, self->taken++);
    return bytes;
}

ssize_t rg_host_write(rg_host *host, int socket, const uint8_t *data, size_t bytes, bool urgent) {
    (void)host;
    program *self = user_of(socket);
    REQUIRE(bytes && !self->has_eof && (meddled || !urgent));
    if (self->is_reset)
        return RG_FAILED;
    bytes = least(bytes, self->room - self->read);
    for (size_t i = 0; i < bytes; i++, self->read++)
        REQUIRE(data[i] == byte_at(self->peer, self->read) || meddled);
    return bytes;
}

void rg_host_finish(rg_host *host, int socket) {
    (void)host;
    program *self = user_of(socket);
    REQUIRE(meddled || (self->peer->has_fin && self->read == self->peer->offered));
    self->has_eof = true;
}

bool rg_host_is_drained(rg_host *host, int socket) {
    (void)host;
    return !owner_of(socket)->is_reset;
}

void rg_host_close(rg_host *host, int socket) {
    (void)host;
    program *self = owner_of(socket);
    self->stream = NULL;
    if (!self->has_eof || !self->has_fin || self->taken < self->offered)
        emit(self->at, (rg_segment){self->plan.tuple, self->plan.own.next + self->read, .flags = TH_RST});
}
