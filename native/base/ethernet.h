/* What the code that looks into Ethernet frames shares. */
#pragma once
#include <linux/virtio_net.h>
#include <net/ethernet.h>

#include "base/ip.h"

enum {
    ETHER_ADDRESSES_BYTES = 2 * ETHER_ADDR_LEN,
    VLAN_TAG_BYTES = 4,
    ETHERTYPE_SLOW_PROTOCOLS = 0x8809, /* LACP, and Ethernet's own OAM */
    ETHERTYPE_MPLS = 0x8847,
    ETHERTYPE_MPLS_MULTICAST = 0x8848,
    ETHERTYPE_PPPOE_SESSION = 0x8864,
    ETHERTYPE_SERVICE_VLAN = 0x88a8,
    ETHERTYPE_BACKBONE = 0x88e7, /* 802.1ah: a frame inside a frame */
    ETHERTYPE_CFM = 0x8902,
    ETHERTYPE_OLD_SERVICE_VLAN = 0x9100,
    /* The first four bytes of the addresses at which switches talk to their neighbours. */
    IEEE_CONTROL_PREFIX = 0x0180c200,
    CISCO_CONTROL_PREFIX = 0x01000ccc,
    /* RFC 5881, 5883 and 7130. */
    BFD_PORT = 3784,
    BFD_ECHO_PORT = 3785,
    BFD_MULTIHOP_PORT = 4784,
    BFD_MEMBER_PORT = 6784,
};

/* The bytes before the frame in a packet of RG_FRAMING_WIRE. */
static inline size_t wire_lead_bytes(const uint8_t *packet) {
    return packet[0] ? sizeof(struct virtio_net_hdr) : 1;
}
