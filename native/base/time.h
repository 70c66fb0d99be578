/* Times are nanoseconds, and rates are bytes per nanosecond. */
#pragma once
#include "base/numbers.h"

#define US 1000LL
#define MS (1000 * US)
#define SECOND (1000 * MS)
#define NEVER INT64_MAX
#define MBIT (1e6 / 8 / SECOND)

/* Whether `due_ns` has come. If not, makes sure that `deadline_ns` is no later. */
static inline bool has_come(int64_t due_ns, int64_t now_ns, int64_t *deadline_ns) {
    if (due_ns > now_ns)
        *deadline_ns = least(*deadline_ns, due_ns);
    return due_ns <= now_ns;
}
