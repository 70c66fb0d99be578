/* The simulation's traffic: sources that offer packets to a datapath, and sinks that check and answer them.
 */
#pragma once
#include "sim/meter.h"
#include "sim/tcp.h"

typedef struct {
    rg_traffic traffic;
    uint16_t number;
    uint32_t place; /* in its side's agenda */
    int64_t due_ns; /* when it next sends of its own accord */
    double sent_bits;
    rg_tcp tcp;
    int64_t read_ns;        /* hidden: when the VPN will have read all that is in its socket */
    uint32_t requests;      /* for objects, that the sender has had; the first is the hello */
    int64_t awaited_bytes;  /* of the latest of those */
    uint32_t unbroken_from; /* video: the first packet since the last loss */
    rg_series samples;
    rg_meter meters[2]; /* packets, then replies */
} rg_flow;

typedef struct {
    uint32_t count;
    rg_flow *flows[RG_SIM_MAX_FLOWS];
} rg_flow_list;

typedef struct {
    uint64_t random;
    rg_flow_list all;
    rg_flow_list agendas[2]; /* of each side: a heap, with the flow that is due first on top */
    rg_flow_list streams[2];
    uint32_t bypass_count;
    rg_wire *bypasses[RG_MAX_LINKS][2]; /* from each side */
    rg_packet_maker maker, bypass_maker;
    uint8_t packet[RG_MAX_PACKET_BYTES];
} rg_flows;

/* A side at one moment. */
typedef struct {
    uint32_t side;
    rg_datapath *datapath; /* NULL while it is down */
    int64_t now_ns, clock_ns;
} rg_turn;

/* `flows` must be zeroed. */
void rg_flows_init(rg_flows *flows, rg_framing framing, uint64_t seed);
void rg_flows_clear(rg_flows *flows);
int32_t rg_flows_add(rg_flows *flows, const rg_traffic *traffic);

int64_t rg_flows_deadline(const rg_flows *flows, uint32_t side);
/* Offers what is due. Returns whether anything was. */
bool rg_flows_send(rg_flows *flows, const rg_turn *turn);
/* No packet reaches the side past the tunnel before this time. */
int64_t rg_flows_bypass_deadline(const rg_flows *flows, uint32_t side);
/* Takes and answers the packets that have come past the tunnel. Returns whether there were any. */
bool rg_flows_receive_bypassed(rg_flows *flows, const rg_turn *turn);
/* Checks the packet that the datapath shows, consumes it, and answers it. */
rg_sim_fault rg_flows_receive(rg_flows *flows, const rg_turn *turn, const uint8_t *packet, size_t bytes);
