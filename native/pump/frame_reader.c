#include "pump/frame_reader.h"

#include <netinet/in.h>

#include "base/ethernet.h"

enum {
    DATA_SLOTS = 8192, /* ride out a stall of 20 ms at 400,000 frames a second */
    CONTROL_SLOTS = 1024,
};

/* One ring takes what this filter finds to be control, and the other the rest. It sees a frame without its
 * outer tag. The queues look deeper (queue/headers.c). */
static bool open_ring(rg_frame_reader *reader, unsigned ring, int interface, uint32_t slots) {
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
    return rg_frame_ring_open(&reader->rings[ring], interface, slots,
                              &(struct sock_fprog){sizeof program / sizeof *program, program});
}

bool rg_frame_reader_open(rg_frame_reader *reader, int interface) {
    *reader = (rg_frame_reader){.rings = {{.descriptor = -1}, {.descriptor = -1}}};
    if (open_ring(reader, RG_DATA_RING, interface, DATA_SLOTS) &&
        open_ring(reader, RG_CONTROL_RING, interface, CONTROL_SLOTS))
        return true;
    rg_frame_reader_close(reader);
    return false;
}

void rg_frame_reader_close(rg_frame_reader *reader) {
    for (unsigned ring = 0; ring < RG_FRAME_RINGS; ring++)
        rg_frame_ring_close(&reader->rings[ring]);
}

/* The rings take turns, so that a flood in neither starves the other. */
ssize_t rg_frame_reader_read(rg_frame_reader *reader, uint8_t **packet) {
    rg_frame_ring_release(&reader->rings[reader->last_ring]);
    ssize_t bytes = -1;
    for (unsigned tried = 0; tried < RG_FRAME_RINGS && bytes < 0; tried++) {
        reader->last_ring = (reader->last_ring + 1) % RG_FRAME_RINGS;
        bytes = rg_frame_ring_read(&reader->rings[reader->last_ring], packet);
    }
    return bytes;
}

uint64_t rg_frame_reader_overflows(rg_frame_reader *reader) {
    return rg_frame_ring_overflows(&reader->rings[RG_DATA_RING]) +
           rg_frame_ring_overflows(&reader->rings[RG_CONTROL_RING]);
}
