/* What it costs to pass a full datagram over a veth pair, in each way that the kernel offers.
 *
 *     link NAMESPACE FAR_NAMESPACE INTERFACE FAR_ADDRESS udp|af_xdp BATCH
 *
 * One thread sends a batch and receives it, again and again, and prints the nanoseconds for each datagram.
 */
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/udp.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <xdp/xsk.h>

#include "base/numbers.h"
#include "pump/clock.h"

enum { DATAGRAMS = 200000, DATAGRAM_BYTES = 1472, FRAME_BYTES = 1514, MOST_BATCH = 44, PORT = 6330 };
enum { FRAMES = 128, ROOM_BYTES = XSK_UMEM__DEFAULT_FRAME_SIZE };

typedef struct {
    int descriptor;
    struct xsk_ring_prod fill, send;
    struct xsk_ring_cons done, receive;
} end;

static end near, far;
static unsigned batch;

static void enter(const char *namespace) {
    if (setns(open(namespace, O_RDONLY), CLONE_NEWNET))
        err(1, "%s", namespace);
}

static void open_udp(end *own, const char *address) {
    struct sockaddr_in name = {
        .sin_family = AF_INET, .sin_port = htons(PORT), .sin_addr = {inet_addr(address)}};
    own->descriptor = socket(AF_INET, SOCK_DGRAM, 0);
    if ((own == &far ? bind : connect)(own->descriptor, (struct sockaddr *)&name, sizeof name) ||
        setsockopt(own->descriptor, SOL_UDP, UDP_SEGMENT, &(int){DATAGRAM_BYTES}, sizeof(int)) ||
        setsockopt(own->descriptor, SOL_UDP, UDP_GRO, &(int){1}, sizeof(int)))
        err(1, "UDP");
}

static size_t pass_by_udp(void) {
    static uint8_t sent[MOST_BATCH * DATAGRAM_BYTES], received[sizeof sent];
    send(near.descriptor, sent, batch * DATAGRAM_BYTES, 0);
    return most(recv(far.descriptor, received, sizeof received, MSG_DONTWAIT), 0) / DATAGRAM_BYTES;
}

/* The frames are used again in any order, since nothing looks at them. */
static void offer_frames(end *own, unsigned count) {
    uint32_t place;
    count = xsk_ring_prod__reserve(&own->fill, count, &place);
    for (unsigned i = 0; i < count; i++)
        *xsk_ring_prod__fill_addr(&own->fill, place + i) = (place + i) % FRAMES * ROOM_BYTES;
    xsk_ring_prod__submit(&own->fill, count);
}

static void open_af_xdp(end *own, const char *interface) {
    struct xsk_umem *memory;
    struct xsk_socket *opened;
    void *frames = memset(aligned_alloc(1 << 16, FRAMES * ROOM_BYTES), 0, FRAMES * ROOM_BYTES);
    if ((errno = -xsk_umem__create(&memory, frames, FRAMES * ROOM_BYTES, &own->fill, &own->done, NULL)) ||
        (errno = -xsk_socket__create(&opened, interface, 0, memory, &own->receive, &own->send, NULL)))
        err(1, "AF_XDP");
    own->descriptor = xsk_socket__fd(opened);
    offer_frames(own, FRAMES);
}

static size_t pass_by_af_xdp(void) {
    uint32_t place;
    unsigned count = xsk_ring_prod__reserve(&near.send, batch, &place);
    for (unsigned i = 0; i < count; i++)
        *xsk_ring_prod__tx_desc(&near.send, place + i) = (struct xdp_desc){i * ROOM_BYTES, FRAME_BYTES, 0};
    xsk_ring_prod__submit(&near.send, count);
    while (send(near.descriptor, NULL, 0, MSG_DONTWAIT) < 0 && errno == EAGAIN)
        continue;
    xsk_ring_cons__release(&near.done, xsk_ring_cons__peek(&near.done, FRAMES, &place));
    count = xsk_ring_cons__peek(&far.receive, FRAMES, &place);
    xsk_ring_cons__release(&far.receive, count);
    offer_frames(&far, count);
    return count;
}

int main(int count, char **arguments) {
    if (count != 7)
        errx(2, "give NAMESPACE FAR_NAMESPACE INTERFACE FAR_ADDRESS WAY BATCH");
    bool is_udp = !strcmp(arguments[5], "udp");
    batch = clamp(atoi(arguments[6]), 1, MOST_BATCH);
    for (int side = 0; side < 2; side++) {
        enter(arguments[1 + side]);
        (is_udp ? open_udp : open_af_xdp)(side ? &far : &near, arguments[is_udp ? 4 : 3]);
    }
    size_t arrived = 0;
    int64_t began_ns = rg_now_ns();
    for (unsigned sent = 0; sent < DATAGRAMS; sent += batch)
        arrived += is_udp ? pass_by_udp() : pass_by_af_xdp();
    if (arrived < 0.9 * DATAGRAMS)
        errx(1, "only %zu datagrams came", arrived);
    printf("%.0f\n", (double)(rg_now_ns() - began_ns) / arrived);
}
