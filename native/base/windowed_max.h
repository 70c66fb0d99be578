/* The greatest value of the last one to two periods. Negate the values for the least. */
#pragma once
#include <math.h>

#include "base/time.h"

typedef struct {
    double now, before; /* in this period, and in the last */
    int64_t ends_ns;
} rg_windowed_max;

static inline void rg_windowed_max_add(rg_windowed_max *window, double value, int64_t period_ns,
                                       int64_t now_ns) {
    if (now_ns >= window->ends_ns) {
        bool follows = window->ends_ns && now_ns < window->ends_ns + period_ns;
        *window = (rg_windowed_max){value, follows ? window->now : value, now_ns + period_ns};
    }
    window->now = fmax(window->now, value);
}

static inline double rg_windowed_max_value(const rg_windowed_max *window) {
    return fmax(window->now, window->before);
}
