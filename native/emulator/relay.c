#include "emulator/emulator.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum {
    MAX_PORTS = 2 * RG_RELAY_MAX_LINKS,
    READS_PER_TURN = 256, /* so that a flood on one port does not hold up the others */
    BUSY_FRAMES = 4,      /* a turn that moves this many is followed by a nap */
    NAP_NS = 80000,       /* under load, waking for each frame would cost more than moving it */
    BURST_DATAGRAMS = 64, /* the limits of one GSO call */
    BURST_BYTES = 65000,
    BUFFER_BYTES = 65600, /* any datagram or frame */
};

typedef struct {
    rg_port given;
    struct sockaddr_storage peer;
    socklen_t peer_bytes;
    bool takes_bursts; /* the kernel takes several datagrams in one call */
} port;

struct rg_relay {
    pthread_t thread;
    pthread_mutex_t lock;
    bool stopping;
    rg_relay_guest guest;
    size_t port_count;
    port ports[MAX_PORTS];
    struct pollfd polled[MAX_PORTS + 1]; /* the ports, then the bell */
    uint8_t buffer[BUFFER_BYTES];
};

typedef union {
    struct cmsghdr header;
    char space[CMSG_SPACE(sizeof(int))];
} segment_option;

static int64_t clock_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

/* Reads one datagram, or several of `segment` bytes each that the kernel has joined. */
static ssize_t read_socket(port *from, uint8_t *buffer, size_t *segment) {
    segment_option option;
    struct sockaddr_storage sender;
    struct msghdr message = {.msg_name = &sender,
                             .msg_namelen = sizeof sender,
                             .msg_iov = &(struct iovec){buffer, BUFFER_BYTES},
                             .msg_iovlen = 1,
                             .msg_control = &option,
                             .msg_controllen = sizeof option};
    ssize_t bytes = recvmsg(from->given.fd, &message, 0);
    if (bytes < 0)
        return bytes;
    if (from->given.kind == RG_PORT_LISTENING) {
        from->peer = sender;
        from->peer_bytes = message.msg_namelen;
    }
    if (message.msg_controllen && option.header.cmsg_level == SOL_UDP && option.header.cmsg_type == UDP_GRO) {
        int joined;
        memcpy(&joined, CMSG_DATA(&option.header), sizeof joined);
        *segment = (size_t)joined;
    }
    return bytes;
}

/* Puts what waits at a port on its wire. Returns the number of frames. */
static size_t take_in(port *from, struct pollfd *polled, uint8_t *buffer, int64_t now_ns) {
    size_t frames = 0;
    for (int reads = 0; reads < READS_PER_TURN; reads++) {
        size_t segment = BUFFER_BYTES;
        ssize_t bytes = from->given.kind == RG_PORT_TAP ? read(from->given.fd, buffer, BUFFER_BYTES)
                                                        : read_socket(from, buffer, &segment);
        if (bytes < 0) {
            if (errno == EBADFD) /* the device was deleted, and would poll as ready for ever */
                polled->fd = -1;
            break;
        }
        size_t at = 0;
        do {
            size_t left = (size_t)bytes - at;
            rg_wire_send(from->given.wire, buffer + at, left < segment ? left : segment, now_ns);
            frames++;
        } while ((at += segment) < (size_t)bytes);
    }
    return frames;
}

/* Writes frames of `segment` bytes each. What the far side cannot take is lost, as on a real link. */
static void write_burst(port *to, uint8_t *burst, size_t count, size_t segment) {
    if (to->given.kind == RG_PORT_TAP) {
        (void)!write(to->given.fd, burst, segment);
        return;
    }
    segment_option option = {.header = {CMSG_LEN(sizeof(uint16_t)), SOL_UDP, UDP_SEGMENT}};
    memcpy(CMSG_DATA(&option.header), &(uint16_t){(uint16_t)segment}, sizeof(uint16_t));
    struct msghdr message = {.msg_name = to->peer_bytes ? &to->peer : NULL,
                             .msg_namelen = to->peer_bytes,
                             .msg_iov = &(struct iovec){burst, count * segment},
                             .msg_iovlen = 1,
                             .msg_control = &option,
                             .msg_controllen = count > 1 ? CMSG_SPACE(sizeof(uint16_t)) : 0};
    if (sendmsg(to->given.fd, &message, 0) >= 0 || count == 1)
        return;
    if (errno == EIO || errno == EINVAL || errno == EMSGSIZE) {
        to->takes_bursts = false;
        for (size_t i = 0; i < count; i++)
            write_burst(to, burst + i * segment, 1, segment);
    }
}

/* Writes what has arrived over a wire. Returns the number of frames. */
static size_t hand_over(rg_wire *wire, port *to, uint8_t *burst, int64_t now_ns) {
    size_t frames = 0, count = 0, segment = 0, bytes;
    int64_t arrival_ns;
    for (uint8_t *frame; (frame = rg_wire_take(wire, &bytes, &arrival_ns, now_ns)); frames++) {
        bool joins = to->takes_bursts && bytes && bytes == segment && count < BURST_DATAGRAMS &&
                     (count + 1) * bytes <= BURST_BYTES;
        if (count && !joins) {
            write_burst(to, burst, count, segment);
            count = 0;
        }
        segment = bytes;
        memcpy(burst + count++ * segment, frame, bytes);
    }
    if (count)
        write_burst(to, burst, count, segment);
    return frames;
}

static void *run(void *argument) {
    rg_relay *relay = argument;
    size_t ports = relay->port_count;
    prctl(PR_SET_NAME, "emulator");
    prctl(PR_SET_TIMERSLACK, 1);
    for (;;) {
        pthread_mutex_lock(&relay->lock);
        size_t frames = 0;
        for (size_t i = 0; i < ports; i++) {
            port *from = &relay->ports[i];
            if (relay->polled[i].revents)
                frames += take_in(from, &relay->polled[i], relay->buffer, clock_ns());
            frames += hand_over(from->given.wire, &relay->ports[i ^ 1], relay->buffer, clock_ns());
        }
        int64_t due_ns =
            relay->guest.serve ? relay->guest.serve(relay->guest.context, clock_ns()) : INT64_MAX;
        /* Only now: a frame for one wire may have moved the deadline of another that shares its bottleneck.
         */
        for (size_t i = 0; i < ports; i++) {
            int64_t deadline_ns = rg_wire_deadline(relay->ports[i].given.wire);
            due_ns = deadline_ns < due_ns ? deadline_ns : due_ns;
        }
        bool stopping = relay->stopping;
        pthread_mutex_unlock(&relay->lock);
        if (stopping)
            return NULL;

        if (frames >= BUSY_FRAMES)
            nanosleep(&(struct timespec){0, NAP_NS}, NULL);
        int64_t now_ns = clock_ns(), wait_ns = due_ns > now_ns ? due_ns - now_ns : 0;
        struct timespec wait = {wait_ns / 1000000000, wait_ns % 1000000000};
        ppoll(relay->polled, ports + 1, due_ns == INT64_MAX ? NULL : &wait, NULL);
        eventfd_t rings;
        if (relay->polled[ports].revents)
            eventfd_read(relay->polled[ports].fd, &rings);
    }
}

static int start_thread(rg_relay *relay) {
    sigset_t all, before; /* signals are for the caller's threads */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&relay->thread, NULL, run, relay);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    /* A link does not wait for a processor. Without the right to say so, its delay is less steady. */
    if (!error)
        pthread_setschedparam(relay->thread, SCHED_FIFO, &(struct sched_param){.sched_priority = 1});
    return error;
}

rg_relay *rg_relay_start(const rg_port *ports, size_t links, const rg_relay_guest *guest) {
    if (links > RG_RELAY_MAX_LINKS) {
        errno = EINVAL;
        return NULL;
    }
    rg_relay *relay = calloc(1, sizeof *relay);
    if (!relay)
        return NULL;
    relay->lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    relay->guest = guest ? *guest : (rg_relay_guest){0};
    relay->port_count = 2 * links;
    for (size_t i = 0; i < relay->port_count; i++) {
        /* Every kernel that joins datagrams on receipt also splits them on sending. */
        bool takes_bursts = !setsockopt(ports[i].fd, SOL_UDP, UDP_GRO, &(int){1}, sizeof(int));
        relay->ports[i] = (port){.given = ports[i], .takes_bursts = takes_bursts};
        relay->polled[i] = (struct pollfd){.fd = ports[i].fd, .events = POLLIN};
    }
    int bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    relay->polled[relay->port_count] = (struct pollfd){.fd = bell, .events = POLLIN};
    int error = bell < 0 ? errno : start_thread(relay);
    if (!error)
        return relay;
    if (bell >= 0)
        close(bell);
    free(relay);
    errno = error;
    return NULL;
}

void rg_relay_stop(rg_relay *relay) {
    rg_relay_pause(relay);
    relay->stopping = true;
    rg_relay_resume(relay);
    pthread_join(relay->thread, NULL);
    close(relay->polled[relay->port_count].fd);
    free(relay);
}

int64_t rg_relay_pause(rg_relay *relay) {
    pthread_mutex_lock(&relay->lock);
    return clock_ns();
}

void rg_relay_resume(rg_relay *relay) {
    pthread_mutex_unlock(&relay->lock);
    eventfd_write(relay->polled[relay->port_count].fd, 1); /* a change may have moved a deadline */
}
