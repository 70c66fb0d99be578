/* Joins consecutive UDP packets of one flow into a super-packet, as a NIC's GRO would, and splits one. No
 * I/O.
 *
 * A TUN then takes or gives many of them in one system call and one pass through the IP stack. Packets join
 * only if the kernel's segmentation gives back each of them byte for byte. They cross the links singly, since
 * a far end older than Linux 6.2 would refuse the whole.
 */
#pragma once
#include "pump/pump.h"

enum { RG_MAX_JOINED_PACKETS = 64 };

typedef struct {
    size_t count, each_bytes; /* the packets are of one length */
    size_t bytes;
    uint8_t packet[RG_RUN_BYTES]; /* the first, and then the payloads of the others */
} rg_super_packet;

/* Whether the virtio-net header of a packet of RG_FRAMING_IP is one that a gateway sends. A false one could
 * have the kernel write a checksum over the source address, after a hub has checked that. */
bool rg_offloads_are_sound(const uint8_t *packet, size_t bytes);

/* Copies a packet of RG_FRAMING_IP. False if it cannot follow those that are joined, or be the first. */
bool rg_super_packet_add(rg_super_packet *joined, const uint8_t *packet, size_t bytes);
/* Makes the first packet's headers those of the whole. */
void rg_super_packet_finish(rg_super_packet *joined);

/* A packet from a device, as the one or more packets that it stands for. */
typedef struct {
    uint8_t *packet;
    size_t header_bytes, segment_bytes; /* the first is 0 if the packet stays whole */
    size_t left_bytes, count;
} rg_segments;

rg_segments rg_super_packet_split(uint8_t *packet, size_t bytes);
/* The next packet, or NULL. It is made in place, and spoils the one before. */
const uint8_t *rg_segments_next(rg_segments *segments, size_t *bytes);
