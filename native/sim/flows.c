#include "sim/flows.h"

#include <stdlib.h>
#include <string.h>

#include "emulator/random.h"

/* A fetch begins as TLS does: a hello, and a certificate in return. */
enum { REQUEST_BYTES = 300, CERTIFICATE_BYTES = 4000 };

/* What Linux's default buffer holds, and how long a VPN in user space takes for each. */
enum { SOCKET_PACKETS = 92, READ_NS = 10000 };

static void put(rg_flow_list *agenda, uint32_t place, rg_flow *flow) {
    agenda->flows[place] = flow;
    flow->place = place;
}

static void schedule(rg_flows *flows, rg_flow *flow, int64_t due_ns) {
    rg_flow_list *agenda = &flows->agendas[flow->traffic.side];
    uint32_t place = flow->place;
    flow->due_ns = due_ns;
    for (; place && agenda->flows[(place - 1) / 2]->due_ns > due_ns; place = (place - 1) / 2)
        put(agenda, place, agenda->flows[(place - 1) / 2]);
    for (uint32_t child; (child = 2 * place + 1) < agenda->count; place = child) {
        child += child + 1 < agenda->count && agenda->flows[child + 1]->due_ns < agenda->flows[child]->due_ns;
        if (agenda->flows[child]->due_ns >= due_ns)
            break;
        put(agenda, place, agenda->flows[child]);
    }
    put(agenda, place, flow);
}

void rg_flows_init(rg_flows *flows, rg_framing framing, uint64_t seed) {
    flows->random = seed;
    rg_packet_maker_init(&flows->maker, framing, rg_random_next(&flows->random));
    rg_packet_maker_init(&flows->bypass_maker, RG_FRAMING_DATAGRAM, seed); /* which adds no bytes in front */
}

void rg_flows_clear(rg_flows *flows) {
    while (flows->all.count) {
        rg_flow *flow = flows->all.flows[--flows->all.count];
        rg_tcp_clear(&flow->tcp);
        free(flow->samples.values);
        free(flow);
    }
}

static uint32_t clamp_size(uint32_t bytes, uint32_t least) {
    return bytes < least ? least : bytes > UINT16_MAX ? UINT16_MAX : bytes;
}

static const rg_packet_maker *maker_of(const rg_flows *flows, const rg_traffic *traffic) {
    return traffic->bypass[0] ? &flows->bypass_maker : &flows->maker;
}

static bool add_bypass(rg_flows *flows, rg_wire *const wires[2]) {
    for (uint32_t i = 0; i < flows->bypass_count; i++)
        if (flows->bypasses[i][0] == wires[0])
            return true;
    if (flows->bypass_count == RG_MAX_LINKS)
        return false;
    memcpy(flows->bypasses[flows->bypass_count++], wires, sizeof *flows->bypasses);
    return true;
}

int32_t rg_flows_add(rg_flows *flows, const rg_traffic *traffic) {
    if (traffic->bypass[0] && !add_bypass(flows, traffic->bypass))
        return -1;
    rg_flow *flow = flows->all.count < RG_SIM_MAX_FLOWS ? calloc(1, sizeof *flow) : NULL;
    if (!flow)
        return -1;
    flow->traffic = *traffic;
    flow->traffic.least_bytes =
        clamp_size(traffic->least_bytes, rg_packet_least_bytes(maker_of(flows, traffic), traffic));
    flow->traffic.most_bytes = clamp_size(traffic->most_bytes, flow->traffic.least_bytes);
    rg_tcp_init(&flow->tcp, &flow->traffic, flows->random);
    flow->number = (uint16_t)flows->all.count;
    flows->all.flows[flows->all.count++] = flow;
    flow->place = flows->agendas[traffic->side].count++;
    schedule(flows, flow, traffic->start_ns);
    return flow->number;
}

static void offer(rg_flows *flows, const rg_turn *turn, rg_flow *flow, rg_stamp stamp) {
    stamp.flow = flow->number;
    stamp.sequence = rg_meter_sent(&flow->meters[stamp.reply], stamp.bytes, turn->now_ns);
    size_t bytes = rg_packet_make(maker_of(flows, &flow->traffic), &flow->traffic, &stamp, flows->packet);
    if (flow->traffic.bypass[0])
        rg_wire_send(flow->traffic.bypass[turn->side], flows->packet, bytes, turn->now_ns);
    else if (turn->datapath)
        rg_datapath_offer(turn->datapath, flows->packet, bytes, turn->clock_ns);
}

static uint32_t offer_any_size(rg_flows *flows, const rg_turn *turn, rg_flow *flow, int64_t born_ns) {
    uint32_t least = flow->traffic.least_bytes, sizes = flow->traffic.most_bytes - least + 1;
    uint32_t bytes = least + (uint32_t)(rg_random_next(&flows->random) % sizes);
    offer(flows, turn, flow, (rg_stamp){.bytes = bytes, .born_ns = born_ns});
    return bytes;
}

/* Returns when the flow is due again. */
static int64_t send_due(rg_flows *flows, const rg_turn *turn, rg_flow *flow) {
    const rg_traffic *traffic = &flow->traffic;
    if (flow->due_ns >= traffic->stop_ns)
        return INT64_MAX;
    switch (traffic->kind) {
    case RG_TRAFFIC_TCP:
        for (uint32_t bytes; (bytes = rg_tcp_send(&flow->tcp, turn->now_ns));)
            offer(flows, turn, flow, (rg_stamp){.bytes = bytes, .born_ns = turn->now_ns});
        return rg_tcp_deadline(&flow->tcp, turn->now_ns);
    case RG_TRAFFIC_STREAM:
        flows->streams[turn->side].flows[flows->streams[turn->side].count++] = flow;
        return INT64_MAX;
    default:
        /* A packet is born when it is due, so that its wait for a stalled host counts as latency. */
        for (uint32_t i = 0; i < (traffic->kind == RG_TRAFFIC_VIDEO ? traffic->frame_packets : 1); i++)
            flow->sent_bits += 8.0 * offer_any_size(flows, turn, flow, flow->due_ns);
        return traffic->start_ns + (int64_t)(flow->sent_bits * 1e9 / traffic->rate_bps + 0.5);
    }
}

int64_t rg_flows_deadline(const rg_flows *flows, uint32_t side) {
    return flows->agendas[side].count ? flows->agendas[side].flows[0]->due_ns : INT64_MAX;
}

bool rg_flows_send(rg_flows *flows, const rg_turn *turn) {
    bool sent = false;
    for (; rg_flows_deadline(flows, turn->side) <= turn->now_ns; sent = true) {
        rg_flow *flow = flows->agendas[turn->side].flows[0];
        schedule(flows, flow, send_due(flows, turn, flow));
    }
    const rg_flow_list *streams = &flows->streams[turn->side];
    for (uint32_t i = 0; i < streams->count && turn->datapath; i++)
        if (turn->now_ns < streams->flows[i]->traffic.stop_ns && rg_datapath_has_room(turn->datapath)) {
            offer_any_size(flows, turn, streams->flows[i], turn->now_ns);
            sent = true;
        }
    return sent;
}

static void watch_video(rg_flow *flow, const rg_stamp *stamp, bool after_loss, int64_t now_ns) {
    uint32_t packets = flow->traffic.frame_packets, frame = stamp->sequence / packets;
    if (after_loss)
        flow->unbroken_from = stamp->sequence;
    if (stamp->sequence % packets == packets - 1 && flow->unbroken_from <= frame * packets) {
        rg_series_fill(&flow->samples, frame, 0);
        rg_series_fill(&flow->samples, frame + 1, now_ns - stamp->born_ns + 1);
    }
}

static void take_acknowledgement(rg_flows *flows, rg_flow *flow, const rg_stamp *stamp, int64_t now_ns) {
    size_t samples = (size_t)((now_ns - flow->traffic.start_ns) / RG_SIM_RTT_SAMPLE_NS) + 1;
    if (!flow->traffic.unsampled)
        rg_series_fill(&flow->samples, samples, flow->tcp.path.rtt_ns);
    rg_tcp_acknowledge(&flow->tcp, stamp, now_ns);
    if (stamp->bytes > flow->traffic.least_bytes && flow->awaited_bytes <= 0)
        flow->tcp.unsent = flow->awaited_bytes =
            flow->requests++ ? flow->traffic.object_bytes : CERTIFICATE_BYTES;
    schedule(flows, flow, now_ns);
}

/* Returns whether the receiver has all that it asked for, and wants more. */
static bool fetch(rg_flow *flow, const rg_stamp *stamp, int64_t now_ns) {
    rg_tally *tally = &flow->meters[0].tally;
    if (!flow->traffic.objects || (flow->awaited_bytes -= stamp->bytes - flow->traffic.least_bytes) > 0)
        return false;
    if (flow->requests > flow->traffic.objects && !tally->took_ns) {
        tally->took_ns = now_ns - flow->traffic.start_ns;
        flow->traffic.stop_ns = now_ns;
    }
    return !tally->took_ns;
}

static bool overflows_socket(rg_flow *flow, int64_t now_ns) {
    if (flow->read_ns > now_ns + SOCKET_PACKETS * READ_NS)
        return true;
    flow->read_ns = (flow->read_ns > now_ns ? flow->read_ns : now_ns) + READ_NS;
    return false;
}

static void answer(rg_flows *flows, const rg_turn *turn, rg_flow *flow, rg_stamp stamp) {
    stamp.reply = true;
    if (flow->traffic.kind == RG_TRAFFIC_TCP) {
        if (flow->traffic.hidden && overflows_socket(flow, turn->now_ns))
            return;
        bool asks = fetch(flow, &stamp, turn->now_ns);
        if (!rg_tcp_arrive(&flow->tcp, stamp.sequence) && !asks)
            return;
        stamp.acknowledged = stamp.sequence;
        stamp.marks = (uint16_t)flow->meters[0].tally.marked;
        stamp.bytes = flow->traffic.least_bytes + asks * REQUEST_BYTES;
    }
    offer(flows, turn, flow, stamp);
}

rg_sim_fault rg_flows_receive(rg_flows *flows, const rg_turn *turn, const uint8_t *packet, size_t bytes) {
    rg_stamp stamp;
    if (bytes < sizeof stamp)
        return RG_SIM_CORRUPT;
    memcpy(&stamp, packet + bytes - sizeof stamp, sizeof stamp);
    rg_flow *flow = stamp.flow < flows->all.count ? flows->all.flows[stamp.flow] : NULL;
    bool marked;
    if (!flow || (flow->traffic.side ^ stamp.reply) == turn->side ||
        !rg_packet_check(maker_of(flows, &flow->traffic), &flow->traffic, &stamp, packet, bytes, &marked))
        return RG_SIM_CORRUPT;
    if (!flow->traffic.bypass[0])
        rg_datapath_consume(turn->datapath);
    rg_meter *meter = &flow->meters[stamp.reply];
    uint64_t skipped = meter->tally.skipped;
    rg_sim_fault fault = rg_meter_delivered(meter, &stamp, marked, turn->now_ns);
    if (fault)
        return fault;
    rg_traffic_kind kind = flow->traffic.kind;
    if (kind == RG_TRAFFIC_VIDEO)
        watch_video(flow, &stamp, meter->tally.skipped != skipped, turn->now_ns);
    else if (kind == RG_TRAFFIC_TCP && stamp.reply)
        take_acknowledgement(flows, flow, &stamp, turn->now_ns);
    else if ((kind == RG_TRAFFIC_TCP || kind == RG_TRAFFIC_PING) && !stamp.reply)
        answer(flows, turn, flow, stamp);
    return RG_SIM_OK;
}

int64_t rg_flows_bypass_deadline(const rg_flows *flows, uint32_t side) {
    int64_t due_ns = INT64_MAX;
    for (uint32_t i = 0; i < flows->bypass_count; i++) {
        int64_t deadline_ns = rg_wire_deadline(flows->bypasses[i][!side]);
        due_ns = deadline_ns < due_ns ? deadline_ns : due_ns;
    }
    return due_ns;
}

bool rg_flows_receive_bypassed(rg_flows *flows, const rg_turn *turn) {
    bool any = false;
    size_t bytes;
    int64_t arrival_ns;
    for (uint32_t i = 0; i < flows->bypass_count; i++) {
        rg_wire *wire = flows->bypasses[i][!turn->side];
        /* A bare link promises nothing: what it changes, repeats or reorders is dropped, and is no fault. */
        for (uint8_t *packet; (packet = rg_wire_take(wire, &bytes, &arrival_ns, turn->now_ns)); any = true)
            rg_flows_receive(flows, turn, packet, bytes);
    }
    return any;
}
