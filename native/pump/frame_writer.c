#include "pump/frame_writer.h"

#include <errno.h>
#include <linux/if_packet.h>
#include <linux/sockios.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/ethernet.h"
#include "pump/clock.h"
#include "pump/sockets.h"

#define XDP_PAUSE_NS SECOND /* so that a mix of jumbo and small frames keeps to one way */
#define DRAIN_NS (10 * MS)
#define DRAIN_STEP_NS (100 * US)

bool rg_frame_writer_open(rg_frame_writer *writer, int descriptor) {
    *writer = (rg_frame_writer){.descriptor = rg_descriptor_adopt(descriptor)};
    for (size_t i = 0; i < RG_BATCH_FRAMES; i++)
        writer->messages[i].msg_hdr = (struct msghdr){.msg_iov = &writer->frames[i], .msg_iovlen = 1};
    struct sockaddr_ll name;
    if (writer->descriptor < 0 || !rg_socket_set(writer->descriptor, SOL_PACKET, PACKET_VNET_HDR, 1) ||
        getsockname(writer->descriptor, (struct sockaddr *)&name, &(socklen_t){sizeof name}))
        return false;
    writer->interface = name.sll_ifindex;
    /* What a repaired fade lets go at once waits in the port's queueing discipline. */
    rg_socket_enlarge(writer->descriptor, 2 * RG_BASE_WINDOW_BYTES);
    return true;
}

void rg_frame_writer_close(rg_frame_writer *writer) {
    rg_xdp_sender_free(writer->xdp);
    if (writer->descriptor >= 0)
        close(writer->descriptor);
}

static void flush_xdp(rg_frame_writer *writer) {
    rg_xdp_result result = rg_xdp_sender_flush(writer->xdp);
    writer->refused += result.refused;
    writer->behind = result.behind;
    if (result.broken) { /* or its frames would leave when the port is back, long out of date */
        rg_xdp_sender_free(writer->xdp);
        writer->xdp = NULL;
        writer->uses_xdp = false;
        writer->next_xdp_ns = rg_now_ns() + XDP_PAUSE_NS;
        errno = ENETDOWN;
    }
}

static void flush(rg_frame_writer *writer) {
    for (size_t done = 0; !writer->uses_xdp && done < writer->count;) {
        int sent = sendmmsg(writer->descriptor, writer->messages + done, writer->count - done, 0);
        writer->refused += sent < 0;
        done += most(sent, 1);
    }
    if (writer->xdp)
        flush_xdp(writer);
    writer->count = writer->bytes = 0;
}

static void try_xdp(rg_frame_writer *writer) {
    int64_t now_ns = rg_now_ns();
    int unsent_bytes;
    if (now_ns < writer->next_xdp_ns || ioctl(writer->descriptor, SIOCOUTQ, &unsent_bytes) || unsent_bytes)
        return;
    if (!writer->xdp)
        writer->xdp = rg_xdp_sender_new(writer->interface);
    writer->uses_xdp = writer->xdp;
    writer->next_xdp_ns = now_ns + XDP_PAUSE_NS;
}

static void leave_xdp(rg_frame_writer *writer) {
    int64_t now_ns = rg_now_ns();
    while (writer->uses_xdp) {
        flush(writer);
        writer->uses_xdp =
            writer->xdp && !rg_xdp_sender_is_idle(writer->xdp) && rg_now_ns() - now_ns < DRAIN_NS;
        if (writer->uses_xdp)
            nanosleep(&(struct timespec){.tv_nsec = DRAIN_STEP_NS}, NULL);
    }
    writer->next_xdp_ns = now_ns + XDP_PAUSE_NS;
}

static void write_to_socket(rg_frame_writer *writer, const uint8_t *packet, size_t lead_bytes,
                            size_t frame_bytes) {
    size_t bytes = RG_VNET_HEADER_BYTES + frame_bytes;
    if (writer->bytes + bytes > RG_BATCH_BYTES)
        flush(writer);
    uint8_t *header = memset(writer->batch + writer->bytes, 0, RG_VNET_HEADER_BYTES);
    memcpy(header, packet, lead_bytes);
    if (bytes > RG_BATCH_BYTES) { /* a super-packet is not worth a copy */
        struct iovec parts[] = {{header, RG_VNET_HEADER_BYTES}, {(void *)(packet + lead_bytes), frame_bytes}};
        writer->refused +=
            sendmsg(writer->descriptor, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, 0) < 0;
        return;
    }
    memcpy(header + RG_VNET_HEADER_BYTES, packet + lead_bytes, frame_bytes);
    writer->frames[writer->count++] = (struct iovec){header, bytes};
    writer->bytes += bytes;
}

size_t rg_frame_writer_write(rg_frame_writer *writer, const uint8_t *packet, size_t bytes, bool may_use_xdp) {
    size_t lead_bytes = least(wire_lead_bytes(packet), bytes), frame_bytes = bytes - lead_bytes;
    bool is_plain = lead_bytes == 1;
    writer->refused = 0;
    if (may_use_xdp && is_plain && !writer->uses_xdp && !writer->count)
        try_xdp(writer);
    if (writer->xdp && !(is_plain && rg_xdp_sender_takes(writer->xdp, frame_bytes)))
        leave_xdp(writer);
    if (!writer->uses_xdp) {
        write_to_socket(writer, packet, lead_bytes, frame_bytes);
    } else if (rg_xdp_sender_add(writer->xdp, packet + lead_bytes, frame_bytes)) {
        writer->count++;
    } else {
        writer->refused++;
        errno = ENOBUFS;
    }
    if (writer->count == RG_BATCH_FRAMES)
        flush(writer);
    return writer->refused;
}

size_t rg_frame_writer_flush(rg_frame_writer *writer) {
    writer->refused = 0;
    flush(writer);
    return writer->refused;
}
