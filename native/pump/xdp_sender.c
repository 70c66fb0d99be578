#include "pump/xdp_sender.h"

#include <errno.h>
#include <linux/if_xdp.h>
#include <net/if.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/ethernet.h"
#include "base/numbers.h"
#include "pump/sockets.h"

enum {
    FRAMES = 8192,
    MEMORY_BYTES = 2 << 20, /* twice what the writers' jobs hold; the kernel locks it */
    CHUNK_BYTES = 4096,     /* no frame may cross from one into the next */
    MOST_FRAME_BYTES = CHUNK_BYTES / 2,
    FRAMES_PER_CALL = 32, /* the kernel's limit */
    MOST_CALLS = 8,
};

/* One side advances `producer`, and the other `consumer`. */
typedef struct {
    uint8_t *mapping;
    size_t bytes;
    uint32_t *producer, *consumer;
    void *entries;
} shared_ring;

struct rg_xdp_sender {
    int descriptor;
    shared_ring outgoing, completed;
    uint8_t *memory; /* frames lie end to end in it, and wrap around */
    size_t end, most_frame_bytes;
    uint32_t added, taken; /* frames so far; and those that the kernel is known to have taken */
};

static bool map_ring(shared_ring *ring, int descriptor, const struct xdp_ring_offset *layout,
                     size_t entry_bytes, off_t which) {
    size_t bytes = layout->desc + FRAMES * entry_bytes;
    uint8_t *start = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, which);
    if (start != MAP_FAILED)
        *ring = (shared_ring){start, bytes, (uint32_t *)(start + layout->producer),
                              (uint32_t *)(start + layout->consumer), start + layout->desc};
    return start != MAP_FAILED;
}

/* The kernel does not hold these frames to the MTU. */
static bool find_limit(rg_xdp_sender *sender, int interface) {
    struct ifreq port = {0};
    int any = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0);
    bool found = if_indextoname(interface, port.ifr_name) && !ioctl(any, SIOCGIFMTU, &port);
    sender->most_frame_bytes = least(port.ifr_mtu + ETHER_HDR_LEN + VLAN_TAG_BYTES, MOST_FRAME_BYTES);
    if (any >= 0)
        close(any);
    return found;
}

static bool start(rg_xdp_sender *sender, int interface) {
    int descriptor = sender->descriptor;
    struct xdp_umem_reg memory = {.addr = (uintptr_t)sender->memory, MEMORY_BYTES, CHUNK_BYTES};
    struct xdp_mmap_offsets layout;
    struct sockaddr_xdp port = {AF_XDP, XDP_COPY, .sxdp_ifindex = interface};
    rg_socket_enlarge(descriptor, RG_BASE_WINDOW_BYTES);
    return find_limit(sender, interface) &&
           !setsockopt(descriptor, SOL_XDP, XDP_UMEM_REG, &memory, sizeof memory) &&
           rg_socket_set(descriptor, SOL_XDP, XDP_UMEM_FILL_RING, 1) && /* required, though nothing is read */
           rg_socket_set(descriptor, SOL_XDP, XDP_UMEM_COMPLETION_RING, FRAMES) &&
           rg_socket_set(descriptor, SOL_XDP, XDP_TX_RING, FRAMES) &&
           !getsockopt(descriptor, SOL_XDP, XDP_MMAP_OFFSETS, &layout, &(socklen_t){sizeof layout}) &&
           map_ring(&sender->outgoing, descriptor, &layout.tx, sizeof(struct xdp_desc), XDP_PGOFF_TX_RING) &&
           map_ring(&sender->completed, descriptor, &layout.cr, sizeof(uint64_t),
                    XDP_UMEM_PGOFF_COMPLETION_RING) &&
           !bind(descriptor, (struct sockaddr *)&port, sizeof port);
}

rg_xdp_sender *rg_xdp_sender_new(int interface) {
    rg_xdp_sender *sender = calloc(1, sizeof *sender);
    if (!sender)
        return NULL;
    sender->descriptor = socket(AF_XDP, SOCK_RAW | SOCK_CLOEXEC, 0);
    sender->memory = mmap(NULL, MEMORY_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (sender->descriptor >= 0 && sender->memory != MAP_FAILED && start(sender, interface))
        return sender;
    rg_xdp_sender_free(sender);
    return NULL;
}

void rg_xdp_sender_free(rg_xdp_sender *sender) {
    if (!sender)
        return;
    if (sender->outgoing.mapping)
        munmap(sender->outgoing.mapping, sender->outgoing.bytes);
    if (sender->completed.mapping)
        munmap(sender->completed.mapping, sender->completed.bytes);
    if (sender->descriptor >= 0)
        close(sender->descriptor);
    if (sender->memory != MAP_FAILED)
        munmap(sender->memory, MEMORY_BYTES);
    free(sender);
}

bool rg_xdp_sender_takes(const rg_xdp_sender *sender, size_t frame_bytes) {
    return frame_bytes >= ETHER_HDR_LEN && frame_bytes <= sender->most_frame_bytes;
}

/* How many frames the card has sent. */
static uint32_t count_completed(rg_xdp_sender *sender) {
    uint32_t count = __atomic_load_n(sender->completed.producer, __ATOMIC_ACQUIRE);
    __atomic_store_n(sender->completed.consumer, count, __ATOMIC_RELEASE);
    return count;
}

bool rg_xdp_sender_is_idle(rg_xdp_sender *sender) {
    return count_completed(sender) == sender->added;
}

bool rg_xdp_sender_add(rg_xdp_sender *sender, const uint8_t *frame, size_t bytes) {
    struct xdp_desc *frames = sender->outgoing.entries;
    uint32_t completed = count_completed(sender);
    size_t at = completed == sender->added ? 0 : sender->end; /* the start is likely in the cache */
    if (at % CHUNK_BYTES + bytes > CHUNK_BYTES)
        at += CHUNK_BYTES - at % CHUNK_BYTES;
    at %= MEMORY_BYTES;
    size_t room = (frames[completed % FRAMES].addr - sender->end) % MEMORY_BYTES;
    if (completed != sender->added && (sender->added - completed == FRAMES || room < CHUNK_BYTES))
        return false;
    memcpy(sender->memory + at, frame, bytes);
    frames[sender->added++ % FRAMES] = (struct xdp_desc){.addr = at, .len = bytes};
    sender->end = at + bytes;
    return true;
}

rg_xdp_result rg_xdp_sender_flush(rg_xdp_sender *sender) {
    rg_xdp_result result = {0};
    __atomic_store_n(sender->outgoing.producer, sender->added, __ATOMIC_RELEASE);
    /* EAGAIN is either the kernel's limit for a call or the card's full queue. */
    for (size_t calls = least((sender->added - sender->taken) / FRAMES_PER_CALL + 1, MOST_CALLS);
         calls && sender->taken != sender->added;) {
        if (!send(sender->descriptor, NULL, 0, MSG_DONTWAIT)) {
            sender->taken = sender->added;
        } else if (errno == EBUSY) {
            result.refused++;
        } else if (errno == EAGAIN || errno == ENOBUFS || errno == ENOMEM) {
            calls--;
        } else {
            result.refused += sender->added - __atomic_load_n(sender->outgoing.consumer, __ATOMIC_ACQUIRE);
            result.broken = true;
            return result;
        }
    }
    result.behind = sender->taken != sender->added;
    return result;
}
