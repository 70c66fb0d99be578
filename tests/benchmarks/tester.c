/* A traffic tester with two ports: sends frames of 4096 UDP flows in 64 VLANs out of one, times them at the
 * other, and prints what it saw as JSON.
 *
 *   tester FROM TO FRAMES_A_SECOND SECONDS BYTES     BYTES 0 is IMIX: 7 frames of 64, 4 of 594 and 1 of 1518
 */
#include <arpa/inet.h>
#include <err.h>
#include <linux/if_packet.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "base/ip.h"
#include "base/numbers.h"
#include "base/time.h"

#define TICK_NS (250 * US)
#define QUIET_NS (600 * MS) /* longer than a gateway keeps a frame */
#define BUCKET_NS (10 * US)

enum { FLOWS = 4096, VLANS = 64, FIRST_PORT = 10000, BATCH = 64, FCS_BYTES = 4, GAP_BYTES = 20 };
enum { IP = ETHER_HDR_LEN + 4, UDP = IP + IPV4_BYTES, STAMP = UDP + 8 };
enum { BLOCK_BYTES = 1 << 18, BLOCKS = 256, BUCKETS = 200000 };

typedef struct __attribute__((packed)) {
    uint16_t trial;
    uint32_t number;
    int64_t sent_ns;
} stamp;

static struct {
    uint64_t sent, arrived, reordered, sent_bytes, timely_bytes;
    uint32_t next_number[FLOWS], delays[BUCKETS];
    uint16_t trial;
    int64_t end_ns, heard_ns;
} seen;

/* The clock by which the kernel stamps frames. */
static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now.tv_sec * SECOND + now.tv_nsec;
}

static int open_port(const char *name, int protocol) {
    struct sockaddr_ll port = {AF_PACKET, htons(protocol), .sll_ifindex = if_nametoindex(name)};
    int descriptor = socket(AF_PACKET, SOCK_RAW, 0);
    if (descriptor < 0 || !port.sll_ifindex || bind(descriptor, (struct sockaddr *)&port, sizeof port))
        err(1, "%s", name);
    return descriptor;
}

static uint8_t *map_ring(int descriptor) {
    struct tpacket_req3 shape = {BLOCK_BYTES, BLOCKS, BLOCK_BYTES, BLOCKS, .tp_retire_blk_tov = 10};
    if (setsockopt(descriptor, SOL_PACKET, PACKET_VERSION, &(int){TPACKET_V3}, sizeof(int)) ||
        setsockopt(descriptor, SOL_PACKET, PACKET_RX_RING, &shape, sizeof shape))
        err(1, "the ring");
    uint8_t *ring = mmap(NULL, BLOCK_BYTES * BLOCKS, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
    if (ring == MAP_FAILED)
        err(1, "the ring");
    return ring;
}

static void write_frame(uint8_t *frame, uint32_t number, size_t bytes, int64_t sent_ns) {
    static const uint8_t head[UDP] = {2, 0, 0, 0, 0, 2, 2, 0,  0,  0, 0, 1,  0x81, 0, 0, 0,  8, 0, 0x45,
                                      0, 0, 0, 0, 0, 0, 0, 64, 17, 0, 0, 10, 1,    0, 0, 10, 2, 0, 1};
    unsigned flow = number % FLOWS;
    memcpy(frame, head, sizeof head);
    store_be16(frame + ETHER_HDR_LEN, 1 + flow % VLANS);
    store_be16(frame + IP + IPV4_LENGTH, bytes - IP);
    store_be16(frame + IP + IPV4_ADDRESSES + 2, flow);
    store_be16(frame + IP + IPV4_CHECKSUM, ~sum_words(0, frame + IP, IPV4_BYTES));
    store_be16(frame + UDP, FIRST_PORT + flow);
    store_be16(frame + UDP + 2, 9);
    store_be16(frame + UDP + 4, bytes - UDP);
    memcpy(frame + STAMP, &(stamp){seen.trial, number, sent_ns}, sizeof(stamp));
}

static void send_batch(int descriptor, size_t count, size_t size) {
    static const size_t imix[12] = {64, 594, 64, 64, 594, 64, 1518, 64, 594, 64, 64, 594};
    static uint8_t frames[BATCH][ETHER_MAX_LEN];
    static struct iovec parts[BATCH];
    static struct mmsghdr messages[BATCH];
    int64_t sent_ns = now_ns();
    for (size_t i = 0; i < count; i++, seen.sent++) {
        size_t bytes = size ? size : imix[(seen.sent + seen.sent / FLOWS) % 12];
        write_frame(frames[i], seen.sent, bytes - FCS_BYTES, sent_ns);
        parts[i] = (struct iovec){frames[i], bytes - FCS_BYTES};
        messages[i].msg_hdr = (struct msghdr){.msg_iov = &parts[i], .msg_iovlen = 1};
        seen.sent_bytes += bytes + GAP_BYTES;
    }
    sendmmsg(descriptor, messages, count, 0); /* what the port refuses is lost */
}

/* The kernel has taken the tag off. */
static void take_frame(const struct tpacket3_hdr *frame) {
    stamp mark;
    memcpy(&mark, (uint8_t *)frame + frame->tp_mac + STAMP - 4, sizeof mark);
    if (!(frame->tp_status & TP_STATUS_VLAN_VALID) || mark.trial != seen.trial)
        return;
    seen.heard_ns = frame->tp_sec * SECOND + frame->tp_nsec;
    seen.arrived++;
    seen.timely_bytes += seen.heard_ns < seen.end_ns ? frame->tp_len + 4 + FCS_BYTES + GAP_BYTES : 0;
    seen.reordered += mark.number < seen.next_number[mark.number % FLOWS];
    seen.next_number[mark.number % FLOWS] = mark.number + 1;
    seen.delays[clamp((seen.heard_ns - mark.sent_ns) / BUCKET_NS, 0, BUCKETS - 1)]++;
}

static void read_ring(uint8_t *ring) {
    static size_t next;
    for (;; next = (next + 1) % BLOCKS) {
        uint8_t *start = ring + next * BLOCK_BYTES;
        struct tpacket_hdr_v1 *block = &((struct tpacket_block_desc *)start)->hdr.bh1;
        if (!(__atomic_load_n(&block->block_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER))
            return;
        for (size_t i = 0, at = block->offset_to_first_pkt; i < block->num_pkts; i++) {
            const struct tpacket3_hdr *frame = (struct tpacket3_hdr *)(start + at);
            take_frame(frame);
            at += frame->tp_next_offset;
        }
        __atomic_store_n(&block->block_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    }
}

static double delay_ms(double share) {
    size_t bucket = 0;
    for (uint64_t below = seen.delays[0]; below < share * seen.arrived;)
        below += seen.delays[++bucket];
    return (double)(bucket + 1) * BUCKET_NS / MS;
}

int main(int argc, char **argv) {
    size_t size = argc == 6 ? atoi(argv[5]) : 1;
    if (size && (size < ETHER_MIN_LEN || size > ETHER_MAX_LEN))
        errx(2, "usage: tester FROM TO FRAMES_A_SECOND SECONDS BYTES");
    int sender = open_port(argv[1], 0), receiver = open_port(argv[2], ETH_P_ALL);
    uint8_t *ring = map_ring(receiver);
    double rate = atof(argv[3]), seconds = atof(argv[4]);
    int64_t began_ns = now_ns(), due_ns = began_ns;
    seen.trial = getpid();
    seen.end_ns = began_ns + seconds * SECOND;
    for (int64_t at_ns; (at_ns = now_ns()) < seen.end_ns ||
                        (seen.arrived < seen.sent && at_ns < most(seen.end_ns, seen.heard_ns) + QUIET_NS);) {
        due_ns += TICK_NS;
        int64_t wanted = at_ns < seen.end_ns ? rate * (due_ns - began_ns) / SECOND : 0;
        while ((int64_t)seen.sent < wanted)
            send_batch(sender, least(wanted - seen.sent, BATCH), size);
        read_ring(ring);
        clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &(struct timespec){due_ns / SECOND, due_ns % SECOND},
                        NULL);
    }
    printf(
        "{\"sent\": %lu, \"arrived\": %lu, \"reordered\": %lu, \"offered_mbit\": %f, \"carried_mbit\": %f, "
        "\"median_ms\": %f, \"p99_ms\": %f}\n",
        seen.sent, seen.arrived, seen.reordered, 8e-6 * seen.sent_bytes / seconds,
        8e-6 * seen.timely_bytes / seconds, delay_ms(0.5), delay_ms(0.99));
}
