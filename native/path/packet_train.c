#include "path/packet_train.h"

#include <math.h>

#define STAMP_NOISE_NS (100 * US)
#define TRAIN_PRICE 32            /* in traffic for each of its bytes, and in rest for its time */
#define SOONEST_NS (500 * MS)     /* a radio's rate holds about so long */
#define LATEST_NS (3600 * SECOND) /* costs a metered backup next to nothing */

enum { FIRST_FRAMES = 6, MOST_GROWTH = 8, MOST_FRAMES = 1024 };

/* A train that takes this long stands out from the link's jitter. */
static int64_t telling_ns(rg_train_link link) {
    return 1500 * US + link.min_rtt_ns / 10;
}

bool rg_packet_train_send(rg_packet_train *train, rg_train_link link, uint32_t sequence, int64_t now_ns) {
    if (train->done)
        *train = (rg_packet_train){0};
    if (!train->sent_ns) {
        double enough = 1.5 * train->rate * telling_ns(link) / link.frame_bytes;
        uint32_t frames = clamp(clamp_real(enough, 2 * train->frames, MOST_GROWTH * train->frames),
                                FIRST_FRAMES, MOST_FRAMES);
        *train = (rg_packet_train){.frames = frames, .unsent = frames, .first = sequence, .sent_ns = now_ns};
    }
    if (!train->unsent)
        return false;
    train->unsent--;
    train->last = sequence;
    return true;
}

bool rg_packet_train_is_due(const rg_packet_train *train, rg_train_link link, int64_t known_ns,
                            uint64_t traffic_bytes, int64_t now_ns) {
    int64_t rest_ns = now_ns - most(known_ns, train->ended_ns);
    bool is_paid =
        traffic_bytes > train->traffic_bytes + (uint64_t)TRAIN_PRICE * train->frames * link.frame_bytes;
    return rest_ns > (is_paid ? clamp(TRAIN_PRICE * train->took_ns, SOONEST_NS, LATEST_NS) : LATEST_NS);
}

bool rg_packet_train_take(rg_packet_train *train, rg_train_link link, rg_train_ack echo) {
    if (!train->sent_ns || before(echo.newest, train->first))
        return false;
    int64_t took_ns = echo.cleared_ns - train->sent_ns;
    train->arrived_frames =
        fmin(train->arrived_frames + echo.arrived_bytes / link.frame_bytes, echo.newest - train->first + 1);
    /* Only the latest is trusted: a few frames may pass in a bunch. */
    if (!before(train->last, echo.newest)) {
        train->took_ns = took_ns;
        train->rate = train->arrived_frames * link.frame_bytes / (most(took_ns, 0) + STAMP_NOISE_NS);
    }
    if (train->unsent || before(echo.newest, train->last))
        return false;
    /* A policer lets the head of a train pass at any speed, and drops the rest. */
    bool cut_short = train->rate && 2 * train->arrived_frames < train->frames;
    bool timed = train->took_ns >= (cut_short ? 10 * STAMP_NOISE_NS : telling_ns(link));
    train->done = timed || cut_short || train->frames == MOST_FRAMES;
    train->ended_ns = train->sent_ns;
    train->sent_ns = 0;
    if (cut_short && !timed)
        train->rate = 0;
    return true;
}
