/* The event loop. A side sleeps until its datapath's deadline, a frame's arrival or a flow's next packet, and
 * then does what the pump does: receive, offer, emit and deliver, until nothing more comes of it. */
#include "sim/sim.h"

#include <stdlib.h>

#include "emulator/random.h"
#include "sim/flows.h"

enum {
    MOST_STEPS_AT_ONCE = 1000000, /* far more than it takes to send the largest window */
    MOST_OVERDUE_TURNS = 1000,
};

typedef struct {
    rg_sim_host host;
    rg_datapath *datapath;
    rg_wire *out[RG_MAX_LINKS]; /* by this side's number for the link */
    rg_wire *in[RG_MAX_LINKS];  /* in the order of adding, as is the next */
    uint32_t numbers[RG_MAX_LINKS];
    int64_t deadline_ns, lag_ns;
    int64_t stalled_until_ns, next_stall_ns;
    int64_t reader_free_ns;
    uint64_t wakeups;
    uint32_t overdue_turns;
} end;

struct rg_sim {
    int64_t now_ns;
    uint64_t random;
    uint32_t links;
    end ends[2];
    rg_sim_tap tap;
    void *tap_context;
    rg_burst burst;
    rg_flows flows;
};

static int64_t earlier(int64_t a, int64_t b) {
    return a < b ? a : b;
}

static int64_t later(int64_t a, int64_t b) {
    return a > b ? a : b;
}

static int64_t clock_at(const end *self, int64_t time_ns) {
    return self->host.clock_offset_ns + time_ns + (int64_t)((double)time_ns * self->host.clock_drift);
}

/* A time at which the side's clock has just reached `clock_ns`. */
static int64_t time_at(const end *self, int64_t clock_ns) {
    if (clock_ns > INT64_MAX / 2)
        return INT64_MAX;
    int64_t time_ns =
        (int64_t)((double)(clock_ns - self->host.clock_offset_ns) / (1 + self->host.clock_drift));
    while (clock_at(self, time_ns) < clock_ns)
        time_ns++;
    return time_ns;
}

static int64_t up_to(rg_sim *sim, int64_t most_ns) {
    return (int64_t)(rg_random_share(&sim->random) * (double)most_ns);
}

static void plan_stall(rg_sim *sim, end *self, int64_t from_ns) {
    int64_t every_ns = self->host.stall_every_ns;
    self->next_stall_ns = every_ns ? from_ns + 1 + up_to(sim, 2 * every_ns) : INT64_MAX;
}

static int64_t flows_deadline(const rg_sim *sim, uint32_t side) {
    return earlier(rg_flows_deadline(&sim->flows, side), rg_flows_bypass_deadline(&sim->flows, side));
}

static int64_t wake_time(const rg_sim *sim, uint32_t side) {
    const end *self = &sim->ends[side];
    int64_t due_ns = earlier(self->deadline_ns, flows_deadline(sim, side));
    for (uint32_t i = 0; i < sim->links; i++)
        due_ns = earlier(due_ns, rg_wire_deadline(self->in[i]));
    return due_ns == INT64_MAX ? due_ns : later(due_ns + self->lag_ns, self->stalled_until_ns);
}

/* Returns whether anything had arrived. */
static bool receive(rg_sim *sim, const rg_turn *turn) {
    end *self = &sim->ends[turn->side];
    bool any = rg_flows_receive_bypassed(&sim->flows, turn);
    size_t bytes;
    int64_t arrival_ns;
    for (uint32_t i = 0; i < sim->links; i++)
        for (uint8_t *datagram; (datagram = rg_wire_take(self->in[i], &bytes, &arrival_ns, turn->now_ns));) {
            any = true;
            if (self->datapath)
                rg_datapath_receive(self->datapath, self->numbers[i], datagram, bytes,
                                    clock_at(self, arrival_ns), turn->clock_ns);
        }
    return any;
}

static rg_sim_fault send_burst(rg_sim *sim, uint32_t side) {
    rg_burst *burst = &sim->burst;
    rg_wire *wire = burst->link < RG_MAX_LINKS ? sim->ends[side].out[burst->link] : NULL;
    if (!wire || !burst->count || burst->count > RG_BURST_DATAGRAMS)
        return RG_SIM_BAD_BURST;
    for (size_t i = 0, at = 0; i < burst->count; at += burst->lengths[i++]) {
        size_t bytes = burst->lengths[i];
        if (!bytes || bytes > RG_MAX_DATAGRAM_BYTES || at + bytes > RG_BURST_BYTES)
            return RG_SIM_BAD_BURST;
        if (!sim->tap || sim->tap(sim->tap_context, side, burst->link, burst->bytes + at, bytes))
            rg_wire_send(wire, burst->bytes + at, bytes, sim->now_ns);
    }
    return RG_SIM_OK;
}

/* Reads what the datapath has for this side, as fast as the reader goes, and sets `any` if it did. */
static rg_sim_fault deliver(rg_sim *sim, const rg_turn *turn, bool *any) {
    end *self = &sim->ends[turn->side];
    rg_sim_fault fault = RG_SIM_OK;
    size_t bytes;
    for (const uint8_t *packet; !fault && self->reader_free_ns <= turn->now_ns &&
                                (packet = rg_datapath_peek(self->datapath, &bytes, turn->clock_ns));) {
        *any = true;
        fault = rg_flows_receive(&sim->flows, turn, packet, bytes);
        if (self->host.read_bps > 0)
            self->reader_free_ns = turn->now_ns + (int64_t)(8e9 * (double)bytes / self->host.read_bps);
    }
    return fault;
}

static rg_sim_fault work(rg_sim *sim, const rg_turn *turn) {
    rg_flows_send(&sim->flows, turn);
    if (!turn->datapath)
        return RG_SIM_OK;
    for (int steps = 0; steps < MOST_STEPS_AT_ONCE; steps++) {
        bool more = rg_datapath_emit(turn->datapath, &sim->burst, turn->clock_ns, turn->clock_ns);
        rg_sim_fault fault = more ? send_burst(sim, turn->side) : deliver(sim, turn, &more);
        if (fault || !(rg_flows_send(&sim->flows, turn) || more))
            return fault;
    }
    return RG_SIM_SPINNING;
}

static rg_sim_fault take_turn(rg_sim *sim, uint32_t side) {
    end *self = &sim->ends[side];
    int64_t now_ns = sim->now_ns;
    while (self->next_stall_ns <= now_ns) {
        int64_t over_ns = self->next_stall_ns + up_to(sim, self->host.stall_ns);
        self->stalled_until_ns = later(self->stalled_until_ns, over_ns);
        plan_stall(sim, self, over_ns);
    }
    if (self->stalled_until_ns > now_ns)
        return RG_SIM_OK;

    rg_turn turn = {side, self->datapath, now_ns, clock_at(self, now_ns)};
    /* A wire's deadline may pass with nothing to show, and that would wake no real host. */
    if (!receive(sim, &turn) && earlier(self->deadline_ns, rg_flows_deadline(&sim->flows, side)) > now_ns)
        return RG_SIM_OK;
    self->wakeups++;
    rg_sim_fault fault = work(sim, &turn);

    self->lag_ns = self->host.wake_ns / 2 + up_to(sim, self->host.wake_ns);
    self->deadline_ns = self->datapath ? time_at(self, rg_datapath_deadline(self->datapath)) : INT64_MAX;
    self->overdue_turns = self->deadline_ns <= now_ns ? self->overdue_turns + 1 : 0;
    if (self->reader_free_ns > now_ns)
        self->deadline_ns = earlier(self->deadline_ns, self->reader_free_ns);
    self->deadline_ns = later(self->deadline_ns, now_ns);
    return !fault && self->overdue_turns > MOST_OVERDUE_TURNS ? RG_SIM_SPINNING : fault;
}

rg_sim_fault rg_sim_run(rg_sim *sim, int64_t until_ns) {
    /* The caller may have used the datapaths since the last run. */
    for (uint32_t side = 0; side < 2; side++)
        sim->ends[side].deadline_ns = earlier(sim->ends[side].deadline_ns, sim->now_ns);
    for (;;) {
        int64_t wakes_ns[2] = {wake_time(sim, 0), wake_time(sim, 1)};
        uint32_t side = wakes_ns[1] < wakes_ns[0];
        sim->now_ns = later(sim->now_ns, earlier(wakes_ns[side], until_ns));
        if (wakes_ns[side] >= until_ns)
            return RG_SIM_OK;
        rg_sim_fault fault = take_turn(sim, side);
        if (fault)
            return fault;
    }
}

int64_t rg_sim_serve_bypasses(void *context, int64_t now_ns) {
    rg_sim *sim = context;
    sim->now_ns = now_ns;
    for (uint32_t side = 0; side < 2; side++) {
        rg_turn turn = {.side = side, .now_ns = now_ns};
        rg_flows_receive_bypassed(&sim->flows, &turn);
        rg_flows_send(&sim->flows, &turn);
    }
    return earlier(flows_deadline(sim, 0), flows_deadline(sim, 1));
}

rg_sim *rg_sim_new(rg_framing framing, uint64_t seed) {
    rg_sim *sim = calloc(1, sizeof *sim);
    if (!sim)
        return NULL;
    sim->random = seed;
    rg_flows_init(&sim->flows, framing, rg_random_next(&sim->random));
    for (uint32_t side = 0; side < 2; side++)
        rg_sim_set_host(sim, side, &(rg_sim_host){.clock_offset_ns = 1});
    return sim;
}

void rg_sim_free(rg_sim *sim) {
    if (sim)
        rg_flows_clear(&sim->flows);
    free(sim);
}

bool rg_sim_add_link(rg_sim *sim, rg_wire *wire_0, rg_wire *wire_1, uint32_t number_0, uint32_t number_1) {
    if (sim->links == RG_MAX_LINKS || number_0 >= RG_MAX_LINKS || number_1 >= RG_MAX_LINKS)
        return false;
    end *ends = sim->ends;
    ends[0].out[number_0] = ends[1].in[sim->links] = wire_0;
    ends[1].out[number_1] = ends[0].in[sim->links] = wire_1;
    ends[0].numbers[sim->links] = number_0;
    ends[1].numbers[sim->links++] = number_1;
    return true;
}

void rg_sim_set_host(rg_sim *sim, uint32_t side, const rg_sim_host *host) {
    sim->ends[side].host = *host;
    plan_stall(sim, &sim->ends[side], sim->now_ns);
}

void rg_sim_attach(rg_sim *sim, uint32_t side, rg_datapath *datapath) {
    sim->ends[side].datapath = datapath;
}

void rg_sim_set_tap(rg_sim *sim, rg_sim_tap tap, void *context) {
    sim->tap = tap;
    sim->tap_context = context;
}

void rg_sim_stall(rg_sim *sim, uint32_t side, int64_t for_ns) {
    sim->ends[side].stalled_until_ns = sim->now_ns + for_ns;
}

void rg_sim_pause_reader(rg_sim *sim, uint32_t side, int64_t for_ns) {
    sim->ends[side].reader_free_ns = sim->now_ns + for_ns;
}

int32_t rg_sim_add_flow(rg_sim *sim, const rg_traffic *traffic) {
    return rg_flows_add(&sim->flows, traffic);
}

void rg_sim_stop_flow(rg_sim *sim, uint32_t flow) {
    rg_traffic *traffic = &sim->flows.all.flows[flow]->traffic;
    traffic->stop_ns = earlier(traffic->stop_ns, sim->now_ns);
}

bool rg_sim_has_traffic(const rg_sim *sim) {
    for (uint32_t i = 0; i < sim->flows.all.count; i++) {
        const rg_flow *flow = sim->flows.all.flows[i];
        if (sim->now_ns < flow->traffic.stop_ns || flow->due_ns < flow->traffic.stop_ns)
            return true;
    }
    return false;
}

int64_t rg_sim_now(const rg_sim *sim) {
    return sim->now_ns;
}

int64_t rg_sim_clock(const rg_sim *sim, uint32_t side) {
    return clock_at(&sim->ends[side], sim->now_ns);
}

uint64_t rg_sim_wakeups(const rg_sim *sim, uint32_t side) {
    return sim->ends[side].wakeups;
}

void rg_sim_tally(const rg_sim *sim, uint32_t flow, bool replies, rg_tally *tally) {
    const rg_flow *asked = sim->flows.all.flows[flow];
    *tally = asked->meters[replies].tally;
    tally->measured_ns =
        sim->now_ns - later(asked->meters[replies].measuring_since_ns, asked->traffic.start_ns);
}

int64_t rg_sim_latency(const rg_sim *sim, uint32_t flow, bool replies, double share) {
    return rg_meter_latency(&sim->flows.all.flows[flow]->meters[replies], share);
}

const int64_t *rg_sim_samples(const rg_sim *sim, uint32_t flow, size_t *count) {
    const rg_series *series = &sim->flows.all.flows[flow]->samples;
    *count = series->count;
    return series->values;
}

void rg_sim_start_measuring(rg_sim *sim) {
    for (uint32_t i = 0; i < sim->flows.all.count; i++)
        for (int replies = 0; replies < 2; replies++)
            rg_meter_restart(&sim->flows.all.flows[i]->meters[replies], sim->now_ns);
}
