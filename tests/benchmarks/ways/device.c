/* What it costs to take packets from a TUN, in each way that the kernel offers.
 *
 *     device DEVICE FAR_ADDRESS read|io_uring|multishot QUEUES FLOWS BYTES
 *
 * A source on one processor fills the queues, as between two turns of the pump. Then a reader for each queue
 * empties it, the first of them on the other processor. Only the reading is timed. It prints nanoseconds for
 * each packet: those of all readers together, and those of the slowest.
 */
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <liburing.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/numbers.h"
#include "pump/clock.h"

enum { ROUNDS = 500, PACKETS = 128, BUFFER_BYTES = 2048, MOST_QUEUES = 2, MOST_FLOWS = 64 };
enum { BATCH = 32, BUFFERS = 2 * PACKETS, OP_READ_MULTISHOT = 49 /* Linux 6.7 */ };

typedef struct {
    int tun, processor;
    struct io_uring ring;
    struct io_uring_buf_ring *provided;
    int64_t spent_ns;
    size_t packets;
    uint8_t buffers[BUFFERS][BUFFER_BYTES];
} reader;

static void (*drain)(reader *);
static pthread_barrier_t filled, emptied;

static void drain_by_read(reader *own) {
    while (read(own->tun, own->buffers[0], BUFFER_BYTES) > 0)
        own->packets++;
}

static void drain_by_io_uring(reader *own) {
    for (bool more = true; more; io_uring_cq_advance(&own->ring, BATCH)) {
        for (int i = 0; i < BATCH; i++) {
            struct io_uring_sqe *request = io_uring_get_sqe(&own->ring);
            io_uring_prep_read(request, own->tun, own->buffers[i], BUFFER_BYTES, 0);
            request->rw_flags = RWF_NOWAIT;
        }
        io_uring_submit_and_wait(&own->ring, BATCH);
        unsigned head;
        struct io_uring_cqe *result;
        io_uring_for_each_cqe(&own->ring, head, result) {
            own->packets += more = result->res > 0;
        }
    }
}

static void provide(reader *own, unsigned buffer) {
    io_uring_buf_ring_add(own->provided, own->buffers[buffer], BUFFER_BYTES, buffer, BUFFERS - 1, 0);
    io_uring_buf_ring_advance(own->provided, 1);
}

/* One request stands for good. The kernel reads for it only when it is asked for results. */
static void start_multishot(reader *own) {
    own->provided = memset(aligned_alloc(1 << 16, 1 << 16), 0, 1 << 16);
    struct io_uring_buf_reg buffers = {.ring_addr = (uintptr_t)own->provided, .ring_entries = BUFFERS};
    if ((errno = -io_uring_register_buf_ring(&own->ring, &buffers, 0)))
        err(1, "io_uring's buffers");
    for (unsigned buffer = 0; buffer < BUFFERS; buffer++)
        provide(own, buffer);
    struct io_uring_sqe *request = io_uring_get_sqe(&own->ring);
    io_uring_prep_rw(OP_READ_MULTISHOT, request, own->tun, NULL, 0, 0);
    request->flags = IOSQE_BUFFER_SELECT;
    request->buf_group = 0;
    io_uring_submit(&own->ring);
}

static void drain_by_multishot(reader *own) {
    if (!own->provided)
        start_multishot(own);
    while (io_uring_get_events(&own->ring), io_uring_cq_ready(&own->ring)) {
        unsigned head, count = 0;
        struct io_uring_cqe *result;
        io_uring_for_each_cqe(&own->ring, head, result) {
            if (!(result->flags & IORING_CQE_F_MORE))
                errx(1, "a multishot read ended: %s", strerror(-result->res));
            provide(own, result->flags >> IORING_CQE_BUFFER_SHIFT);
            count++;
        }
        io_uring_cq_advance(&own->ring, count);
        own->packets += count;
    }
}

static void pin(int processor) {
    cpu_set_t only = {0};
    CPU_SET(processor, &only);
    if (sched_setaffinity(0, sizeof only, &only))
        err(1, "processor %d", processor);
}

static void *run_reader(void *argument) {
    reader *own = argument;
    pin(own->processor);
    unsigned flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN;
    if (drain != drain_by_read && (errno = -io_uring_queue_init(BUFFERS, &own->ring, flags)))
        err(1, "io_uring");
    for (int round = 0; round < ROUNDS; round++) {
        pthread_barrier_wait(&filled);
        int64_t began_ns = rg_now_ns();
        drain(own);
        own->spent_ns += rg_now_ns() - began_ns;
        pthread_barrier_wait(&emptied);
    }
    return NULL;
}

static int open_queue(const char *name) {
    struct ifreq device = {.ifr_flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR | IFF_MULTI_QUEUE};
    strncpy(device.ifr_name, name, IFNAMSIZ - 1);
    int tun = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
    if (ioctl(tun, TUNSETIFF, &device) || ioctl(tun, TUNSETOFFLOAD, TUN_F_CSUM))
        err(1, "%s", name);
    return tun;
}

int main(int count, char **arguments) {
    if (count != 7)
        errx(2, "give DEVICE FAR_ADDRESS WAY QUEUES FLOWS BYTES");
    drain = !strcmp(arguments[3], "read")       ? drain_by_read
            : !strcmp(arguments[3], "io_uring") ? drain_by_io_uring
                                                : drain_by_multishot;
    int queues = clamp(atoi(arguments[4]), 1, MOST_QUEUES), flows = clamp(atoi(arguments[5]), 1, MOST_FLOWS);
    pthread_barrier_init(&filled, NULL, queues + 1);
    pthread_barrier_init(&emptied, NULL, queues + 1);
    static reader readers[MOST_QUEUES];
    for (int i = 0; i < queues; i++) {
        readers[i].tun = open_queue(arguments[1]);
        readers[i].processor = 1 - i;
        pthread_create(&(pthread_t){0}, NULL, run_reader, &readers[i]);
    }
    pin(0);
    int source = socket(AF_INET, SOCK_DGRAM, 0);
    struct sockaddr_in far = {.sin_family = AF_INET, .sin_addr = {inet_addr(arguments[2])}};
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < PACKETS; i++) {
            static const uint8_t payload[BUFFER_BYTES];
            far.sin_port = htons(1 + i % flows);
            sendto(source, payload, least(atoi(arguments[6]), BUFFER_BYTES), 0, (void *)&far, sizeof far);
        }
        pthread_barrier_wait(&filled);
        pthread_barrier_wait(&emptied);
    }
    double packets = readers[0].packets + readers[1].packets;
    if (packets < 0.9 * ROUNDS * PACKETS)
        errx(1, "only %.0f packets came", packets);
    printf("%.0f %.0f\n", (readers[0].spent_ns + readers[1].spent_ns) / packets,
           most(readers[0].spent_ns, readers[1].spent_ns) / packets);
}
