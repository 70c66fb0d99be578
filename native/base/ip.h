/* What the code that looks into IP packets shares. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    IPV4_BYTES = 20,
    IPV6_BYTES = 40,
    IPV4_FRAGMENT_BITS = 0x3fff,
    /* Offsets in each header. */
    IPV4_LENGTH = 2,
    IPV4_ID = 4,
    IPV4_FRAGMENT = 6,
    IPV4_PROTOCOL = 9,
    IPV4_CHECKSUM = 10,
    IPV4_ADDRESSES = 12,
    IPV6_LENGTH = 4,
    IPV6_PROTOCOL = 6,
    IPV6_ADDRESSES = 8,
};

static inline size_t load_be16(const uint8_t *at) {
    return at[0] << 8 | at[1];
}

static inline uint32_t load_be32(const uint8_t *at) {
    return (uint32_t)at[0] << 24 | at[1] << 16 | at[2] << 8 | at[3];
}

static inline void store_be16(uint8_t *at, size_t value) {
    at[0] = value >> 8;
    at[1] = value;
}

/* The ones' complement sum of RFC 1071. */
static inline uint16_t sum_words(size_t sum, const uint8_t *words, size_t bytes) {
    for (size_t at = 0; at < bytes; at += 2)
        sum += load_be16(words + at);
    while (sum >> 16)
        sum = (sum & 0xffff) + (sum >> 16);
    return sum;
}

static inline bool is_ipv4(const uint8_t *ip) {
    return ip[0] >> 4 == 4;
}

static inline bool is_ipv4_fragment(const uint8_t *ip) {
    return load_be16(ip + IPV4_FRAGMENT) & IPV4_FRAGMENT_BITS;
}
