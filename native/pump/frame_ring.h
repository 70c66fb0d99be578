/* Reads an Ethernet port through a ring that the kernel fills (packet(7)), with no system call for a frame.
 *
 * It is a ring of fixed slots, TPACKET_V2. The denser TPACKET_V3 shows a frame only when its block is full or
 * a timer fires, which would delay sparse traffic by milliseconds. A frame that is too long for a slot also
 * waits whole in the socket, and is read from there.
 */
#pragma once
#include <linux/filter.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

typedef struct {
    int descriptor; /* -1 while it is closed */
    uint8_t *memory;
    uint32_t slots, next;
    struct tpacket2_hdr *lent; /* the slot of the last frame that was read */
    uint64_t overflows;
} rg_frame_ring;

/* Takes the frames that come in at `interface` and pass `filter`. `slots` is a power of two, from 512. False,
 * with errno set, if it cannot; it must then be closed all the same. */
bool rg_frame_ring_open(rg_frame_ring *ring, int interface, uint32_t slots, const struct sock_fprog *filter);
void rg_frame_ring_close(rg_frame_ring *ring);
/* The next frame, as rg_port_read gives it. The one before must have been released. */
ssize_t rg_frame_ring_read(rg_frame_ring *ring, uint8_t **packet);
/* Gives back the slot of the last frame. Until then the descriptor stays readable. */
void rg_frame_ring_release(rg_frame_ring *ring);
/* The frames so far for which there was no room. */
uint64_t rg_frame_ring_overflows(rg_frame_ring *ring);
