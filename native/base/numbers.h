/* Bounds, averages, serial numbers and little-endian fields. */
#pragma once
#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

static inline int64_t least(int64_t a, int64_t b) {
    return a < b ? a : b;
}

static inline int64_t most(int64_t a, int64_t b) {
    return a > b ? a : b;
}

static inline int64_t clamp(int64_t value, int64_t low, int64_t high) {
    return most(low, least(value, high));
}

static inline double clamp_real(double value, double low, double high) {
    return value < low ? low : value > high ? high : value;
}

/* Sequence and block numbers wrap, so they compare by distance. */
static inline bool before(uint32_t a, uint32_t b) {
    return (int32_t)(a - b) < 0;
}

static inline void blend(double *average, double sample, double weight) {
    *average += (sample - *average) * weight;
}

static inline void rg_store(uint8_t *at, uint32_t value, unsigned bytes) {
    memcpy(at, &(uint32_t){htole32(value)}, bytes);
}

static inline uint32_t rg_load(const uint8_t *at, unsigned bytes) {
    uint32_t value = 0;
    memcpy(&value, at, bytes);
    return le32toh(value);
}
