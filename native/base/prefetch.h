/* Asks for memory that is about to be needed, so that it comes while the cipher works. */
#pragma once
#include <stddef.h>
#include <stdint.h>

/* GCC takes a function that only prefetches for one with no effect, and drops the calls to it. */
__attribute__((always_inline)) static inline void rg_prefetch(const uint8_t *from, size_t bytes) {
    enum { LINE_BYTES = 64, MOST_BYTES = 1536 }; /* beyond that, the processor sees the pattern */
    for (size_t at = 0; at < bytes && at < MOST_BYTES; at += LINE_BYTES)
        __builtin_prefetch(from + at);
}
