/* The bytes of a sealed datagram. docs/wire.md is the specification. */
#pragma once
#include "datapath/basics.h"
#include "datapath/datapath.h"

enum {
    RG_OUTER_BYTES = 6, /* link, key id and sequence number: in the clear, and the nonce */
    RG_TAG_BYTES = 16,
    RG_SEAL_BYTES = RG_OUTER_BYTES + RG_TAG_BYTES,
    RG_SYMBOL_HEADER_BYTES = 12,
    RG_PART_HEADER_BYTES = 14,
    RG_SYMBOL_OVERHEAD_BYTES = RG_SEAL_BYTES + RG_SYMBOL_HEADER_BYTES,
    RG_MIN_SYMBOL_BYTES = 16,
    RG_MAX_SYMBOL_BYTES = RG_MAX_DATAGRAM_BYTES - RG_SYMBOL_OVERHEAD_BYTES,
    RG_MAX_BLOCK_BYTES = 0xffffff,
    RG_MAX_ESI = 0xffff,
    RG_BARRIER_BYTES = 4,  /* a bulk block starts with the number of the next express block */
    RG_LENGTH_BYTES = 3,   /* before each packet in a block; zero ends the block */
    RG_RING_BLOCKS = 4096, /* per lane, from the oldest that is not yet delivered */
    RG_MAX_RUNS = 64,      /* per lane, so that any report fits a base datagram */
};

/* Counters start just short of their wrap, so that every run and every test crosses it. */
#define RG_FIRST_NUMBER 0xffffff00u

/* Each end sends a report on every link at least this often, unless its own haste is slower. */
#define RG_HEARTBEAT_NS (100 * MS)

static inline bool rg_is_one_way(const rg_settings *settings) {
    return settings->feedback == RG_FEEDBACK_NONE;
}

typedef enum { RG_KIND_SYMBOL, RG_KIND_PART, RG_KIND_REPORT, RG_KIND_NOTE } rg_kind;
typedef enum { RG_LANE_BULK, RG_LANE_EXPRESS, RG_LANES } rg_lane;

/* Each datagram says how long after its last report the far end may wait with the next. These are
 * places in rg_haste_ns. */
enum {
    RG_HASTE_NONE,
    RG_HASTE_AT_ONCE,
    RG_HASTE_QUICK,
    RG_HASTE_BRISK,
    RG_HASTE_AFTER_LOSS,
    RG_HASTE_SLOW = 6,
    RG_HASTE_LEISURELY,
    RG_HASTES,
};
extern const int64_t rg_haste_ns[RG_HASTES];

static inline uint8_t rg_lead_byte(rg_kind kind, unsigned haste) {
    return kind << 6 | haste << 3;
}

static inline rg_kind rg_lead_kind(uint8_t lead) {
    return lead >> 6;
}

static inline unsigned rg_lead_haste(uint8_t lead) {
    return lead >> 3 & 7;
}

static inline void rg_store(uint8_t *at, uint32_t value, unsigned bytes) {
    for (unsigned i = 0; i < bytes; i++)
        at[i] = value >> 8 * i;
}

static inline uint32_t rg_load(const uint8_t *at, unsigned bytes) {
    uint32_t value = 0;
    for (unsigned i = 0; i < bytes; i++)
        value |= (uint32_t)at[i] << 8 * i;
    return value;
}

/* How a block is cut into symbols. With k = 1 there is no code: every symbol is the block itself. */
typedef struct {
    rg_code code;
    uint32_t bytes, symbol_bytes, k;
} rg_shape;

/* The shape with the largest symbols that `code` allows. */
rg_shape rg_shape_of(rg_code code, uint32_t bytes, uint32_t max_symbol_bytes);
/* What a block takes of the window, bookkeeping included. Both ends count alike. */
uint32_t rg_shape_cost(const rg_shape *shape);
bool rg_shape_is_source(const rg_shape *shape, uint32_t esi);
/* The last source symbol travels without its padding. */
uint32_t rg_shape_sent_bytes(const rg_shape *shape, uint32_t esi);

/* A symbol, or a part of one, for a link whose MTU is too small for the whole. */
typedef struct {
    rg_lane lane;
    uint32_t block, esi;
    rg_shape shape;
    uint32_t offset, bytes;
    const uint8_t *data;
} rg_piece;

/* Writes all but the data, and returns where that goes. */
uint8_t *rg_piece_write_header(const rg_piece *piece, unsigned haste, uint8_t *out);
/* False if it makes no sense. The piece points into `message`. */
bool rg_piece_read(rg_piece *piece, const uint8_t *message, size_t bytes);

/* What the far end has heard on one of our links. */
typedef struct {
    bool heard;
    uint32_t newest;          /* sequence number */
    int64_t arrival_ns;       /* of that datagram */
    uint32_t bytes;           /* of all datagrams so far; wraps */
    uint32_t reordering;      /* how far behind the newest a datagram has lately come */
    uint8_t gauges;           /* counts the gauges; wraps */
    int64_t gauge_transit_ns; /* the last gauge's arrival, less its clock */
    uint8_t sizing_round;
    uint32_t largest_bytes; /* of the datagrams since that round began */
} rg_link_report;

/* A block's state: one of these, or RG_BLOCK_UNSEEN plus the number of symbols that it lacks. */
enum { RG_BLOCK_DONE, RG_BLOCK_UNTOLD, RG_BLOCK_UNSEEN };

typedef struct {
    uint32_t delivered; /* the first block that is not yet delivered; the runs start here */
    uint32_t run_count;
    struct {
        uint32_t blocks, state;
    } runs[RG_MAX_RUNS];
    uint32_t later_state; /* of all blocks after the runs */
} rg_lane_report;

/* A report is cumulative, so a lost one costs nothing. It doubles as heartbeat and probe. */
typedef struct {
    int64_t clock_ns;   /* when it was sent; all its times are by its sender's clock */
    int64_t drained_ns; /* it covers all that arrived before this */
    bool gauge;         /* it was sent into an empty link, so its transit is the link's bare delay */
    uint8_t sizing_round;
    uint32_t window_bytes;
    uint32_t oldest[RG_LANES]; /* of its sender's own blocks, the first that it has not finished with */
    rg_link_report links[RG_MAX_LINKS];
    bool has_lanes;
    rg_lane_report lanes[RG_LANES];
    int64_t max_delay_ns; /* one way, where it sets how long blocks take; else 0 */
} rg_report;

/* Returns the length, at most RG_BASE_DATAGRAM_BYTES - RG_SEAL_BYTES. */
size_t rg_report_write(const rg_report *report, unsigned haste, uint8_t *out);
/* False if it makes no sense. Bytes after its end are padding. */
bool rg_report_read(rg_report *report, const uint8_t *message, size_t bytes);
