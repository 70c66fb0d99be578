#include "pump/udp_service.h"

#include <endian.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "pump/clock.h"
#include "pump/sockets.h"

enum { FLOW_BYTES = 4, PAYLOAD_BYTES = RG_MAX_PACKET_BYTES - FLOW_BYTES };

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
};

static ssize_t fail(int error) {
    errno = error;
    return -1;
}

static ssize_t finish_packet(uint8_t *packet, const client *from, ssize_t payload_bytes) {
    memcpy(packet, &(uint32_t){htole32(from->flow)}, FLOW_BYTES);
    return FLOW_BYTES + payload_bytes;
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

static ssize_t read_from_client(rg_udp_service *service, uint8_t *packet, int64_t now_ns) {
    rg_sockaddr name;
    _Alignas(struct cmsghdr) uint8_t control[RG_LOCAL_CONTROL_BYTES];
    struct msghdr message = {
        .msg_name = &name,
        .msg_namelen = sizeof name,
        .msg_iov = &(struct iovec){packet + FLOW_BYTES, PAYLOAD_BYTES},
        .msg_iovlen = 1,
        .msg_control = control,
        .msg_controllen = sizeof control,
    };
    ssize_t bytes = recvmsg(service->descriptor, &message, 0);
    if (bytes < 0)
        return -1;
    rg_address address = rg_address_from(&name);
    client *from = find_or_admit(service, &address, now_ns);
    if (!from)
        return fail(EUSERS);
    from->active_ns = now_ns;
    for (struct cmsghdr *each = CMSG_FIRSTHDR(&message); each; each = CMSG_NXTHDR(&message, each))
        rg_message_local(each, from->addresses.local);
    return finish_packet(packet, from, bytes);
}

static ssize_t write_to_client(rg_udp_service *service, const client *to, const uint8_t *payload,
                               size_t bytes) {
    rg_sockaddr name;
    _Alignas(struct cmsghdr) uint8_t control[RG_LOCAL_CONTROL_BYTES];
    struct msghdr message = {
        .msg_name = &name,
        .msg_namelen = rg_address_to(&to->addresses.remote, &name),
        .msg_iov = &(struct iovec){(void *)payload, bytes},
        .msg_iovlen = 1,
        .msg_control = control,
    };
    rg_message_add_local(&message, &to->addresses);
    return sendmsg(service->descriptor, &message, 0);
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
    if (place->used) {
        epoll_ctl(service->descriptor, EPOLL_CTL_DEL, place->descriptor, NULL);
        close(place->descriptor);
    } else {
        service->count++;
    }
    *place = (client){.used = true, .flow = flow, .descriptor = descriptor};
    return true;
}

/* One datagram at a time, since epoll takes the ready sockets in turn. */
static ssize_t read_from_server(rg_udp_service *service, uint8_t *packet) {
    struct epoll_event event;
    if (epoll_wait(service->descriptor, &event, 1, 0) < 1)
        return fail(EAGAIN);
    const client *to = event.data.ptr;
    ssize_t bytes = recv(to->descriptor, packet + FLOW_BYTES, PAYLOAD_BYTES, 0);
    return bytes < 0 ? -1 : finish_packet(packet, to, bytes);
}

/* Both. */

rg_udp_service *rg_udp_service_new(bool listens, int descriptor, uint64_t seed) {
    rg_udp_service *service = calloc(1, sizeof *service);
    if (!service)
        return NULL;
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

ssize_t rg_udp_service_read(rg_udp_service *service, uint8_t *packet, int64_t now_ns) {
    return service->listens ? read_from_client(service, packet, now_ns) : read_from_server(service, packet);
}

ssize_t rg_udp_service_write(rg_udp_service *service, const uint8_t *packet, size_t bytes, int64_t now_ns) {
    if (bytes < FLOW_BYTES)
        return fail(EBADMSG);
    uint32_t flow;
    memcpy(&flow, packet, FLOW_BYTES);
    flow = le32toh(flow);
    client *place = &service->clients[flow % RG_MAX_UDP_CLIENTS];
    bool known = place->used && place->flow == flow;
    if (service->listens) {
        if (!known)
            return fail(ENOTCONN);
        place->active_ns = now_ns;
        return write_to_client(service, place, packet + FLOW_BYTES, bytes - FLOW_BYTES);
    }
    if (!known && !connect_client(service, place, flow))
        return -1;
    return send(place->descriptor, packet + FLOW_BYTES, bytes - FLOW_BYTES, 0);
}
