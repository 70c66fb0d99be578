#pragma once
#include <stdint.h>
#include <time.h>

#include "base/time.h"

static inline int64_t rg_timespec_ns(struct timespec time) {
    return time.tv_sec * SECOND + time.tv_nsec;
}

static inline int64_t rg_clock_ns(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return rg_timespec_ns(time);
}

static inline int64_t rg_now_ns(void) {
    return rg_clock_ns(CLOCK_MONOTONIC);
}
