/* Writes packets of RG_FRAMING_WIRE to an Ethernet port, in order, many for each system call.
 *
 * AF_XDP is the cheaper way. A packet socket takes what that cannot: jumbo frames, a virtual card's
 * super-packets, and everything where AF_XDP is not allowed. The two may feed different queues of the card,
 * so only one is in use at a time, and it changes only when the other's frames have left.
 */
#pragma once
#include <stdatomic.h>
#include <sys/socket.h>

#include "pump/xdp_sender.h"

enum {
    RG_BATCH_FRAMES = 64,
    RG_BATCH_BYTES = 32 << 10, /* stays in the nearest cache until the kernel copies it */
};

typedef struct {
    int descriptor, interface;
    rg_xdp_sender *xdp;
    bool uses_xdp;
    int64_t next_xdp_ns; /* when to try it again */
    atomic_bool behind;  /* the card is full, and frames wait for another flush; any thread may read this */
    size_t refused;      /* during this call */
    size_t count, bytes; /* since the last flush */
    struct mmsghdr messages[RG_BATCH_FRAMES];
    struct iovec frames[RG_BATCH_FRAMES];
    uint8_t batch[RG_BATCH_BYTES];
} rg_frame_writer;

/* `descriptor` is a packet socket that is bound to the port with no protocol. False, with errno set, if it
 * cannot; it must then be closed all the same. */
bool rg_frame_writer_open(rg_frame_writer *writer, int descriptor);
void rg_frame_writer_close(rg_frame_writer *writer);
/* These return how many frames the kernel has refused, and leave its last reason in errno. */
size_t rg_frame_writer_write(rg_frame_writer *writer, const uint8_t *packet, size_t bytes, bool may_use_xdp);
size_t rg_frame_writer_flush(rg_frame_writer *writer);
