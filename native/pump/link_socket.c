#include "pump/link_socket.h"

#include <errno.h>
#include <netinet/udp.h>
#include <unistd.h>

#include "pump/clock.h"

#include <linux/errqueue.h>
#include <linux/sock_diag.h>

enum {
    SEARCH_BYTES = 512, /* probes and reports are smaller; data is not for broadcast */
    SEARCHED_AT_ONCE = 4,
    RUN_DATAGRAMS = 62, /* some kernels count the headers against their limit of 64 segments */
    ERRORS_PER_TURN = 16,
};

#define SEARCH_AFTER_NS SECOND
#define SEARCH_INTERVAL_NS (50 * MS)
#define DARK_SEARCH_INTERVAL_NS (250 * MS) /* the peer is most likely where it was */
#define FAMILY_HOLD_NS SECOND
/* Confirming keeps the neighbour entry of a link that is deaf. In the dark it would keep a wrong one. */
#define CONFIRM_FOR_NS SECOND

static uint32_t overflows(int descriptor) {
    uint32_t memory[SK_MEMINFO_VARS] = {0};
    getsockopt(descriptor, SOL_SOCKET, SO_MEMINFO, memory, &(socklen_t){sizeof memory});
    return memory[SK_MEMINFO_DROPS];
}

/* A dual-stack socket heeds the options of both families; an IPv4 one refuses those of IPv6. */
static void set_options(int descriptor, rg_socket_statistics *statistics) {
    /* Never fragment, and believe no ICMP about the MTU: the datapath probes for it. */
    rg_socket_set(descriptor, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE);
    rg_socket_set(descriptor, IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE);
    /* Without these the kernel hides ENOBUFS, and that nobody listens at the peer's port. */
    rg_socket_set(descriptor, IPPROTO_IP, IP_RECVERR, 1);
    rg_socket_set(descriptor, IPPROTO_IPV6, IPV6_RECVERR, 1);
    rg_socket_set(descriptor, IPPROTO_IPV6, IPV6_MULTICAST_LOOP, 0);
    rg_socket_set(descriptor, SOL_SOCKET, SO_BROADCAST, 1);
    rg_socket_set(descriptor, SOL_SOCKET, SO_TIMESTAMPNS, 1);
    rg_socket_ask_for_local(descriptor);
    statistics->gro = rg_socket_set(descriptor, SOL_UDP, UDP_GRO, 1);
    /* A kernel without GSO would ignore the control message, and send a run as one datagram. */
    statistics->gso = rg_socket_get(descriptor, SOL_UDP, UDP_SEGMENT) >= 0;
}

int rg_link_socket_replace(rg_link_socket *link, int descriptor) {
    if (descriptor != -1) {
        if (rg_socket_get(descriptor, SOL_SOCKET, SO_PROTOCOL) != IPPROTO_UDP)
            return EINVAL;
        descriptor = rg_descriptor_adopt(descriptor);
        if (descriptor < 0)
            return errno;
        set_options(descriptor, &link->statistics);
    }
    if (link->descriptor >= 0 && !link->borrows) {
        link->statistics.overflows += overflows(link->descriptor);
        close(link->descriptor);
    }
    link->descriptor = descriptor;
    link->borrows = false;
    link->window_bytes = 0;
    rg_link_socket_suit(link, RG_BASE_WINDOW_BYTES);
    return 0;
}

void rg_link_socket_suit(rg_link_socket *link, uint32_t window_bytes) {
    if (link->descriptor >= 0 && !link->borrows && window_bytes > link->window_bytes)
        rg_socket_enlarge(link->descriptor, link->window_bytes = window_bytes);
}

void rg_link_socket_borrow(rg_link_socket *link, const rg_link_socket *listeners, uint32_t lender) {
    link->borrows = true;
    link->lender = lender;
    link->descriptor = listeners[lender].descriptor;
    link->statistics.gso = listeners[lender].statistics.gso;
    link->statistics.gro = listeners[lender].statistics.gro;
}

int rg_link_socket_replace_discovery(rg_link_socket *link, int descriptor) {
    if (descriptor != -1 && (descriptor = rg_descriptor_adopt(descriptor)) < 0)
        return errno;
    if (link->discovery >= 0)
        close(link->discovery);
    link->discovery = descriptor;
    return 0;
}

rg_socket_statistics rg_link_socket_statistics(const rg_link_socket *link) {
    rg_socket_statistics statistics = link->statistics;
    if (link->descriptor >= 0 && !link->borrows)
        statistics.overflows += overflows(link->descriptor);
    return statistics;
}

void rg_link_socket_record_error(rg_link_socket *link, int error, int64_t now_ns) {
    link->statistics.last_errno = error;
    link->statistics.last_error_ns = now_ns;
}

void rg_link_socket_read_errors(rg_link_socket *link, int64_t now_ns) {
    for (int i = 0; i < ERRORS_PER_TURN; i++) {
        _Alignas(struct cmsghdr) uint8_t space[256];
        struct msghdr message = {.msg_control = space, .msg_controllen = sizeof space};
        if (recvmsg(link->descriptor, &message, MSG_ERRQUEUE) < 0) {
            rg_socket_get(link->descriptor, SOL_SOCKET, SO_ERROR); /* clears one that was never queued */
            return;
        }
        for (struct cmsghdr *each = CMSG_FIRSTHDR(&message); each; each = CMSG_NXTHDR(&message, each)) {
            if (!(each->cmsg_level == IPPROTO_IP && each->cmsg_type == IP_RECVERR) &&
                !(each->cmsg_level == IPPROTO_IPV6 && each->cmsg_type == IPV6_RECVERR))
                continue;
            struct sock_extended_err report;
            memcpy(&report, CMSG_DATA(each), sizeof report);
            if (report.ee_origin != SO_EE_ORIGIN_LOCAL) { /* those were counted when the send failed */
                link->statistics.receive_errors++;
                rg_link_socket_record_error(link, report.ee_errno, now_ns);
            }
        }
    }
}

/* One system call, for datagrams of `segment_bytes` each but the last. Returns 0 or an errno. */
static int transmit(const rg_link_socket *link, const rg_address_pair *to, const uint8_t *bytes,
                    size_t length, uint16_t segment_bytes) {
    rg_sockaddr name;
    _Alignas(struct cmsghdr) uint8_t control[CMSG_SPACE(sizeof segment_bytes) + RG_LOCAL_CONTROL_BYTES];
    struct msghdr message = {
        .msg_name = &name,
        .msg_namelen = rg_address_to(&to->remote, &name),
        .msg_iov = &(struct iovec){(void *)bytes, length},
        .msg_iovlen = 1,
        .msg_control = control,
    };
    rg_message_add_local(&message, to);
    if (length > segment_bytes)
        rg_message_add_control(&message, SOL_UDP, UDP_SEGMENT, &segment_bytes, sizeof segment_bytes);
    int flags = link->peer_heard_ns && link->dark_ns < CONFIRM_FOR_NS ? MSG_CONFIRM : 0;
    if (sendmsg(link->descriptor, &message, flags) >= 0)
        return 0;
    /* An ICMP error about an earlier datagram fails the next send, whatever that is. So try once more. */
    if (errno == EAGAIN || errno == ENOBUFS)
        return errno;
    return sendmsg(link->descriptor, &message, flags) >= 0 ? 0 : errno;
}

static void count_sent(rg_link_socket *link, size_t datagrams, size_t bytes) {
    link->statistics.batched_bytes += datagrams > 1 ? bytes : 0;
}

static void count_unsent(rg_link_socket *link, int error, size_t datagrams, int64_t now_ns) {
    link->statistics.send_errors += datagrams;
    rg_link_socket_record_error(link, error, now_ns);
}

static void send_run(rg_link_socket *link, const uint8_t *bytes, const uint16_t *lengths, size_t count,
                     size_t run_bytes, int64_t now_ns) {
    const rg_address_pair *peer = &link->statistics.peer;
    int error = transmit(link, peer, bytes, run_bytes, lengths[0]);
    if (!error) {
        count_sent(link, count, run_bytes);
        return;
    }
    if (count == 1 || (error != EIO && error != EINVAL && error != EMSGSIZE)) {
        count_unsent(link, error, count, now_ns);
        return;
    }
    /* Either the datagrams are above the MTU, or this path cannot do GSO. Sending them singly tells which. */
    for (size_t i = 0; i < count; bytes += lengths[i++]) {
        int single_error = transmit(link, peer, bytes, lengths[i], lengths[i]);
        if (single_error)
            count_unsent(link, single_error, 1, now_ns);
        else if (i == 0 && error != EMSGSIZE)
            link->statistics.gso = false;
    }
}

/* What one call takes: with GSO, equal lengths and one shorter at the end. */
typedef struct {
    size_t first, count; /* datagrams of the burst */
    size_t offset, bytes;
} run;

static bool next_run(const rg_link_socket *link, const rg_burst *burst, run *each) {
    size_t first = each->first + each->count, end = first + 1;
    if (first >= burst->count)
        return false;
    const uint16_t *lengths = burst->lengths;
    size_t limit =
        least(burst->count, first + (link->statistics.gso && !link->sends_singly ? RUN_DATAGRAMS : 1));
    size_t bytes = lengths[first];
    while (end < limit && lengths[end - 1] == lengths[first] && lengths[end] <= lengths[first] &&
           bytes + lengths[end] <= RG_RUN_BYTES)
        bytes += lengths[end++];
    *each = (run){first, end - first, each->offset + each->bytes, bytes};
    return true;
}

size_t rg_link_socket_try(const rg_link_socket *link, const rg_burst *burst) {
    const rg_address *peer = &link->statistics.peer.remote;
    if (link->descriptor < 0 || !peer->port || peer->connection)
        return 0;
    for (run each = {0}; next_run(link, burst, &each);)
        if (transmit(link, &link->statistics.peer, burst->bytes + each.offset, each.bytes,
                     burst->lengths[each.first]))
            return each.first;
    return burst->count;
}

static void send_to_peer(rg_link_socket *link, const rg_burst *burst, size_t sent, int64_t now_ns) {
    run each = {0};
    while (each.first + each.count < sent && next_run(link, burst, &each))
        count_sent(link, each.count, each.bytes);
    /* Those that have left may have been cut into other runs, if GSO was refused since. */
    for (each = (run){0}; each.count < sent;)
        each.bytes += burst->lengths[each.count++];
    while (next_run(link, burst, &each))
        send_run(link, burst->bytes + each.offset, burst->lengths + each.first, each.count, each.bytes,
                 now_ns);
}

static void send_over_tcp(rg_link_socket *link, const rg_burst *burst, int64_t now_ns) {
    if (rg_tcp_fallback_take_trial(&link->tcp, now_ns))
        transmit(link, &link->tcp.udp, burst->bytes, burst->lengths[0], burst->lengths[0]);
    rg_tcp_carrier_send(link->tcp.carrier, &link->statistics.peer.remote, burst->bytes, burst->lengths,
                        burst->count);
}

static void search(rg_link_socket *link, const rg_burst *burst, int64_t now_ns) {
    const uint8_t *datagram = burst->bytes;
    size_t index = 0;
    while (index < burst->count && burst->lengths[index] > SEARCH_BYTES)
        datagram += burst->lengths[index++];
    if (index == burst->count)
        return;
    uint16_t bytes = burst->lengths[index];
    link->searched_ns = now_ns;
    memcpy(link->search_tag, datagram + bytes - RG_MAC_BYTES, RG_MAC_BYTES);
    for (int left = least(link->search_count, SEARCHED_AT_ONCE); left > 0; left--) {
        const rg_address_pair *to = &link->search[link->search_turn++ % link->search_count];
        if (memcmp(to, &link->statistics.peer, sizeof *to) == 0)
            continue;
        int error = transmit(link, to, datagram, bytes, bytes);
        if (error)
            count_unsent(link, error, 1, now_ns);
    }
}

void rg_link_socket_send(rg_link_socket *link, const rg_burst *burst, size_t sent, int64_t now_ns) {
    if (link->descriptor < 0)
        return;
    rg_address_pair *peer = &link->statistics.peer;
    rg_tcp_fallback_steer(&link->tcp, link->descriptor, peer, link->dark_ns, now_ns);
    if (peer->remote.connection) {
        if (!sent) /* or it has gone, to the address that the link had before */
            send_over_tcp(link, burst, now_ns);
        return;
    }
    bool knows_peer = peer->remote.port;
    if (knows_peer)
        send_to_peer(link, burst, sent, now_ns);
    int64_t interval_ns = knows_peer ? DARK_SEARCH_INTERVAL_NS : SEARCH_INTERVAL_NS;
    if ((!knows_peer || link->dark_ns > SEARCH_AFTER_NS) && now_ns - link->searched_ns >= interval_ns)
        search(link, burst, now_ns);
}

bool rg_link_socket_is_echo(const rg_link_socket *link, const uint8_t *datagram, size_t bytes) {
    return link->searched_ns && bytes >= RG_MAC_BYTES && bytes <= SEARCH_BYTES &&
           memcmp(datagram + bytes - RG_MAC_BYTES, link->search_tag, RG_MAC_BYTES) == 0;
}

void rg_link_socket_follow(rg_link_socket *link, const rg_address_pair *source, int64_t now_ns) {
    const rg_address *peer = &link->statistics.peer.remote, *remote = &source->remote;
    if (!rg_tcp_fallback_hear(&link->tcp, source, peer, link->peer_heard_ns, now_ns))
        return;
    if (!rg_address_equal(remote, peer)) {
        /* Ends that found each other in different families would swap for ever, so IPv4 wins. */
        bool keeps_ipv4 = rg_address_is_ipv4(peer) && !rg_address_is_ipv4(remote) &&
                          now_ns - link->peer_heard_ns < FAMILY_HOLD_NS;
        if (keeps_ipv4 || !rg_address_is_answerable(remote))
            return;
        link->statistics.peer_changes++;
    }
    link->statistics.peer = *source;
    link->peer_heard_ns = now_ns;
}
