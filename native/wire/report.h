/* The message that acknowledges datagrams and blocks. */
#pragma once
#include "wire/message.h"

/* What the far end has heard on one of our links. */
typedef struct {
    bool heard;
    uint32_t newest;              /* sequence number */
    int64_t arrival_ns;           /* of that datagram */
    uint32_t bytes;               /* of all datagrams so far; wraps */
    uint32_t reordering;          /* how far behind the newest a datagram has lately come */
    uint8_t rtt_probes;           /* counts the RTT probes; wraps */
    int64_t rtt_probe_transit_ns; /* the last RTT probe's arrival, less its clock */
    uint8_t pmtu_round;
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
    bool rtt_probe;     /* it was sent into an empty link, so its transit is the link's bare delay */
    uint8_t pmtu_round;
    uint32_t window_bytes;
    uint32_t oldest[RG_LANES]; /* of its sender's own blocks, the first that it has not finished with */
    rg_link_report links[RG_MAX_LINKS];
    bool is_extended; /* it has typed fields, as all do but one-way heartbeats */
    bool has_lanes;
    rg_lane_report lanes[RG_LANES];
    int64_t max_delay_ns; /* one way, where it sets how long blocks take; else 0 */
    bool reads_short;     /* its sender reads short symbols, also in a report; said only now and then */
    const uint8_t
        *symbol; /* a short one that shares its datagram; it points into the message that was read */
    size_t symbol_bytes;
} rg_report;

static inline uint32_t rg_report_max_runs(rg_lane lane) {
    return (unsigned)lane < RG_FIRST_LANES ? RG_MAX_RUNS : RG_MAX_LATER_RUNS;
}

/* Returns the length, at most RG_BASE_DATAGRAM_BYTES - RG_SEAL_BYTES. */
size_t rg_report_write(const rg_report *report, unsigned ack_delay, uint8_t *out);
/* What has to stand between a report and a short symbol of so many bytes, to make them one message. */
enum { RG_SYMBOL_FIELD_BYTES = 3 };
void rg_report_write_symbol_field(size_t symbol_bytes, uint8_t *out);
/* False if it makes no sense. Bytes after its end are padding. */
bool rg_report_read(rg_report *report, const uint8_t *message, size_t bytes);
