/* Two datapaths joined by emulated wires on a virtual clock, with traffic that is checked on arrival.
 *
 * The two ends are sides 0 and 1. Times are the simulation's own, from zero, but for rg_sim_clock: each
 * side's datapath lives on a clock of its own. Datapaths and wires stay the caller's, who may use them
 * between runs.
 */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "datapath/datapath.h"
#include "emulator/wire.h"

enum { RG_SIM_MAX_FLOWS = 16384, RG_SIM_RTT_SAMPLE_NS = 10000000 };

typedef struct {
    int64_t clock_offset_ns; /* above zero */
    double clock_drift;      /* 1e-6 for each part per million */
    int64_t wake_ns;         /* the mean time from an event until the host acts on it */
    int64_t stall_every_ns;  /* the mean time between stalls; 0 for none */
    int64_t stall_ns;        /* the longest of them */
    double read_bps;         /* how fast delivered packets are read; 0 for at once */
} rg_sim_host;

typedef enum {
    RG_TRAFFIC_CONSTANT, /* rate_bps, come what may */
    RG_TRAFFIC_PING,     /* likewise, and each packet is echoed */
    RG_TRAFFIC_TCP,      /* as fast as CUBIC or BBR allows: see tcp.h */
    RG_TRAFFIC_STREAM,   /* whenever the datapath has room */
    RG_TRAFFIC_VIDEO,    /* rate_bps, in bursts of frame_packets */
} rg_traffic_kind;

/* Sizes are those of the IP packet or, in the other framings, of the record. Too small ones are raised. */
typedef struct {
    rg_traffic_kind kind;
    uint32_t side; /* of the sender */
    int64_t start_ns, stop_ns;
    double rate_bps;
    uint32_t least_bytes, most_bytes; /* sizes are drawn between these; up to 65535 */
    uint32_t window_bytes;            /* TCP's send buffer */
    uint32_t object_bytes, objects;   /* TCP sends so many, each when it is asked for; 0 for no end */
    uint32_t frame_packets;
    uint8_t dscp;
    bool ecn, ipv6, bbr;
    bool hidden;        /* TCP goes inside UDP, as in a VPN */
    bool unsampled;     /* keeps no rg_sim_samples, and so can run for days */
    rg_wire *bypass[2]; /* from each side, for a flow that goes past the tunnel; else NULL */
} rg_traffic;

/* One direction of a flow. */
typedef struct {
    uint64_t sent, sent_bytes, delivered, delivered_bytes;
    uint64_t skipped; /* lost for certain, since a later packet has arrived */
    uint64_t marked;  /* arrived with ECN's congestion mark */
    int64_t took_ns;  /* until its last object had arrived; 0 before that */
    /* Since the flow began or rg_sim_start_measuring was called: */
    int64_t measured_ns;
    uint64_t measured, measured_bytes;
    int64_t longest_gap_ns; /* the longest time with a packet outstanding and none delivered */
} rg_tally;

typedef enum {
    RG_SIM_OK,
    RG_SIM_CORRUPT,    /* a packet was delivered that nobody sent */
    RG_SIM_MISORDERED, /* a packet was delivered twice, or after a later one of its flow */
    RG_SIM_BAD_BURST,  /* a burst broke the limits of datapath.h */
    RG_SIM_SPINNING,   /* a datapath keeps asking to run while no time passes */
} rg_sim_fault;

/* Sees each datagram as it is sent, and may change it. The datagram is lost if this returns false. */
typedef bool (*rg_sim_tap)(void *context, uint32_t side, uint32_t link, uint8_t *datagram, size_t bytes);

typedef struct rg_sim rg_sim;

/* NULL if memory ran out. */
rg_sim *rg_sim_new(rg_framing framing, uint64_t seed);
void rg_sim_free(rg_sim *sim);

/* Wire i carries from side i, which knows the link as number_i. False if there are too many links. */
bool rg_sim_add_link(rg_sim *sim, rg_wire *wire_0, rg_wire *wire_1, uint32_t number_0, uint32_t number_1);
void rg_sim_set_host(rg_sim *sim, uint32_t side, const rg_sim_host *host);
/* With NULL the side is down: what reaches it, from a wire or from its own flows, is lost. */
void rg_sim_attach(rg_sim *sim, uint32_t side, rg_datapath *datapath);
void rg_sim_set_tap(rg_sim *sim, rg_sim_tap tap, void *context);
/* The side does not run for a time; then it reads its backlog, with the true times of arrival. */
void rg_sim_stall(rg_sim *sim, uint32_t side, int64_t for_ns);
void rg_sim_pause_reader(rg_sim *sim, uint32_t side, int64_t for_ns);

/* The flow's number, or -1 if memory ran out or there are too many flows, or over RG_MAX_LINKS bypasses. */
int32_t rg_sim_add_flow(rg_sim *sim, const rg_traffic *traffic);
void rg_sim_stop_flow(rg_sim *sim, uint32_t flow);
/* Whether any flow has yet to reach its stop. */
bool rg_sim_has_traffic(const rg_sim *sim);

/* Stops early at a fault, with the clock at that moment. */
rg_sim_fault rg_sim_run(rg_sim *sim, int64_t until_ns);
/* In place of running: serves only the flows that go past the tunnel, at a time on the caller's clock, and
 * returns when they are due again. This is an rg_relay_guest's `serve`. */
int64_t rg_sim_serve_bypasses(void *sim, int64_t now_ns);
int64_t rg_sim_now(const rg_sim *sim);
int64_t rg_sim_clock(const rg_sim *sim, uint32_t side);
/* How often the side has had to run. */
uint64_t rg_sim_wakeups(const rg_sim *sim, uint32_t side);

/* `replies` picks the echoes or acknowledgements, whose latency is that of the round trip. */
void rg_sim_tally(const rg_sim *sim, uint32_t flow, bool replies, rg_tally *tally);
/* The latency that this share of the measured packets stayed within, rounded up by 3% at most; -1 for none.
 */
int64_t rg_sim_latency(const rg_sim *sim, uint32_t flow, bool replies, double share);
/* From the flow's start: TCP's smoothed round trip at every RG_SIM_RTT_SAMPLE_NS, or each video frame's delay
 * until it was whole. Zero stands for none. They are valid until the next run. */
const int64_t *rg_sim_samples(const rg_sim *sim, uint32_t flow, size_t *count);
void rg_sim_start_measuring(rg_sim *sim);
