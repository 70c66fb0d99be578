/* One direction of an emulated link, without I/O.
 *
 * A frame waits in a buffer, takes its turn in the air, and arrives after a delay. Its air time follows the
 * rate from step to step of the weather, and the last of those steps fixes its fate. An erased frame uses its
 * air time all the same. The caller gives the time, in nanoseconds that never go back, so the simulator and
 * the real-time relay drive this same code. One thread at a time, for all wires that share a bottleneck.
 */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    RG_WIRE_FULL_FRAME_BYTES = 1538, /* an MTU of 1500 with Ethernet's header, checksum, preamble and gap */
};

/* Sizes are those in the air: a frame's length plus framing_bytes. Shares are from 0 to 1. */
typedef struct {
    double rate_bps; /* above zero */
    uint32_t framing_bytes;
    uint32_t largest_bytes; /* larger frames vanish; 0 for no limit */
    uint32_t buffer_bytes;  /* drop-tail */
    bool policer;           /* nothing waits: buffer_bytes is the burst that may pass above the rate */
    int64_t delay_ns;
    int64_t jitter_ns;        /* up to this much more delay, in order */
    int64_t jitter_hold_ns;   /* one draw of the jitter holds this long; 0 for a draw for each frame */
    int64_t tick_ns;          /* frames arrive together at multiples of this; 0 for one by one */
    uint32_t aggregate_bytes; /* frames that waited together arrive together, up to this much */
    double loss;              /* share of frames erased, whatever their size */
    double bit_error_rate;
    double reorder; /* share of frames held back for reorder_ns, while later ones pass */
    int64_t reorder_ns;
    double duplicate, corrupt;
} rg_wire_settings;

/* A stretch of weather. Its losses and its delay come on top of those in the settings. */
typedef struct {
    int64_t duration_ns; /* above zero */
    double loss, bit_error_rate;
    double rate_bps; /* 0 keeps the rate of the settings */
    int64_t delay_ns;
    bool stalled; /* nothing leaves, and the buffer waits */
} rg_wire_step;

typedef struct {
    uint64_t offered, offered_bytes; /* frames, and their bytes in the air */
    uint64_t arrived, arrived_bytes;
    uint64_t erased, overflowed, too_large;
    /* The rest count for the bottleneck, and are zero for a wire that shares it. */
    uint64_t waiting_bytes; /* in the buffer now */
    double air_bits;        /* what the rate has allowed so far */
    double capacity_bits;   /* of those, what would have arrived as full-size frames */
} rg_wire_statistics;

typedef struct rg_wire rg_wire;

/* NULL if memory ran out. */
rg_wire *rg_wire_new(const rg_wire_settings *settings, uint64_t seed, int64_t now_ns);
void rg_wire_free(rg_wire *wire);

/* Sends this new wire's frames through `bottleneck`, which shares no other. They meet all its conditions, and
 * this wire adds only its own delay, losses and size limit. Neither may be used once the other is freed. */
void rg_wire_share(rg_wire *wire, rg_wire *bottleneck);

/* These apply to every frame whose fate is not yet fixed. */
void rg_wire_configure(rg_wire *wire, const rg_wire_settings *settings, int64_t now_ns);
/* Plays a copy of the steps from now on, over and over. No steps end the weather. False without memory. */
bool rg_wire_play(rg_wire *wire, const rg_wire_step *steps, size_t count, int64_t now_ns);
void rg_wire_black_out(rg_wire *wire, int64_t for_ns, int64_t now_ns);
void rg_wire_stall(rg_wire *wire, int64_t for_ns, int64_t now_ns);

/* Copies the frame. */
void rg_wire_send(rg_wire *wire, const uint8_t *frame, size_t bytes, int64_t now_ns);
/* The next frame that has arrived, or NULL. The caller may change it, and use it until the next take. */
uint8_t *rg_wire_take(rg_wire *wire, size_t *bytes, int64_t *arrival_ns, int64_t now_ns);
/* No frame arrives before this time. INT64_MAX if the wire is empty. */
int64_t rg_wire_deadline(const rg_wire *wire);

void rg_wire_read_statistics(rg_wire *wire, rg_wire_statistics *statistics, int64_t now_ns);
