#include "pump/udp_service.h"

#include <errno.h>
#include <netinet/udp.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "pump/arrivals.h"
#include "pump/clock.h"

enum {
    FLOW_BYTES = 4,
    READ_ARRIVALS = 16,
    RUN_DATAGRAMS = 32,
    MOST_JOINED_BYTES = 1452, /* the kernel refuses a run of datagrams that it would have to fragment */
};

/* In a full table, a client that has been silent for this long gives way to a new one. */
#define IDLE_NS (5 * SECOND)

enum { SPARED_DESCRIPTORS = 4 }; /* for the control plane */

typedef struct {
    bool used;
    uint32_t flow;
    int descriptor; /* forwarding: connected to the service */
    /* Listening: */
    rg_address_pair addresses; /* it takes replies only from the address that it wrote to */
    int64_t active_ns;
} client;

struct rg_udp_service {
    bool listens;
    int descriptor; /* the listening socket, or an epoll of the clients' sockets */
    rg_sockaddr server;
    socklen_t server_bytes;
    uint32_t count;
    client clients[RG_MAX_UDP_CLIENTS];

    /* What has been read, and how far it has been handed on. */
    rg_arrivals arrivals;
    unsigned arrival_count, next_arrival;
    rg_arrival arrival;
    client *source;

    /* Datagrams of one length that wait to go to one client in one call. */
    const client *target;
    size_t run_count, each_bytes;
    uint8_t run[RUN_DATAGRAMS * MOST_JOINED_BYTES];
};

static ssize_t fail(int error) {
    errno = error;
    return -1;
}

/* The listening end. */

static client *find_or_admit(rg_udp_service *service, const rg_address *address, int64_t now_ns) {
    client *place = service->clients;
    for (client *each = service->clients; each < service->clients + service->count; each++) {
        if (rg_address_equal(&each->addresses.remote, address))
            return each;
        if (each->active_ns < place->active_ns)
            place = each;
    }
    if (service->count < RG_MAX_UDP_CLIENTS)
        place = &service->clients[service->count++];
    else if (now_ns - place->active_ns < IDLE_NS)
        return NULL;
    *place = (client){.used = true, .flow = place->flow + RG_MAX_UDP_CLIENTS, .addresses.remote = *address};
    return place;
}

/* The forwarding end. */

static bool connect_client(rg_udp_service *service, client *place, uint32_t flow) {
    int descriptor = socket(service->server.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (descriptor < 0)
        return false;
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = place};
    /* Descriptors are given out lowest first, so a high one means that few are left. */
    if (descriptor >= sysconf(_SC_OPEN_MAX) - SPARED_DESCRIPTORS ||
        connect(descriptor, &service->server.any, service->server_bytes) < 0 ||
        epoll_ctl(service->descriptor, EPOLL_CTL_ADD, descriptor, &event) < 0) {
        close(descriptor);
        return false;
    }
    rg_socket_enlarge(descriptor, RG_BASE_WINDOW_BYTES);
    rg_socket_set(descriptor, SOL_UDP, UDP_GRO, 1);
    if (place->used) {
        epoll_ctl(service->descriptor, EPOLL_CTL_DEL, place->descriptor, NULL);
        close(place->descriptor);
    } else {
        service->count++;
    }
    *place = (client){.used = true, .flow = flow, .descriptor = descriptor};
    return true;
}

/* Both. */

rg_udp_service *rg_udp_service_new(bool listens, int descriptor, uint64_t seed) {
    rg_udp_service *service = calloc(1, sizeof *service);
    if (!service)
        return NULL;
    rg_arrivals_init(&service->arrivals);
    service->listens = listens;
    service->descriptor = -1;
    service->server_bytes = sizeof service->server;
    if (listens)
        service->descriptor = rg_descriptor_adopt(descriptor);
    else if (getpeername(descriptor, &service->server.any, &service->server_bytes) == 0)
        service->descriptor = epoll_create1(EPOLL_CLOEXEC);
    if (service->descriptor < 0) {
        free(service);
        return NULL;
    }
    if (listens) {
        rg_socket_enlarge(service->descriptor, RG_BASE_WINDOW_BYTES);
        rg_socket_ask_for_local(service->descriptor);
        rg_socket_set(service->descriptor, SOL_UDP, UDP_GRO, 1);
        /* Flows start at random, so that after a restart nobody gets the replies of an earlier client. */
        for (uint32_t slot = 0; slot < RG_MAX_UDP_CLIENTS; slot++)
            service->clients[slot].flow = (uint32_t)seed * RG_MAX_UDP_CLIENTS + slot;
    }
    return service;
}

void rg_udp_service_free(rg_udp_service *service) {
    for (client *each = service->clients; each < service->clients + RG_MAX_UDP_CLIENTS; each++)
        if (each->used && !service->listens)
            close(each->descriptor);
    close(service->descriptor);
    free(service);
}

int rg_udp_service_descriptor(const rg_udp_service *service) {
    return service->descriptor;
}

uint32_t rg_udp_service_clients(const rg_udp_service *service) {
    return service->count;
}

/* One socket at a time, since epoll takes the ready ones in turn. */
static int read_arrivals(rg_udp_service *service) {
    if (service->listens)
        return rg_arrivals_read(&service->arrivals, service->descriptor, READ_ARRIVALS);
    struct epoll_event event;
    if (epoll_wait(service->descriptor, &event, 1, 0) < 1)
        return fail(EAGAIN);
    service->source = event.data.ptr;
    return rg_arrivals_read(&service->arrivals, service->source->descriptor, READ_ARRIVALS);
}

bool rg_udp_service_holds_more(const rg_udp_service *service) {
    return service->arrival.length || service->next_arrival < service->arrival_count;
}

ssize_t rg_udp_service_read(rg_udp_service *service, uint8_t *packet, int64_t now_ns) {
    rg_arrival *arrival = &service->arrival;
    if (!rg_udp_service_holds_more(service)) {
        int count = read_arrivals(service);
        if (count < 0)
            return -1;
        service->arrival_count = count;
        service->next_arrival = 0;
    }
    if (!arrival->length) {
        *arrival = rg_arrivals_get(&service->arrivals, service->next_arrival++);
        if (service->listens && (service->source = find_or_admit(service, &arrival->source.remote, now_ns))) {
            service->source->active_ns = now_ns;
            service->source->addresses = arrival->source;
        }
    }
    size_t bytes = least(arrival->segment_bytes, arrival->length);
    memcpy(packet + FLOW_BYTES, arrival->bytes, bytes);
    arrival->bytes += bytes;
    arrival->length -= bytes;
    if (!service->source)
        return fail(EUSERS);
    rg_store(packet, service->source->flow, FLOW_BYTES);
    return FLOW_BYTES + bytes;
}

/* Datagrams of `each_bytes`, end to end. */
static bool send_to(const rg_udp_service *service, const client *to, const uint8_t *data, size_t bytes,
                    uint16_t each_bytes) {
    rg_sockaddr name;
    _Alignas(struct cmsghdr) uint8_t control[CMSG_SPACE(sizeof each_bytes) + RG_LOCAL_CONTROL_BYTES];
    struct msghdr message = {
        .msg_iov = &(struct iovec){(void *)data, bytes}, .msg_iovlen = 1, .msg_control = control};
    if (service->listens) {
        message.msg_name = &name;
        message.msg_namelen = rg_address_to(&to->addresses.remote, &name);
        rg_message_add_local(&message, &to->addresses);
    }
    if (bytes > each_bytes)
        rg_message_add_control(&message, SOL_UDP, UDP_SEGMENT, &each_bytes, sizeof each_bytes);
    return sendmsg(service->listens ? service->descriptor : to->descriptor, &message, 0) >= 0;
}

size_t rg_udp_service_flush(rg_udp_service *service) {
    size_t count = service->run_count, bytes = service->each_bytes, refused = 0;
    service->run_count = 0;
    if (count > 1 && send_to(service, service->target, service->run, count * bytes, bytes))
        return 0;
    for (size_t i = 0; i < count; i++)
        refused += !send_to(service, service->target, service->run + i * bytes, bytes, bytes);
    return refused;
}

size_t rg_udp_service_write(rg_udp_service *service, const uint8_t *packet, size_t bytes, bool may_join,
                            int64_t now_ns) {
    if (bytes < FLOW_BYTES) {
        errno = EBADMSG;
        return 1;
    }
    uint32_t flow = rg_load(packet, FLOW_BYTES);
    const uint8_t *payload = packet + FLOW_BYTES;
    bytes -= FLOW_BYTES;
    client *to = &service->clients[flow % RG_MAX_UDP_CLIENTS];
    bool known = to->used && to->flow == flow;
    bool follows =
        known && to == service->target && bytes == service->each_bytes && service->run_count < RUN_DATAGRAMS;
    size_t refused = follows ? 0 : rg_udp_service_flush(service);
    if (!known && service->listens)
        errno = ENOTCONN;
    if (!known && (service->listens || !connect_client(service, to, flow)))
        return refused + 1;
    to->active_ns = now_ns;
    if (!may_join || !bytes || bytes > MOST_JOINED_BYTES)
        return refused + !send_to(service, to, payload, bytes, least(bytes, UINT16_MAX));
    service->target = to;
    service->each_bytes = bytes;
    memcpy(service->run + service->run_count++ * bytes, payload, bytes);
    return refused;
}
