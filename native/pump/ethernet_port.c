#include "pump/ethernet_port.h"

#include <errno.h>
#include <linux/if_packet.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/ethernet.h"
#include "base/numbers.h"
#include "pump/frame_ring.h"
#include "pump/sockets.h"

enum {
    DATA_SLOTS = 8192, /* ride out a stall of 20 ms at 400,000 frames a second */
    CONTROL_SLOTS = 1024,
    BATCH_FRAMES = 64,
    BATCH_BYTES = 32 << 10, /* stays in the nearest cache until the kernel copies it */
};

struct rg_ethernet_port {
    rg_frame_ring rings[RG_ETHERNET_RINGS];
    unsigned last_ring;

    _Alignas(64) int sender;
    size_t count, bytes;
    struct mmsghdr messages[BATCH_FRAMES];
    struct iovec frames[BATCH_FRAMES];
    uint8_t batch[BATCH_BYTES];
};

/* One ring takes what this filter finds to be control, and the other the rest. It sees a frame without its
 * outer tag. The queues look deeper (queue/headers.c). */
static bool open_ring(rg_ethernet_port *port, unsigned ring, int interface, uint32_t slots) {
    enum { IPV4 = 8, IPV6 = 13, PORT = 16, CONTROL = 20, DATA }; /* lines of the program */
    enum { IP = ETHER_HDR_LEN, DESTINATION_PORT = 2, LEAST_BYTES = IP + IPV6_BYTES + 4 };
#define LOAD(size, offset) BPF_STMT(BPF_LD | size | BPF_ABS, offset)
#define AT(line, test, value, then, otherwise)                                                               \
    [line] = BPF_JUMP(BPF_JMP | test | BPF_K, value, then - line - 1, otherwise - line - 1)
    struct sock_filter program[] = {
        LOAD(BPF_W, 0),
        AT(1, BPF_JEQ, IEEE_CONTROL_PREFIX, CONTROL, 2),
        AT(2, BPF_JEQ, CISCO_CONTROL_PREFIX, CONTROL, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_LEN, 0), /* a load beyond the end would drop the frame */
        AT(4, BPF_JGE, LEAST_BYTES, 5, DATA),
        LOAD(BPF_H, ETHER_ADDRESSES_BYTES),
        AT(6, BPF_JEQ, ETHERTYPE_IP, IPV4, 7),
        AT(7, BPF_JEQ, ETHERTYPE_IPV6, IPV6, DATA),
        [IPV4] = LOAD(BPF_W, IP + IPV4_FRAGMENT), /* with the time to live and the protocol */
        BPF_STMT(BPF_ALU | BPF_AND | BPF_K, IPV4_FRAGMENT_BITS << 16 | 0xff),
        AT(10, BPF_JEQ, IPPROTO_UDP, 11, DATA),
        LOAD(BPF_H, IP + IPV4_BYTES + DESTINATION_PORT),
        BPF_STMT(BPF_JMP | BPF_JA, PORT - IPV6),
        [IPV6] = LOAD(BPF_B, IP + IPV6_PROTOCOL),
        AT(14, BPF_JEQ, IPPROTO_UDP, 15, DATA),
        LOAD(BPF_H, IP + IPV6_BYTES + DESTINATION_PORT),
        AT(PORT, BPF_JEQ, BFD_PORT, CONTROL, 17),
        AT(17, BPF_JEQ, BFD_ECHO_PORT, CONTROL, 18),
        AT(18, BPF_JEQ, BFD_MULTIHOP_PORT, CONTROL, 19),
        AT(19, BPF_JEQ, BFD_MEMBER_PORT, CONTROL, DATA),
        [CONTROL] = BPF_STMT(BPF_RET | BPF_K, ring == RG_CONTROL_RING ? UINT32_MAX : 0),
        [DATA] = BPF_STMT(BPF_RET | BPF_K, ring == RG_DATA_RING ? UINT32_MAX : 0),
    };
#undef LOAD
#undef AT
    return rg_frame_ring_open(&port->rings[ring], interface, slots,
                              &(struct sock_fprog){sizeof program / sizeof *program, program});
}

rg_ethernet_port *rg_ethernet_port_new(int descriptor) {
    rg_ethernet_port *port = aligned_alloc(_Alignof(rg_ethernet_port), sizeof *port);
    if (!port)
        return NULL;
    *port = (rg_ethernet_port){.rings = {{.descriptor = -1}, {.descriptor = -1}}};
    for (size_t i = 0; i < BATCH_FRAMES; i++)
        port->messages[i].msg_hdr = (struct msghdr){.msg_iov = &port->frames[i], .msg_iovlen = 1};
    struct sockaddr_ll name;
    if ((port->sender = rg_descriptor_adopt(descriptor)) >= 0 &&
        rg_socket_set(port->sender, SOL_PACKET, PACKET_VNET_HDR, 1) &&
        !getsockname(port->sender, (struct sockaddr *)&name, &(socklen_t){sizeof name}) &&
        open_ring(port, RG_DATA_RING, name.sll_ifindex, DATA_SLOTS) &&
        open_ring(port, RG_CONTROL_RING, name.sll_ifindex, CONTROL_SLOTS)) {
        /* What a repaired fade lets go at once waits in the port's own queue. */
        rg_socket_enlarge(port->sender, 2 * RG_BASE_WINDOW_BYTES);
        return port;
    }
    int error = errno;
    rg_ethernet_port_free(port);
    errno = error;
    return NULL;
}

void rg_ethernet_port_free(rg_ethernet_port *port) {
    for (unsigned ring = 0; ring < RG_ETHERNET_RINGS; ring++)
        rg_frame_ring_close(&port->rings[ring]);
    if (port->sender >= 0)
        close(port->sender);
    free(port);
}

int rg_ethernet_port_descriptor(const rg_ethernet_port *port, unsigned ring) {
    return port->rings[ring].descriptor;
}

/* The rings take turns, so that a flood in neither starves the other. */
ssize_t rg_ethernet_port_read(rg_ethernet_port *port, uint8_t **packet) {
    rg_frame_ring_release(&port->rings[port->last_ring]);
    ssize_t bytes = -1;
    for (unsigned tried = 0; tried < RG_ETHERNET_RINGS && bytes < 0; tried++) {
        port->last_ring = (port->last_ring + 1) % RG_ETHERNET_RINGS;
        bytes = rg_frame_ring_read(&port->rings[port->last_ring], packet);
    }
    return bytes;
}

uint64_t rg_ethernet_port_overflows(rg_ethernet_port *port) {
    return rg_frame_ring_overflows(&port->rings[RG_DATA_RING]) +
           rg_frame_ring_overflows(&port->rings[RG_CONTROL_RING]);
}

size_t rg_ethernet_port_flush(rg_ethernet_port *port) {
    size_t refused = 0;
    for (size_t done = 0; done < port->count;) {
        int sent = sendmmsg(port->sender, port->messages + done, port->count - done, 0);
        refused += sent < 0;
        done += most(sent, 1);
    }
    port->count = port->bytes = 0;
    return refused;
}

size_t rg_ethernet_port_write(rg_ethernet_port *port, const uint8_t *packet, size_t bytes) {
    size_t lead_bytes = least(wire_lead_bytes(packet), bytes), frame_bytes = bytes - lead_bytes;
    size_t sent_bytes = RG_VNET_HEADER_BYTES + frame_bytes, refused = 0;
    if (port->count == BATCH_FRAMES || port->bytes + sent_bytes > BATCH_BYTES)
        refused = rg_ethernet_port_flush(port);
    uint8_t *header = memset(port->batch + port->bytes, 0, RG_VNET_HEADER_BYTES);
    if (lead_bytes == RG_VNET_HEADER_BYTES)
        memcpy(header, packet, RG_VNET_HEADER_BYTES);
    if (sent_bytes > BATCH_BYTES) { /* a super-packet is not worth a copy */
        struct iovec parts[] = {{header, RG_VNET_HEADER_BYTES}, {(void *)(packet + lead_bytes), frame_bytes}};
        return refused + (sendmsg(port->sender, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, 0) < 0);
    }
    memcpy(header + RG_VNET_HEADER_BYTES, packet + lead_bytes, frame_bytes);
    port->frames[port->count++] = (struct iovec){header, sent_bytes};
    port->bytes += sent_bytes;
    return refused;
}
