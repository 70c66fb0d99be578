/* Reads a batch of datagrams from a socket, each with its source and the time that the kernel got it. */
#pragma once
#include "pump/sockets.h"

enum {
    RG_MAX_ARRIVALS = 64,
    RG_ARRIVAL_BYTES = 65536 + 1600, /* what GRO can join; the rest staggers the buffers in the cache */
};

/* One datagram, or several from one source that GRO laid end to end. */
typedef struct {
    uint8_t *bytes;
    size_t length, segment_bytes; /* the last datagram may be shorter than a segment */
    rg_address_pair source;
    int64_t arrival_ns;
} rg_arrival;

typedef struct {
    int64_t read_ns;      /* just after the last read */
    int64_t wall_lead_ns; /* CLOCK_REALTIME, which stamps are on, less CLOCK_MONOTONIC */
    bool wall_stepped;    /* since the read before, so a stamp may be from either side of the step */
    unsigned filled;
    struct mmsghdr messages[RG_MAX_ARRIVALS];
    struct {
        struct iovec vector;
        rg_sockaddr source;
        _Alignas(struct cmsghdr) uint8_t
            control[CMSG_SPACE(sizeof(struct timespec)) + CMSG_SPACE(sizeof(int)) + RG_LOCAL_CONTROL_BYTES];
    } headers[RG_MAX_ARRIVALS];
    uint8_t buffers[RG_MAX_ARRIVALS][RG_ARRIVAL_BYTES];
} rg_arrivals;

/* `arrivals` must be zeroed. */
void rg_arrivals_init(rg_arrivals *arrivals);
/* Returns how many arrivals there are, up to `limit`, or -1 with errno set. They last until the next read.
 */
int rg_arrivals_read(rg_arrivals *arrivals, int descriptor, unsigned limit);
rg_arrival rg_arrivals_get(rg_arrivals *arrivals, unsigned index);
