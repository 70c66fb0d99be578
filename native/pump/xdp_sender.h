/* Sends plain frames through an AF_XDP socket, at little more than half of what a packet socket costs.
 *
 * It is in copy mode, which every driver has and which needs no XDP program. Frames go straight to the card's
 * first queue, past the queueing discipline. While that queue is full they wait here, for another flush.
 */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct rg_xdp_sender rg_xdp_sender;

typedef struct {
    size_t refused; /* frames that the driver dropped */
    bool behind;    /* some still wait */
    bool broken;    /* the port is down or gone; those that waited count as refused */
} rg_xdp_result;

/* NULL if the kernel does not allow it. */
rg_xdp_sender *rg_xdp_sender_new(int interface);
void rg_xdp_sender_free(rg_xdp_sender *sender);
bool rg_xdp_sender_takes(const rg_xdp_sender *sender, size_t frame_bytes);
/* Copies a frame of a length that it takes. False if too many wait. */
bool rg_xdp_sender_add(rg_xdp_sender *sender, const uint8_t *frame, size_t bytes);
rg_xdp_result rg_xdp_sender_flush(rg_xdp_sender *sender);
/* Whether the card has sent them all. */
bool rg_xdp_sender_is_idle(rg_xdp_sender *sender);
