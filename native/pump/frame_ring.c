#include "pump/frame_ring.h"

#include <linux/if_packet.h>
#include <linux/virtio_net.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/ethernet.h"
#include "base/numbers.h"
#include "base/prefetch.h"
#include "pump/sockets.h"

enum {
    SLOT_BYTES = 1664, /* the kernel's headers, and a frame of 1500 bytes under many tags */
    BLOCK_SLOTS = 512,
    BLOCK_BYTES = SLOT_BYTES * BLOCK_SLOTS, /* whole pages, even of 64 kB, so the slots lie end to end */
    READ_AHEAD_SLOTS = 4,
    WRITE_AHEAD_SLOTS =
        384,               /* beyond a turn's frames: the kernel would wait for each of these slots in turn */
    SLOT_HEAD_BYTES = 192, /* its headers, and a small frame */
};

bool rg_frame_ring_open(rg_frame_ring *ring, int interface, uint32_t slots, const struct sock_fprog *filter) {
    /* With no protocol it takes nothing until it is bound. */
    int descriptor = socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    *ring = (rg_frame_ring){.descriptor = descriptor, .memory = MAP_FAILED, .slots = slots};
    struct tpacket_req shape = {BLOCK_BYTES, slots / BLOCK_SLOTS, SLOT_BYTES, slots};
    struct sockaddr_ll port = {AF_PACKET, .sll_protocol = htons(ETH_P_ALL), .sll_ifindex = interface};
    if (descriptor < 0 || !rg_socket_set(descriptor, SOL_PACKET, PACKET_VERSION, TPACKET_V2) ||
        !rg_socket_set(descriptor, SOL_PACKET, PACKET_VNET_HDR, 1) ||
        !rg_socket_set(descriptor, SOL_PACKET, PACKET_COPY_THRESH, 1) ||
        !rg_socket_set(descriptor, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1) ||
        setsockopt(descriptor, SOL_SOCKET, SO_ATTACH_FILTER, filter, sizeof *filter) ||
        setsockopt(descriptor, SOL_PACKET, PACKET_RX_RING, &shape, sizeof shape))
        return false;
    rg_socket_enlarge(descriptor, RG_BASE_WINDOW_BYTES);
    ring->memory = mmap(NULL, slots * SLOT_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
    return ring->memory != MAP_FAILED && !bind(descriptor, (struct sockaddr *)&port, sizeof port);
}

void rg_frame_ring_close(rg_frame_ring *ring) {
    if (ring->descriptor < 0)
        return;
    if (ring->memory != MAP_FAILED)
        munmap(ring->memory, ring->slots * SLOT_BYTES);
    close(ring->descriptor);
    ring->descriptor = -1;
}

uint64_t rg_frame_ring_overflows(rg_frame_ring *ring) {
    struct tpacket_stats since = {0};
    getsockopt(ring->descriptor, SOL_PACKET, PACKET_STATISTICS, &since, &(socklen_t){sizeof since});
    return ring->overflows += since.tp_drops;
}

void rg_frame_ring_release(rg_frame_ring *ring) {
    if (ring->lent)
        __atomic_store_n(&ring->lent->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    ring->lent = NULL;
}

static uint8_t *slot_at(const rg_frame_ring *ring, uint32_t number) {
    return ring->memory + (number & (ring->slots - 1)) * SLOT_BYTES;
}

/* Makes a packet of the frame where it lies, and returns its start. The kernel has taken the outer tag off,
 * and has put a virtio-net header before the frame. */
static uint8_t *restore(const struct tpacket2_hdr *slot, uint8_t *frame) {
    struct virtio_net_hdr offloads;
    memcpy(&offloads, frame - sizeof offloads, sizeof offloads);
    if (slot->tp_status & TP_STATUS_VLAN_VALID) {
        uint8_t addresses[ETHER_ADDRESSES_BYTES];
        memcpy(addresses, frame, sizeof addresses);
        frame = memcpy(frame - VLAN_TAG_BYTES, addresses, sizeof addresses);
        store_be16(frame + ETHER_ADDRESSES_BYTES, slot->tp_vlan_tpid);
        store_be16(frame + ETHER_ADDRESSES_BYTES + 2, slot->tp_vlan_tci);
        offloads.csum_start += VLAN_TAG_BYTES;
        offloads.hdr_len += VLAN_TAG_BYTES;
    }
    if (!(offloads.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM) && !offloads.gso_type) {
        *--frame = 0;
        return frame;
    }
    if (!offloads.flags)
        offloads.flags = VIRTIO_NET_HDR_F_DATA_VALID; /* of a card that has merged frames, and checked them */
    return memcpy(frame - sizeof offloads, &offloads, sizeof offloads);
}

/* Reads what follows the addresses of a frame that is too long for its slot. */
static bool read_rest(const rg_frame_ring *ring, uint8_t *rest, size_t bytes) {
    uint8_t known[RG_VNET_HEADER_BYTES + ETHER_ADDRESSES_BYTES];
    struct iovec parts[] = {{known, sizeof known}, {rest, bytes}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};
    /* If the port has been down, the first call only tells of that. */
    return recvmsg(ring->descriptor, &message, 0) >= 0 || recvmsg(ring->descriptor, &message, 0) >= 0;
}

ssize_t rg_frame_ring_read(rg_frame_ring *ring, uint8_t **packet) {
    struct tpacket2_hdr *slot = (struct tpacket2_hdr *)slot_at(ring, ring->next);
    uint32_t status = __atomic_load_n(&slot->tp_status, __ATOMIC_ACQUIRE);
    if (!(status & TP_STATUS_USER))
        return -1;
    ring->lent = slot;
    rg_prefetch(slot_at(ring, ring->next + READ_AHEAD_SLOTS), SLOT_HEAD_BYTES);
    rg_prefetch(slot_at(ring, ring->next++ + WRITE_AHEAD_SLOTS), SLOT_HEAD_BYTES);

    uint8_t *frame = (uint8_t *)slot + slot->tp_mac, *start = restore(slot, frame);
    size_t bytes = frame - start + slot->tp_len;
    if (slot->tp_snaplen == slot->tp_len) {
        *packet = start;
        return bytes;
    }
    size_t head_bytes = frame - start + ETHER_ADDRESSES_BYTES;
    bytes = least(bytes, RG_MAX_PACKET_BYTES + 1);
    if (status & TP_STATUS_COPY && read_rest(ring, mempcpy(*packet, start, head_bytes), bytes - head_bytes))
        return bytes;
    ring->overflows++;
    return 0;
}
