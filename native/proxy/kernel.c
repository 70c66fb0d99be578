/* TCP_REPAIR makes a socket that is connected from the start, with the sequence numbers and options that the
 * two hosts agreed on. So there is no listener, and to a firewall the socket's packets are a connection that
 * this host began. It is bound to the device, so whatever the routes say, they go nowhere else. */
#include "proxy/kernel.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "proxy/stream.h"

enum {
    EVENTS = 256,
    OTHER_DESCRIPTORS = 4096, /* left to the rest of the gateway, or half of all if that is less */
    UNSENT_BYTES = 256 << 10, /* what a stalled reader leaves in the kernel */
    MOST_MSS = 32767,         /* that a socket may ask for */
};

typedef struct {
    rg_host host;
    int device, events;
    int inquiries; /* a socket, for the ioctls of interfaces */
    struct ifreq interface;
} kernel;

static kernel *kernel_of(const rg_host *host) {
    return (kernel *)host;
}

static uint32_t count_descriptors(int any) {
    struct rlimit limit;
    getrlimit(RLIMIT_NOFILE, &limit);
    int64_t all = limit.rlim_cur < RG_MAX_STREAMS + OTHER_DESCRIPTORS ? limit.rlim_cur
                                                                      : RG_MAX_STREAMS + OTHER_DESCRIPTORS;
    /* Each doubling of the table of descriptors stops the thread for milliseconds, so have one only. */
    close(fcntl(any, F_DUPFD_CLOEXEC, (int)all - 1));
    return all - least(OTHER_DESCRIPTORS, all / 2);
}

rg_host *rg_kernel_new(int device) {
    kernel *made = malloc(sizeof *made);
    if (!made)
        return NULL;
    *made = (kernel){.device = fcntl(device, F_DUPFD_CLOEXEC, 0),
                     .events = epoll_create1(EPOLL_CLOEXEC),
                     .inquiries = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0)};
    if (made->device < 0 || made->events < 0 || made->inquiries < 0 ||
        ioctl(device, TUNGETIFF, &made->interface) < 0) {
        int error = errno;
        rg_kernel_free(&made->host);
        errno = error;
        return NULL;
    }
    made->host.most_streams = count_descriptors(device);
    rg_kernel_review(&made->host);
    return &made->host;
}

void rg_kernel_free(rg_host *host) {
    if (!host)
        return;
    close(kernel_of(host)->device);
    close(kernel_of(host)->events);
    close(kernel_of(host)->inquiries);
    free(host);
}

int rg_kernel_descriptor(const rg_host *host) {
    return kernel_of(host)->events;
}

void rg_kernel_poll(rg_host *host) {
    struct epoll_event events[EVENTS];
    int count = epoll_wait(kernel_of(host)->events, events, EVENTS, 0);
    for (int i = 0; i < count; i++)
        rg_stream_notify(events[i].data.ptr, events[i].events & EPOLLIN, events[i].events & EPOLLERR);
}

void rg_kernel_review(rg_host *host) {
    kernel *self = kernel_of(host);
    if (!ioctl(self->inquiries, SIOCGIFMTU, &self->interface))
        host->mtu = self->interface.ifr_mtu;
}

/* A packet that the device refuses is lost, and TCP sends it again. */
void rg_host_deliver(rg_host *host, const uint8_t *packet, size_t bytes) {
    ssize_t written = write(kernel_of(host)->device, packet, bytes);
    (void)written;
}

static bool set(int socket, int level, int name, int value) {
    return !setsockopt(socket, level, name, &value, sizeof value);
}

static bool set_sequence(int socket, int queue, uint32_t next) {
    return set(socket, SOL_TCP, TCP_REPAIR_QUEUE, queue) && set(socket, SOL_TCP, TCP_QUEUE_SEQ, next);
}

/* Fills in the source that the kernel chose. */
static bool connect_to(int socket, rg_tuple *tuple) {
    bool v4 = tuple->version == 4;
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } address = {.v6 = {.sin6_family = v4 ? AF_INET : AF_INET6}};
    void *host = v4 ? (void *)&address.v4.sin_addr : &address.v6.sin6_addr;
    in_port_t *port = v4 ? &address.v4.sin_port : &address.v6.sin6_port;
    memcpy(host, tuple->destination, v4 ? 4 : 16);
    *port = htons(tuple->destination_port);
    socklen_t bytes = sizeof address;
    if (connect(socket, &address.any, bytes) < 0 || getsockname(socket, &address.any, &bytes) < 0)
        return false;
    memcpy(tuple->source, host, v4 ? 4 : 16);
    tuple->source_port = ntohs(*port);
    return true;
}

static bool restore_handshake(int socket, const rg_socket_plan *plan) {
    struct tcp_repair_opt options[4] = {{TCPOPT_MAXSEG, plan->mss},
                                        {TCPOPT_WINDOW, plan->peer.scale | plan->own.scale << 16}};
    size_t count = 2;
    if (plan->sack)
        options[count++].opt_code = TCPOPT_SACK_PERMITTED;
    if (plan->stamps)
        options[count++].opt_code = TCPOPT_TIMESTAMP;
    struct tcp_repair_window window = {.snd_wl1 = plan->peer.next - 1,
                                       .snd_wnd = plan->peer.window,
                                       .max_window = plan->peer.window,
                                       .rcv_wnd = plan->own.window,
                                       .rcv_wup = plan->peer.next};
    /* An odd stamp would ask for a clock of microseconds. */
    return !setsockopt(socket, SOL_TCP, TCP_REPAIR_OPTIONS, options, count * sizeof *options) &&
           set(socket, SOL_TCP, TCP_TIMESTAMP, (plan->stamp + 1) & ~1u) &&
           !setsockopt(socket, SOL_TCP, TCP_REPAIR_WINDOW, &window, sizeof window);
}

/* With no lingering, even the death of this process sends no FIN. */
static bool set_habits(int socket) {
    return !setsockopt(socket, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1},
                       sizeof(struct linger)) &&
           set(socket, SOL_SOCKET, SO_KEEPALIVE, 1) && set(socket, SOL_SOCKET, SO_OOBINLINE, 1) &&
           set(socket, SOL_TCP, TCP_NODELAY, 1) && set(socket, SOL_TCP, TCP_NOTSENT_LOWAT, UNSENT_BYTES);
}

int rg_host_open(rg_host *host, rg_socket_plan *plan, rg_stream *stream) {
    const kernel *self = kernel_of(host);
    int made =
        socket(plan->tuple.version == 4 ? AF_INET : AF_INET6, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (made < 0)
        return RG_FAILED;
    struct epoll_event event = {EPOLLIN | EPOLLOUT | EPOLLET, {.ptr = stream}};
    if (!setsockopt(made, SOL_SOCKET, SO_BINDTODEVICE, self->interface.ifr_name, IFNAMSIZ) &&
        set(made, SOL_TCP, TCP_REPAIR, TCP_REPAIR_ON) && set_sequence(made, TCP_SEND_QUEUE, plan->own.next) &&
        set_sequence(made, TCP_RECV_QUEUE, plan->peer.next) &&
        set(made, SOL_TCP, TCP_MAXSEG, least(plan->mss, MOST_MSS)) && connect_to(made, &plan->tuple) &&
        restore_handshake(made, plan) && set_habits(made) &&
        !epoll_ctl(self->events, EPOLL_CTL_ADD, made, &event) &&
        set(made, SOL_TCP, TCP_REPAIR, TCP_REPAIR_OFF))
        return made;
    rg_host_close(host, made);
    return RG_FAILED;
}

ssize_t rg_host_read(rg_host *host, int socket, uint8_t *data, size_t bytes) {
    (void)host;
    ssize_t count = recv(socket, data, bytes, 0);
    return count >= 0 ? count : errno == EAGAIN ? RG_NOT_NOW : 0;
}

ssize_t rg_host_write(rg_host *host, int socket, const uint8_t *data, size_t bytes, bool urgent) {
    (void)host;
    ssize_t count = send(socket, data, bytes, MSG_NOSIGNAL | (urgent ? MSG_OOB : 0));
    return count >= 0 ? count : errno == EAGAIN ? 0 : RG_FAILED;
}

void rg_host_finish(rg_host *host, int socket) {
    (void)host;
    shutdown(socket, SHUT_WR);
}

bool rg_host_is_drained(rg_host *host, int socket) {
    (void)host;
    int bytes;
    return !ioctl(socket, SIOCOUTQ, &bytes) && !bytes;
}

/* A child between fork and exec has the descriptor too, so closing it may not end its events. */
void rg_host_close(rg_host *host, int socket) {
    epoll_ctl(kernel_of(host)->events, EPOLL_CTL_DEL, socket, NULL);
    close(socket);
}
