/* Remembers which of the latest sequence numbers have been seen. */
#pragma once
#include <stdlib.h>
#include <string.h>

#include "base/time.h"

/* The span is 30 ms at 25 Gbit/s, and as much reordering as a report can tell of. */
enum { RG_REPLAY_WORDS = 1024, RG_REPLAY_SPAN = (RG_REPLAY_WORDS - 1) * 64 };

typedef struct {
    uint32_t newest;
    uint64_t seen[RG_REPLAY_WORDS];
} rg_replay;

/* NULL if memory ran out. `resumed` says that an earlier run may have seen all that came before. */
static inline rg_replay *rg_replay_new(uint32_t first_sequence, bool resumed) {
    rg_replay *window = malloc(sizeof *window);
    if (window) {
        window->newest = first_sequence;
        memset(window->seen, resumed ? 0xff : 0, sizeof window->seen);
    }
    return window;
}

/* To no window, all is fresh. */
static inline bool rg_replay_is_fresh(const rg_replay *window, uint32_t sequence) {
    if (!window || before(window->newest, sequence))
        return true;
    return window->newest - sequence < RG_REPLAY_SPAN &&
           !(window->seen[sequence / 64 % RG_REPLAY_WORDS] >> sequence % 64 & 1);
}

/* Only for a datagram that is fresh and authentic. */
static inline void rg_replay_note(rg_replay *window, uint32_t sequence) {
    if (before(window->newest, sequence)) {
        uint32_t words = least((sequence - (window->newest & ~63u)) / 64, RG_REPLAY_WORDS);
        for (uint32_t i = 1; i <= words; i++)
            window->seen[(window->newest / 64 + i) % RG_REPLAY_WORDS] = 0;
        window->newest = sequence;
    }
    window->seen[sequence / 64 % RG_REPLAY_WORDS] |= 1ULL << sequence % 64;
}
