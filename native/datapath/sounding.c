#include "datapath/sounding.h"

#include <math.h>

#define STAMP_NOISE_NS (100 * US)

enum { FIRST_FRAMES = 6, MOST_GROWTH = 8, MOST_FRAMES = 1024 };

/* A train that takes this long stands out from the link's jitter. */
static int64_t telling_ns(rg_sounded_link link) {
    return 1500 * US + link.loop_ns / 10;
}

bool rg_sounding_send(rg_sounding *sounding, rg_sounded_link link, uint32_t sequence, int64_t now_ns) {
    if (!sounding->done && !sounding->sent_ns) {
        double enough = 1.5 * sounding->rate * telling_ns(link) / link.frame_bytes;
        uint32_t frames = clamp(clamp_real(enough, 2 * sounding->frames, MOST_GROWTH * sounding->frames),
                                FIRST_FRAMES, MOST_FRAMES);
        *sounding = (rg_sounding){.frames = frames, .unsent = frames, .first = sequence, .sent_ns = now_ns};
    }
    if (!sounding->unsent)
        return false;
    sounding->unsent--;
    sounding->last = sequence;
    return true;
}

bool rg_sounding_take(rg_sounding *sounding, rg_sounded_link link, rg_sounding_echo echo) {
    if (!sounding->sent_ns || before(echo.newest, sounding->first))
        return false;
    int64_t took_ns = echo.cleared_ns - sounding->sent_ns;
    sounding->arrived_frames = fmin(sounding->arrived_frames + echo.arrived_bytes / link.frame_bytes,
                                    echo.newest - sounding->first + 1);
    /* Only the latest is trusted: a few frames may pass in a bunch. */
    if (!before(sounding->last, echo.newest)) {
        sounding->took_ns = took_ns;
        sounding->rate = sounding->arrived_frames * link.frame_bytes / (most(took_ns, 0) + STAMP_NOISE_NS);
    }
    if (sounding->unsent || before(echo.newest, sounding->last))
        return false;
    /* A policer lets the head of a train pass at any speed, and drops the rest. */
    bool cut_short = sounding->rate && 2 * sounding->arrived_frames < sounding->frames;
    bool timed = sounding->took_ns >= telling_ns(link) / (cut_short ? 2 : 1);
    sounding->done = timed || cut_short || sounding->frames == MOST_FRAMES;
    sounding->sent_ns = 0;
    if (cut_short && !timed)
        sounding->rate = 0;
    return true;
}
