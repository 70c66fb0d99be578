#include "pump/sockets.h"

#include <fcntl.h>

#include "base/numbers.h"

enum {
    BUFFERS_PER_WINDOW =
        4, /* some 60 ms at 1 Gbit/s, and 10 ms at any rate; only what is queued takes memory */
    MAPPED_PREFIX_BYTES = 12,
};

static const uint8_t MAPPED_PREFIX[MAPPED_PREFIX_BYTES] = {[10] = 0xff, [11] = 0xff};

rg_address rg_address_from(const rg_sockaddr *name) {
    rg_address address = {0};
    if (name->any.sa_family == AF_INET) {
        memcpy(address.host, MAPPED_PREFIX, MAPPED_PREFIX_BYTES);
        memcpy(address.host + MAPPED_PREFIX_BYTES, &name->v4.sin_addr, sizeof name->v4.sin_addr);
        address.port = ntohs(name->v4.sin_port);
    } else if (name->any.sa_family == AF_INET6) {
        memcpy(address.host, &name->v6.sin6_addr, sizeof address.host);
        address.scope = name->v6.sin6_scope_id;
        address.port = ntohs(name->v6.sin6_port);
    }
    return address;
}

socklen_t rg_address_to(const rg_address *address, rg_sockaddr *name) {
    if (rg_address_is_ipv4(address)) {
        name->v4 = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(address->port)};
        memcpy(&name->v4.sin_addr, address->host + MAPPED_PREFIX_BYTES, sizeof name->v4.sin_addr);
        return sizeof name->v4;
    }
    name->v6 = (struct sockaddr_in6){
        .sin6_family = AF_INET6, .sin6_port = htons(address->port), .sin6_scope_id = address->scope};
    memcpy(&name->v6.sin6_addr, address->host, sizeof address->host);
    return sizeof name->v6;
}

bool rg_address_is_ipv4(const rg_address *address) {
    return memcmp(address->host, MAPPED_PREFIX, MAPPED_PREFIX_BYTES) == 0;
}

bool rg_address_is_answerable(const rg_address *address) {
    static const uint8_t unspecified[sizeof address->host];
    size_t prefix = rg_address_is_ipv4(address) ? MAPPED_PREFIX_BYTES : 0;
    return address->port && memcmp(address->host + prefix, unspecified, sizeof unspecified - prefix) != 0;
}

int rg_descriptor_adopt(int descriptor) {
    int copy = fcntl(descriptor, F_DUPFD_CLOEXEC, 0);
    if (copy >= 0)
        fcntl(copy, F_SETFL, fcntl(copy, F_GETFL) | O_NONBLOCK);
    return copy;
}

bool rg_socket_set(int descriptor, int level, int option, int value) {
    return setsockopt(descriptor, level, option, &value, sizeof value) == 0;
}

int rg_socket_get(int descriptor, int level, int option) {
    int value;
    return getsockopt(descriptor, level, option, &value, &(socklen_t){sizeof value}) == 0 ? value : -1;
}

void rg_socket_enlarge(int descriptor, uint32_t window_bytes) {
    int bytes = most(window_bytes, RG_BASE_WINDOW_BYTES) / BUFFERS_PER_WINDOW;
    /* Forcing takes CAP_NET_ADMIN. Without it, net.core.rmem_max and wmem_max are the limits. */
    if (!rg_socket_set(descriptor, SOL_SOCKET, SO_RCVBUFFORCE, bytes))
        rg_socket_set(descriptor, SOL_SOCKET, SO_RCVBUF, bytes);
    if (!rg_socket_set(descriptor, SOL_SOCKET, SO_SNDBUFFORCE, bytes))
        rg_socket_set(descriptor, SOL_SOCKET, SO_SNDBUF, bytes);
}

void rg_message_add_control(struct msghdr *message, int level, int type, const void *value, size_t bytes) {
    struct cmsghdr *control =
        memset((uint8_t *)message->msg_control + message->msg_controllen, 0, CMSG_SPACE(bytes));
    message->msg_controllen += CMSG_SPACE(bytes);
    control->cmsg_level = level;
    control->cmsg_type = type;
    control->cmsg_len = CMSG_LEN(bytes);
    memcpy(CMSG_DATA(control), value, bytes);
}

void rg_socket_ask_for_local(int descriptor) {
    rg_socket_set(descriptor, IPPROTO_IP, IP_PKTINFO, 1);
    rg_socket_set(descriptor, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1);
}

void rg_message_local(const struct cmsghdr *control, uint8_t local[16]) {
    if (control->cmsg_level == IPPROTO_IP && control->cmsg_type == IP_PKTINFO) {
        struct in_pktinfo info;
        memcpy(&info, CMSG_DATA(control), sizeof info);
        if (info.ipi_addr.s_addr == info.ipi_spec_dst.s_addr) { /* they differ for a broadcast */
            memcpy(local, MAPPED_PREFIX, MAPPED_PREFIX_BYTES);
            memcpy(local + MAPPED_PREFIX_BYTES, &info.ipi_addr, sizeof info.ipi_addr);
        }
    } else if (control->cmsg_level == IPPROTO_IPV6 && control->cmsg_type == IPV6_PKTINFO) {
        struct in6_pktinfo info;
        memcpy(&info, CMSG_DATA(control), sizeof info);
        if (!IN6_IS_ADDR_MULTICAST(&info.ipi6_addr) && !IN6_IS_ADDR_V4MAPPED(&info.ipi6_addr))
            memcpy(local, &info.ipi6_addr, sizeof info.ipi6_addr);
    }
}

void rg_message_add_local(struct msghdr *message, const rg_address_pair *pair) {
    if (!rg_pair_has_local(pair))
        return;
    if (rg_address_is_ipv4(&pair->remote)) {
        struct in_pktinfo info = {0};
        memcpy(&info.ipi_spec_dst, pair->local + MAPPED_PREFIX_BYTES, sizeof info.ipi_spec_dst);
        rg_message_add_control(message, IPPROTO_IP, IP_PKTINFO, &info, sizeof info);
    } else {
        struct in6_pktinfo info = {0};
        memcpy(&info.ipi6_addr, pair->local, sizeof info.ipi6_addr);
        rg_message_add_control(message, IPPROTO_IPV6, IPV6_PKTINFO, &info, sizeof info);
    }
}
