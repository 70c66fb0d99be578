/* A token bucket, kept as one number: the time until which what was spent is being paid for. */
#pragma once
#include "base/time.h"

static inline void spend(int64_t *paid_until_ns, double bytes, double rate, int64_t now_ns) {
    *paid_until_ns = most(*paid_until_ns, now_ns) + (int64_t)(bytes / rate);
}
