#include "pump/tcp_carrier.h"

#include <errno.h>
#include <net/if.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "pump/clock.h"

enum {
    LENGTH_BYTES = 2,
    FRAME_BYTES = LENGTH_BYTES + RG_MAX_DATAGRAM_BYTES,
    READ_BYTES = 128 << 10,
    UNSENT_BYTES = RG_BURST_BYTES, /* in the kernel; the link's controller keeps it far below this */
    STRANGER_BYTES = 256 << 10,    /* room for what a far end sends under keys that a restart has lost */
    EVENTS_PER_TURN = 16,
    ACCEPTS_PER_TURN = 16,
};

#define STRANGER_NS (10 * SECOND)
#define SILENCE_NS (4 * RG_RESERVE_KEEPALIVE_S * SECOND)

/* What an epoll event is for: a listener's number, the timer, or else a connection's name. */
enum { TIMER = RG_MAX_LINKS };

typedef struct {
    size_t bytes;
    uint8_t data[FRAME_BYTES];
} part_of_frame;

typedef struct {
    int descriptor;
    uint32_t listener;
    rg_address_pair source;
    bool connecting, trusted, awaits_room;
    int64_t expires_ns;
    size_t read_bytes;
    part_of_frame unread, unsent;
} connection;

struct rg_tcp_carrier {
    int epoll, timer, listeners[RG_MAX_LINKS];
    bool timer_runs;
    uint32_t opened, strangers;
    size_t places;                                   /* no connection is at or after this place */
    connection *connections[RG_MAX_TCP_CONNECTIONS]; /* each at its name, modulo the size */
    uint8_t buffer[FRAME_BYTES + READ_BYTES];
};

static bool watch(rg_tcp_carrier *carrier, int operation, int descriptor, uint32_t events, uint32_t name) {
    return !epoll_ctl(carrier->epoll, operation, descriptor, &(struct epoll_event){events, {.u32 = name}});
}

static void run_timer(rg_tcp_carrier *carrier, bool runs) {
    struct timespec period = {.tv_sec = runs};
    if (runs != carrier->timer_runs)
        timerfd_settime(carrier->timer, 0, &(struct itimerspec){period, period}, NULL);
    carrier->timer_runs = runs;
}

static connection *find(const rg_tcp_carrier *carrier, uint32_t name) {
    connection *found = name ? carrier->connections[name % RG_MAX_TCP_CONNECTIONS] : NULL;
    return found && found->source.remote.connection == name ? found : NULL;
}

/* With a reset: what waits in the socket is stale, and must not hold up or outlive the next connection. */
static void end(rg_tcp_carrier *carrier, connection *self) {
    setsockopt(self->descriptor, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1},
               sizeof(struct linger));
    close(self->descriptor);
    carrier->strangers -= !self->trusted;
    carrier->connections[self->source.remote.connection % RG_MAX_TCP_CONNECTIONS] = NULL;
    while (carrier->places && !carrier->connections[carrier->places - 1])
        carrier->places--;
    free(self);
}

/* Where there is no room, the connection that would expire first gives up its place. */
static size_t free_place(rg_tcp_carrier *carrier) {
    bool crowded = carrier->strangers == RG_MAX_TCP_STRANGERS;
    connection *oldest = NULL;
    for (size_t place = 0; place < RG_MAX_TCP_CONNECTIONS; place++) {
        connection *each = carrier->connections[place];
        if (!each && !crowded)
            return place;
        if (each && !(crowded && each->trusted) && (!oldest || each->expires_ns < oldest->expires_ns))
            oldest = each;
    }
    size_t place = oldest->source.remote.connection % RG_MAX_TCP_CONNECTIONS;
    end(carrier, oldest);
    return place;
}

/* Owns `descriptor` from here on. NULL, with errno set, if it cannot be kept. */
static connection *adopt(rg_tcp_carrier *carrier, uint32_t listener, int descriptor, rg_address remote,
                         int64_t now_ns) {
    size_t place = free_place(carrier);
    carrier->opened = carrier->opened % (UINT32_MAX / RG_MAX_TCP_CONNECTIONS) + 1;
    remote.connection = carrier->opened * RG_MAX_TCP_CONNECTIONS + place;
    connection *self = calloc(1, sizeof *self);
    if (!self || !watch(carrier, EPOLL_CTL_ADD, descriptor, EPOLLIN, remote.connection)) {
        free(self);
        close(descriptor);
        return NULL;
    }
    rg_socket_set(descriptor, IPPROTO_TCP, TCP_NODELAY, 1);
    rg_socket_set(descriptor, IPPROTO_TCP, TCP_NOTSENT_LOWAT, UNSENT_BYTES);
    self->descriptor = descriptor;
    self->listener = listener;
    self->source.remote = remote;
    self->expires_ns = now_ns + STRANGER_NS;
    carrier->connections[place] = self;
    carrier->places = most(carrier->places, place + 1);
    carrier->strangers++;
    run_timer(carrier, true);
    return self;
}

/* Writing. */

static void await_room(rg_tcp_carrier *carrier, connection *self) {
    bool awaits = self->connecting || self->unsent.bytes;
    if (awaits != self->awaits_room)
        watch(carrier, EPOLL_CTL_MOD, self->descriptor, EPOLLIN | (awaits ? EPOLLOUT : 0),
              self->source.remote.connection);
    self->awaits_room = awaits;
}

/* A connection that has failed takes nothing, and is ended when it is next read. */
static size_t write_some(const connection *self, struct iovec *parts, size_t count) {
    return most(
        sendmsg(self->descriptor, &(struct msghdr){.msg_iov = parts, .msg_iovlen = count}, MSG_NOSIGNAL), 0);
}

static void write_unsent(connection *self) {
    part_of_frame *unsent = &self->unsent;
    size_t written = unsent->bytes ? write_some(self, &(struct iovec){unsent->data, unsent->bytes}, 1) : 0;
    memmove(unsent->data, unsent->data + written, unsent->bytes -= written);
}

/* Keeps the rest of the frame in which the write stopped. */
static void keep_unsent(connection *self, const struct iovec *parts, size_t frames, size_t written) {
    for (; frames && written >= LENGTH_BYTES + parts[1].iov_len; frames--, parts += 2)
        written -= LENGTH_BYTES + parts[1].iov_len;
    if (!frames)
        return;
    part_of_frame *unsent = &self->unsent;
    memcpy(mempcpy(unsent->data, parts[0].iov_base, LENGTH_BYTES), parts[1].iov_base, parts[1].iov_len);
    unsent->bytes = LENGTH_BYTES + parts[1].iov_len - written;
    memmove(unsent->data, unsent->data + written, unsent->bytes);
}

void rg_tcp_carrier_send(rg_tcp_carrier *carrier, const rg_address *to, const uint8_t *bytes,
                         const uint16_t *lengths, size_t count) {
    connection *self = find(carrier, to->connection);
    if (!self)
        return;
    write_unsent(self);
    if (self->unsent.bytes)
        return;
    uint8_t headers[RG_BURST_DATAGRAMS][LENGTH_BYTES];
    struct iovec parts[2 * RG_BURST_DATAGRAMS];
    for (size_t i = 0; i < count; bytes += lengths[i++]) {
        rg_store(headers[i], lengths[i], LENGTH_BYTES);
        parts[2 * i] = (struct iovec){headers[i], LENGTH_BYTES};
        parts[2 * i + 1] = (struct iovec){(void *)bytes, lengths[i]};
    }
    keep_unsent(self, parts, count, write_some(self, parts, 2 * count));
    await_room(carrier, self);
}

/* Reading. */

/* False if the connection is to be ended. `reader` may end it too, so it is not touched afterwards. */
static bool read_frames(rg_tcp_carrier *carrier, connection *self, rg_tcp_reader *reader, void *context,
                        int64_t now_ns) {
    uint8_t *first = carrier->buffer, *after = mempcpy(first, self->unread.data, self->unread.bytes);
    ssize_t bytes = read(self->descriptor, after, READ_BYTES);
    if (bytes <= 0)
        return bytes < 0 && errno == EAGAIN;
    if (!self->trusted && self->read_bytes > STRANGER_BYTES)
        return false;
    self->read_bytes += bytes;
    after += bytes;
    uint8_t *rest = first;
    for (size_t length; after - rest >= LENGTH_BYTES; rest += LENGTH_BYTES + length) {
        length = rg_load(rest, LENGTH_BYTES);
        if (!length || length > RG_MAX_DATAGRAM_BYTES)
            return false;
        if ((size_t)(after - rest) < LENGTH_BYTES + length)
            break;
    }
    memcpy(self->unread.data, rest, self->unread.bytes = after - rest);
    uint32_t listener = self->listener;
    rg_arrival arrival = {.source = self->source, .arrival_ns = now_ns};
    for (; first < rest; first = arrival.bytes + arrival.length) {
        arrival.bytes = first + LENGTH_BYTES;
        arrival.length = arrival.segment_bytes = rg_load(first, LENGTH_BYTES);
        reader(context, listener, &arrival);
    }
    return true;
}

/* A listener is heard once and then asked for again, so that a lack of descriptors cannot spin the pump. */
static void await_callers(rg_tcp_carrier *carrier, int operation, uint32_t listener) {
    if (carrier->listeners[listener] >= 0)
        watch(carrier, operation, carrier->listeners[listener], EPOLLIN | EPOLLONESHOT, listener);
}

static void accept_callers(rg_tcp_carrier *carrier, uint32_t listener, int64_t now_ns) {
    for (int left = ACCEPTS_PER_TURN; left > 0; left--) {
        rg_sockaddr name;
        int descriptor = accept4(carrier->listeners[listener], &name.any, &(socklen_t){sizeof name},
                                 SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (descriptor >= 0) {
            adopt(carrier, listener, descriptor, rg_address_from(&name), now_ns);
        } else if (errno == EAGAIN) {
            break;
        } else if (errno != ECONNABORTED) {
            run_timer(carrier, true);
            return;
        }
    }
    await_callers(carrier, EPOLL_CTL_MOD, listener);
}

static void sweep(rg_tcp_carrier *carrier, int64_t now_ns) {
    if (read(carrier->timer, &(uint64_t){0}, sizeof(uint64_t)) < 0)
        return;
    for (size_t place = 0; place < carrier->places; place++)
        if (carrier->connections[place] && carrier->connections[place]->expires_ns <= now_ns)
            end(carrier, carrier->connections[place]);
    for (uint32_t listener = 0; listener < RG_MAX_LINKS; listener++)
        await_callers(carrier, EPOLL_CTL_MOD, listener);
    run_timer(carrier, carrier->places);
}

void rg_tcp_carrier_serve(rg_tcp_carrier *carrier, rg_tcp_reader *reader, void *context, int64_t now_ns) {
    struct epoll_event events[EVENTS_PER_TURN];
    int count = epoll_wait(carrier->epoll, events, EVENTS_PER_TURN, 0);
    for (const struct epoll_event *event = events; event < events + count; event++) {
        uint32_t name = event->data.u32;
        connection *self = find(carrier, name);
        if (name < TIMER) {
            accept_callers(carrier, name, now_ns);
        } else if (name == TIMER) {
            sweep(carrier, now_ns);
        } else if (self) {
            self->connecting = false;
            write_unsent(self);
            await_room(carrier, self);
            if (event->events & ~EPOLLOUT && !read_frames(carrier, self, reader, context, now_ns))
                end(carrier, self);
        }
    }
}

/* Setting up. */

rg_tcp_carrier *rg_tcp_carrier_new(void) {
    rg_tcp_carrier *carrier = calloc(1, sizeof *carrier);
    if (!carrier)
        return NULL;
    memset(carrier->listeners, -1, sizeof carrier->listeners);
    carrier->epoll = epoll_create1(EPOLL_CLOEXEC);
    carrier->timer = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    if (carrier->epoll >= 0 && carrier->timer >= 0 &&
        watch(carrier, EPOLL_CTL_ADD, carrier->timer, EPOLLIN, TIMER))
        return carrier;
    int error = errno;
    rg_tcp_carrier_free(carrier);
    errno = error;
    return NULL;
}

void rg_tcp_carrier_free(rg_tcp_carrier *carrier) {
    if (!carrier)
        return;
    for (uint32_t listener = 0; listener < RG_MAX_LINKS; listener++)
        rg_tcp_carrier_listen(carrier, listener, -1);
    close(carrier->timer);
    close(carrier->epoll);
    free(carrier);
}

int rg_tcp_carrier_descriptor(const rg_tcp_carrier *carrier) {
    return carrier->epoll;
}

int rg_tcp_carrier_listen(rg_tcp_carrier *carrier, uint32_t listener, int descriptor) {
    if (descriptor != -1 && (descriptor = rg_descriptor_adopt(descriptor)) < 0)
        return errno;
    for (size_t place = 0; place < carrier->places; place++)
        if (carrier->connections[place] && carrier->connections[place]->listener == listener)
            end(carrier, carrier->connections[place]);
    if (carrier->listeners[listener] >= 0) {
        /* The caller may hold the socket open, and closing our duplicate would then leave it watched. */
        watch(carrier, EPOLL_CTL_DEL, carrier->listeners[listener], 0, listener);
        close(carrier->listeners[listener]);
    }
    carrier->listeners[listener] = descriptor;
    await_callers(carrier, EPOLL_CTL_ADD, listener);
    return 0;
}

/* Gives `descriptor` the interface, the mark and the address of `model`. */
static bool leave_alike(int descriptor, int model, sa_family_t family) {
    char interface[IFNAMSIZ] = "";
    socklen_t interface_bytes = sizeof interface, name_bytes = sizeof(rg_sockaddr);
    int mark = rg_socket_get(model, SOL_SOCKET, SO_MARK);
    rg_sockaddr name;
    if (getsockopt(model, SOL_SOCKET, SO_BINDTODEVICE, interface, &interface_bytes) ||
        setsockopt(descriptor, SOL_SOCKET, SO_BINDTODEVICE, interface, interface_bytes) ||
        (mark && !rg_socket_set(descriptor, SOL_SOCKET, SO_MARK, mark)) ||
        getsockname(model, &name.any, &name_bytes))
        return false;
    rg_address local = rg_address_from(&name);
    bool is_bound = rg_address_is_answerable(&local);
    local.port = 0;
    name_bytes = rg_address_to(&local, &name);
    return !is_bound || name.any.sa_family != family || !bind(descriptor, &name.any, name_bytes);
}

void rg_tcp_carrier_call(rg_tcp_carrier *carrier, uint32_t listener, int udp_socket, rg_address *to,
                         int64_t now_ns) {
    rg_sockaddr name;
    socklen_t name_bytes = rg_address_to(to, &name);
    int descriptor = socket(name.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (descriptor < 0)
        return;
    if (!leave_alike(descriptor, udp_socket, name.any.sa_family) ||
        (connect(descriptor, &name.any, name_bytes) && errno != EINPROGRESS)) {
        close(descriptor);
        return;
    }
    connection *self = adopt(carrier, listener, descriptor, *to, now_ns);
    if (!self)
        return;
    self->connecting = true;
    await_room(carrier, self);
    *to = self->source.remote;
}

rg_tcp_state rg_tcp_carrier_state(const rg_tcp_carrier *carrier, const rg_address *address) {
    const connection *self = find(carrier, address->connection);
    return !self ? RG_TCP_CLOSED : self->connecting ? RG_TCP_CONNECTING : RG_TCP_OPEN;
}

void rg_tcp_carrier_trust(rg_tcp_carrier *carrier, const rg_address *source, int64_t now_ns) {
    connection *self = find(carrier, source->connection);
    if (!self)
        return;
    carrier->strangers -= !self->trusted;
    self->trusted = true;
    self->expires_ns = now_ns + SILENCE_NS;
}

void rg_tcp_carrier_hang_up(rg_tcp_carrier *carrier, const rg_address *address) {
    connection *self = find(carrier, address->connection);
    if (self)
        end(carrier, self);
}
