/* A report on the wire: mostly LEB128 numbers, with times in microseconds. */
#include "wire/report.h"

enum { FLAG_RTT_PROBE = 1, FLAG_LANES = 2, FLAG_EXTENDED = 4 };
/* The types of an extended report's fields. Others are skipped, which leaves room for later releases. */
enum { FIELD_END, FIELD_OLDEST, FIELD_LANE, FIELD_READS_SHORT, FIELD_SYMBOL };
enum { FIELD_LENGTH_BYTES = 2 };

/* 35 years, and small enough that sums of a few times cannot overflow in nanoseconds. */
#define MAX_CLOCK_US (1LL << 50)
#define MAX_DELAY_US (1LL << 32)

static void put(uint8_t **at, uint64_t value) {
    for (; value >= 0x80; value >>= 7)
        *(*at)++ = value | 0x80;
    *(*at)++ = value;
}

static void put_fixed(uint8_t **at, uint32_t value, unsigned bytes) {
    rg_store(*at, value, bytes);
    *at += bytes;
}

static void put_link(uint8_t **at, const rg_link_report *link, int64_t clock_us) {
    int64_t transit_us = link->rtt_probe_transit_ns / US;
    put_fixed(at, link->newest, 4);
    put(at, most(clock_us - link->arrival_ns / US, 0));
    put_fixed(at, link->bytes, 4);
    put(at, link->reordering);
    put_fixed(at, link->rtt_probes, 1);
    put(at, transit_us < 0 ? -2 * transit_us - 1 : 2 * transit_us);
    put_fixed(at, link->pmtu_round, 1);
    put(at, link->largest_bytes);
}

static void put_lane(uint8_t **at, const rg_lane_report *lane) {
    put_fixed(at, lane->delivered, 4);
    put(at, lane->run_count);
    for (uint32_t i = 0; i < lane->run_count; i++) {
        put(at, lane->runs[i].blocks);
        put(at, lane->runs[i].state);
    }
    put(at, lane->later_state);
}

static uint8_t *begin_field(uint8_t **at, unsigned type, rg_lane lane) {
    put(at, type);
    uint8_t *value = *at += FIELD_LENGTH_BYTES;
    put_fixed(at, lane, 1);
    return value;
}

static void end_field(uint8_t *value, const uint8_t *end) {
    rg_store(value - FIELD_LENGTH_BYTES, end - value, FIELD_LENGTH_BYTES);
}

/* A lane that was never used is left out, so that it costs nothing. */
static void put_fields(uint8_t **at, const rg_report *report) {
    for (rg_lane lane = (rg_lane)RG_FIRST_LANES; lane < RG_LANES; lane++) {
        const rg_lane_report *told = &report->lanes[lane];
        if (report->oldest[lane] != RG_FIRST_NUMBER) {
            uint8_t *value = begin_field(at, FIELD_OLDEST, lane);
            put_fixed(at, report->oldest[lane], 4);
            end_field(value, *at);
        }
        if (report->has_lanes && (told->delivered != RG_FIRST_NUMBER || told->run_count)) {
            uint8_t *value = begin_field(at, FIELD_LANE, lane);
            put_lane(at, told);
            end_field(value, *at);
        }
    }
    if (report->reads_short) {
        put(at, FIELD_READS_SHORT);
        put_fixed(at, 0, FIELD_LENGTH_BYTES);
    }
}

size_t rg_report_write(const rg_report *report, unsigned ack_delay, uint8_t *out) {
    uint8_t *at = out;
    int64_t clock_us = report->clock_ns / US;
    *at++ = rg_lead_byte(RG_KIND_REPORT, ack_delay) | (report->rtt_probe ? FLAG_RTT_PROBE : 0) |
            (report->has_lanes ? FLAG_LANES : 0) | (report->is_extended ? FLAG_EXTENDED : 0);
    put(&at, clock_us);
    put(&at, clamp(clock_us - report->drained_ns / US, 0, clock_us));
    put_fixed(&at, report->pmtu_round, 1);
    put(&at, report->window_bytes >> 10);
    for (unsigned lane = 0; lane < RG_FIRST_LANES; lane++)
        put_fixed(&at, report->oldest[lane], 4);
    uint8_t *heard = at++;
    *heard = 0;
    for (unsigned link = 0; link < RG_MAX_LINKS; link++)
        if (report->links[link].heard) {
            *heard |= 1 << link;
            put_link(&at, &report->links[link], clock_us);
        }
    for (unsigned lane = 0; report->has_lanes && lane < RG_FIRST_LANES; lane++)
        put_lane(&at, &report->lanes[lane]);
    if (report->max_delay_ns || report->is_extended)
        put(&at, report->max_delay_ns / US);
    if (report->is_extended)
        put_fields(&at, report);
    return at - out;
}

void rg_report_write_symbol_field(size_t symbol_bytes, uint8_t *out) {
    put(&out, FIELD_SYMBOL);
    put_fixed(&out, symbol_bytes, FIELD_LENGTH_BYTES);
}

/* After a fault, it yields zeros. */
typedef struct {
    const uint8_t *at, *end;
    bool faulty;
} reader;

static uint32_t take_fixed(reader *from, unsigned bytes) {
    from->faulty |= (size_t)(from->end - from->at) < bytes;
    if (from->faulty)
        return 0;
    from->at += bytes;
    return rg_load(from->at - bytes, bytes);
}

static int64_t take(reader *from, int64_t limit) {
    int64_t value = 0;
    uint32_t byte = 0x80;
    for (unsigned shift = 0; byte & 0x80 && shift < 56; shift += 7) {
        byte = take_fixed(from, 1);
        value |= (int64_t)(byte & 0x7f) << shift;
    }
    from->faulty |= byte & 0x80 || value > limit;
    return from->faulty ? 0 : value;
}

static void take_link(reader *from, rg_link_report *link, int64_t clock_us) {
    link->newest = take_fixed(from, 4);
    link->arrival_ns = (clock_us - take(from, MAX_CLOCK_US)) * US;
    link->bytes = take_fixed(from, 4);
    link->reordering = take(from, UINT16_MAX);
    link->rtt_probes = take_fixed(from, 1);
    int64_t folded = take(from, 2 * MAX_CLOCK_US);
    link->rtt_probe_transit_ns = (folded & 1 ? -(folded + 1) / 2 : folded / 2) * US;
    link->pmtu_round = take_fixed(from, 1);
    link->largest_bytes = take(from, UINT16_MAX);
}

static void take_lane(reader *from, rg_lane_report *lane, uint32_t max_runs) {
    lane->delivered = take_fixed(from, 4);
    lane->run_count = take(from, max_runs);
    for (uint32_t i = 0; i < lane->run_count; i++) {
        lane->runs[i].blocks = take(from, RG_RING_BLOCKS);
        lane->runs[i].state = take(from, RG_BLOCK_UNSEEN + RG_MAX_BLOCK_SYMBOLS);
    }
    lane->later_state = take(from, RG_BLOCK_UNSEEN);
    from->faulty |= lane->later_state == RG_BLOCK_DONE;
}

static void take_fields(reader *from, rg_report *report) {
    for (rg_lane lane = (rg_lane)RG_FIRST_LANES; lane < RG_LANES; lane++) {
        report->oldest[lane] = report->lanes[lane].delivered = RG_FIRST_NUMBER;
        report->lanes[lane].run_count = 0;
        report->lanes[lane].later_state = RG_BLOCK_UNTOLD;
    }
    report->reads_short = false;
    report->symbol_bytes = 0;
    for (int64_t type;
         report->is_extended && from->at < from->end && (type = take(from, INT32_MAX)) != FIELD_END;) {
        size_t bytes = take_fixed(from, FIELD_LENGTH_BYTES);
        if ((from->faulty |= bytes > (size_t)(from->end - from->at)))
            return;
        reader value = {from->at, from->at + bytes, false};
        from->at += bytes;
        report->reads_short |= type == FIELD_READS_SHORT;
        if (type == FIELD_SYMBOL) {
            report->symbol = value.at;
            report->symbol_bytes = bytes;
        }
        uint32_t lane = take_fixed(&value, 1);
        if (type > FIELD_LANE || lane < RG_FIRST_LANES || lane >= RG_LANES)
            continue;
        if (type == FIELD_OLDEST)
            report->oldest[lane] = take_fixed(&value, 4);
        else
            take_lane(&value, &report->lanes[lane], RG_MAX_LATER_RUNS);
        from->faulty |= value.faulty;
    }
}

bool rg_report_read(rg_report *report, const uint8_t *message, size_t bytes) {
    reader from = {message, message + bytes, false};
    uint32_t lead = take_fixed(&from, 1);
    report->rtt_probe = lead & FLAG_RTT_PROBE;
    report->is_extended = lead & FLAG_EXTENDED;
    report->has_lanes = lead & FLAG_LANES;
    int64_t clock_us = take(&from, MAX_CLOCK_US);
    report->clock_ns = clock_us * US;
    report->drained_ns = (clock_us - take(&from, clock_us)) * US;
    report->pmtu_round = take_fixed(&from, 1);
    report->window_bytes = take(&from, UINT32_MAX >> 10) << 10;
    for (unsigned lane = 0; lane < RG_FIRST_LANES; lane++)
        report->oldest[lane] = take_fixed(&from, 4);
    uint32_t heard = take_fixed(&from, 1);
    for (unsigned link = 0; link < RG_MAX_LINKS; link++)
        if ((report->links[link].heard = heard >> link & 1))
            take_link(&from, &report->links[link], clock_us);
    for (unsigned lane = 0; report->has_lanes && lane < RG_FIRST_LANES; lane++)
        take_lane(&from, &report->lanes[lane], RG_MAX_RUNS);
    report->max_delay_ns = from.at < from.end ? take(&from, MAX_DELAY_US) * US : 0;
    take_fields(&from, report);
    return !from.faulty;
}
