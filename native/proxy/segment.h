/* Reads, makes and readdresses a TUN's TCP packets. Any bytes are safe to read. */
#pragma once
#include <netinet/tcp.h>

#include "wire/record.h"

enum {
    RG_MAX_BARE_SEGMENT_BYTES = RG_VNET_HEADER_BYTES + 40 + 60, /* IPv6, and TCP with the most options */
    RG_MAX_TOO_BIG_BYTES = RG_MAX_BARE_SEGMENT_BYTES + 48,
    RG_NO_SCALE = 0xff,
};

/* It has no padding, so it can be hashed and compared as bytes. */
typedef struct {
    uint8_t source[16], destination[16]; /* those of IPv4 come first, and then zeros */
    uint16_t source_port, destination_port;
    uint32_t version;
} rg_tuple;

/* What a router or a server may judge a packet by. */
typedef struct {
    uint8_t dscp;
    uint8_t hops; /* 0 for the usual */
} rg_marks;

typedef struct {
    rg_tuple tuple;
    uint32_t seq, ack, payload_bytes;
    uint16_t window, urgent;
    uint8_t flags;
    rg_marks marks;
} rg_segment;

/* The options that the proxy can stand in for. */
typedef struct {
    uint16_t mss;
    uint8_t scale; /* or RG_NO_SCALE */
    bool sack, stamps;
    uint32_t stamp, echo;
} rg_tcp_options;

/* A SYN or a SYN-ACK. */
typedef struct {
    rg_segment segment;
    rg_tcp_options options;
    uint8_t bytes, packet[RG_MAX_BARE_SEGMENT_BYTES];
} rg_syn;

rg_tuple rg_tuple_reversed(const rg_tuple *tuple);
bool rg_tuple_equal(const rg_tuple *a, const rg_tuple *b);

/* False unless it is TCP, and no fragment. */
bool rg_segment_read(rg_segment *segment, const uint8_t *packet, size_t bytes);
/* Gives a packet that was read other addresses, ports and marks. A wrong checksum stays wrong. */
void rg_segment_readdress(uint8_t *packet, const rg_tuple *tuple, rg_marks marks);
/* Makes one with no payload, and returns its length. Only a SYN gets options other than the stamps. */
size_t rg_segment_make(uint8_t packet[RG_MAX_BARE_SEGMENT_BYTES], const rg_segment *segment,
                       const rg_tcp_options *options);

/* False unless it is a sound SYN or SYN-ACK that the proxy can stand in for: one without data, without IP
 * options, and without TCP options that bind the two hosts, as MD5, AO, MPTCP and Fast Open do. */
bool rg_syn_read(rg_syn *syn, const uint8_t *packet, size_t bytes);
/* Makes it fit for a host that will talk to our socket: no ECN, and segments that fit the device. Its
 * sequence number is moved by `shift`. */
void rg_syn_adapt(rg_syn *syn, uint32_t mtu, uint32_t shift);

/* ICMP's "fragmentation needed" or "packet too big", about a TCP segment. */
typedef struct {
    rg_tuple tuple;
    uint32_t seq, mtu;
} rg_too_big;

bool rg_too_big_read(rg_too_big *message, const uint8_t *packet, size_t bytes);
/* It comes from the segment's destination. Returns its length. */
size_t rg_too_big_make(uint8_t packet[RG_MAX_TOO_BIG_BYTES], const rg_too_big *message);
