#include "pump/arrivals.h"

#include <netinet/udp.h>
#include <stdlib.h>

#include "pump/clock.h"

/* Reading the two clocks takes far less, unless the thread was interrupted in between. */
#define CLOCK_TOLERANCE_NS (20 * US)
#define OLDEST_STAMP_NS (10 * SECOND)

static void rearm(rg_arrivals *arrivals, unsigned index) {
    arrivals->messages[index].msg_hdr = (struct msghdr){
        .msg_name = &arrivals->headers[index].source,
        .msg_namelen = sizeof(rg_sockaddr),
        .msg_iov = &arrivals->headers[index].vector,
        .msg_iovlen = 1,
        .msg_control = arrivals->headers[index].control,
        .msg_controllen = sizeof arrivals->headers[index].control,
    };
}

static void read_clocks(rg_arrivals *arrivals) {
    int64_t before_ns = rg_now_ns(), wall_ns = rg_clock_ns(CLOCK_REALTIME);
    arrivals->read_ns = rg_now_ns();
    /* Slewing moves both clocks alike, so the lead changes only by steps. */
    int64_t lead_ns = wall_ns - arrivals->read_ns;
    arrivals->wall_stepped =
        llabs(lead_ns - arrivals->wall_lead_ns) > CLOCK_TOLERANCE_NS + arrivals->read_ns - before_ns;
    if (arrivals->read_ns - before_ns < CLOCK_TOLERANCE_NS && arrivals->wall_stepped)
        arrivals->wall_lead_ns = lead_ns;
}

void rg_arrivals_init(rg_arrivals *arrivals) {
    for (unsigned i = 0; i < RG_MAX_ARRIVALS; i++) {
        arrivals->headers[i].vector = (struct iovec){arrivals->buffers[i], RG_ARRIVAL_BYTES};
        rearm(arrivals, i);
    }
    read_clocks(arrivals);
}

int rg_arrivals_read(rg_arrivals *arrivals, int descriptor, unsigned limit) {
    while (arrivals->filled)
        rearm(arrivals, --arrivals->filled);
    int count = recvmmsg(descriptor, arrivals->messages, limit, 0, NULL);
    if (count > 0) {
        arrivals->filled = count;
        read_clocks(arrivals);
    }
    return count;
}

/* The time of reading stands in for a stamp that cannot be right. */
static int64_t to_monotonic(const rg_arrivals *arrivals, struct timespec stamp) {
    int64_t age_ns = arrivals->read_ns + arrivals->wall_lead_ns - rg_timespec_ns(stamp);
    bool plausible = !arrivals->wall_stepped && age_ns >= 0 && age_ns < OLDEST_STAMP_NS;
    return arrivals->read_ns - (plausible ? age_ns : 0);
}

rg_arrival rg_arrivals_get(rg_arrivals *arrivals, unsigned index) {
    struct msghdr *message = &arrivals->messages[index].msg_hdr;
    rg_arrival arrival = {
        .bytes = arrivals->buffers[index],
        .length = arrivals->messages[index].msg_len,
        .segment_bytes = arrivals->messages[index].msg_len,
        .source = {.remote = rg_address_from(&arrivals->headers[index].source)},
        .arrival_ns = arrivals->read_ns,
    };
    for (struct cmsghdr *control = CMSG_FIRSTHDR(message); control; control = CMSG_NXTHDR(message, control)) {
        if (control->cmsg_level == SOL_SOCKET && control->cmsg_type == SCM_TIMESTAMPNS) {
            struct timespec stamp;
            memcpy(&stamp, CMSG_DATA(control), sizeof stamp);
            arrival.arrival_ns = to_monotonic(arrivals, stamp);
        } else if (control->cmsg_level == SOL_UDP && control->cmsg_type == UDP_GRO) {
            int segment_bytes;
            memcpy(&segment_bytes, CMSG_DATA(control), sizeof segment_bytes);
            if (segment_bytes > 0)
                arrival.segment_bytes = segment_bytes;
        } else {
            rg_message_local(control, arrival.source.local);
        }
    }
    return arrival;
}
