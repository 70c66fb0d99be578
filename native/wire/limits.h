/* The limits that the two ends, and all layers, share. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    RG_MAX_LINKS = 8,
    RG_MAX_PACKET_BYTES = 65600,     /* a 64 KB super-packet with its virtio-net, Ethernet and VLAN headers */
    RG_BASE_DATAGRAM_BYTES = 1232,   /* what an MTU of 1280 leaves after IPv6 and UDP */
    RG_MAX_DATAGRAM_BYTES = 8972,    /* what an MTU of 9000 leaves after IPv4 and UDP */
    RG_MAX_BLOCK_SYMBOLS = 8192,     /* leaves 16-bit ESIs room for seven times as much repair */
    RG_MIN_WINDOW_BYTES = 262144,    /* a few super-packets */
    RG_BASE_WINDOW_BYTES = 32000000, /* where a window that follows the traffic starts */
    RG_MAX_WINDOW_BYTES = 536870912, /* about what the ring of blocks can name */
    RG_MAX_CONTROL_BYTES = 1200,     /* fits a base datagram */
    RG_FLOW_QUEUES = 16384,          /* flows are hashed into these */
    RG_MAX_RULES = 64,               /* that give packets a class */
    RG_DOZING_HEARTBEAT_MS = 800,    /* while there is no traffic; a link then still fails within a second */
    RG_RESERVE_KEEPALIVE_S = 15,     /* half of the 30 s for which many NATs keep a UDP mapping */
    RG_KEY_BYTES = 32,
    RG_SEALED = 0x80,          /* set in the first byte of our datagrams; handshakes leave it clear */
    RG_BURST_DATAGRAMS = 64,   /* the most that every kernel takes in one GSO call */
    RG_RUN_BYTES = 65000,      /* likewise */
    RG_BURST_BYTES = 67464,    /* a full run, a control message and a report */
    RG_VNET_HEADER_BYTES = 10, /* struct virtio_net_hdr, little-endian */
    RG_FADE_BUCKETS = 12,      /* bucket i holds fades up to 4^i ms / 2; the last has no bound */
};

typedef enum {
    RG_CLASS_VOICE,
    RG_CLASS_VIDEO,
    RG_CLASS_BEST_EFFORT,
    RG_CLASS_BACKGROUND,
    RG_CLASSES
} rg_traffic_class;

/* Each end sends a report on every link in use at least this often, unless its ack delay is slower. */
#define RG_HEARTBEAT_NS 100000000LL
