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

static inline void store_be16(uint8_t *at, size_t value) {
    at[0] = value >> 8;
    at[1] = value;
}

static inline bool is_ipv4(const uint8_t *ip) {
    return ip[0] >> 4 == 4;
}

static inline bool is_ipv4_fragment(const uint8_t *ip) {
    return load_be16(ip + IPV4_FRAGMENT) & IPV4_FRAGMENT_BITS;
}
