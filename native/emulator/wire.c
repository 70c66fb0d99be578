#include "emulator/wire.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "emulator/random.h"

typedef struct frame {
    struct frame *next;
    rg_wire *owner; /* the wire that it was sent on */
    int64_t due_ns;
    size_t bytes;
    uint8_t data[];
} frame;

typedef struct {
    frame *head, *tail;
} fifo;

struct rg_wire {
    rg_wire_settings settings;
    rg_wire_statistics statistics;
    uint64_t random;

    rg_wire *bottleneck; /* itself, unless it shares that of another */
    fifo waiting;        /* for the air */
    double begun_bits;   /* of the first that waits: sent before the rate last changed */
    fifo aggregate;      /* past the air, and waiting for the rest of their aggregate */
    int64_t aggregate_left_bytes;
    int64_t jitter_ns, jitter_ends_ns;
    fifo flying, held; /* each in order of arrival; the held ones are those that get overtaken */
    frame *taken;
    double air_free_ns; /* counted from born_ns, and fractional: a small frame at 10 Gbit/s takes 67.2 ns */
    int64_t born_ns;

    rg_wire_step *steps;
    size_t step_count, step;
    bool steps_set_rate;
    int64_t step_ends_ns, dark_until_ns, stalled_until_ns;
    int64_t weather_ns; /* the time that the weather and the capacity have been brought up to */
    double rate_bps;    /* this and the rest hold at that time */
    double spared, log_bit_spared, full_frame_spared;
    int64_t delay_ns;
};

static void push(fifo *queue, frame *last) {
    last->next = NULL;
    *(queue->head ? &queue->tail->next : &queue->head) = last;
    queue->tail = last;
}

static frame *pop(fifo *queue) {
    frame *first = queue->head;
    queue->head = first->next;
    return first;
}

static frame *new_frame(rg_wire *owner, const uint8_t *data, size_t bytes) {
    frame *copy = malloc(sizeof *copy + bytes);
    if (copy) {
        copy->owner = owner;
        copy->bytes = bytes;
        memcpy(copy->data, data, bytes);
    }
    return copy;
}

static size_t air_bytes_of(const frame *sent) {
    return sent->bytes + sent->owner->settings.framing_bytes;
}

static double survival(const rg_wire *wire, size_t air_bytes) {
    return wire->spared * (wire->log_bit_spared < 0 ? exp(8.0 * air_bytes * wire->log_bit_spared) : 1);
}

static void apply_weather(rg_wire *wire) {
    const rg_wire_settings *settings = &wire->settings;
    rg_wire_step step = wire->step_count ? wire->steps[wire->step] : (rg_wire_step){0};
    wire->rate_bps = step.rate_bps > 0 ? step.rate_bps : settings->rate_bps;
    if (step.stalled || wire->weather_ns < wire->stalled_until_ns || wire->bottleneck != wire)
        wire->rate_bps = 0;
    wire->delay_ns = settings->delay_ns + step.delay_ns;
    wire->spared = wire->weather_ns < wire->dark_until_ns ? 0 : (1 - settings->loss) * (1 - step.loss);
    wire->log_bit_spared = log1p(-settings->bit_error_rate) + log1p(-step.bit_error_rate);
    wire->full_frame_spared = survival(wire, RG_WIRE_FULL_FRAME_BYTES);
}

/* The earlier of a time and the end of a spell, unless that is over. */
static int64_t sooner(const rg_wire *wire, int64_t time_ns, int64_t spell_ends_ns) {
    return wire->weather_ns < spell_ends_ns && spell_ends_ns < time_ns ? spell_ends_ns : time_ns;
}

static int64_t rate_holds_until(const rg_wire *wire) {
    return sooner(wire, wire->steps_set_rate ? wire->step_ends_ns : INT64_MAX, wire->stalled_until_ns);
}

static void advance_weather(rg_wire *wire, int64_t to_ns) {
    while (wire->weather_ns < to_ns) {
        int64_t change_ns =
            sooner(wire, sooner(wire, wire->step_ends_ns, wire->dark_until_ns), wire->stalled_until_ns);
        int64_t until_ns = to_ns < change_ns ? to_ns : change_ns;
        double bits = wire->rate_bps * 1e-9 * (double)(until_ns - wire->weather_ns);
        wire->statistics.air_bits += bits;
        wire->statistics.capacity_bits += bits * wire->full_frame_spared;
        wire->weather_ns = until_ns;
        if (until_ns == wire->step_ends_ns) {
            wire->step = (wire->step + 1) % wire->step_count;
            wire->step_ends_ns += wire->steps[wire->step].duration_ns;
        }
        if (until_ns == change_ns)
            apply_weather(wire);
    }
}

static int64_t air_free_at(const rg_wire *wire) {
    return wire->born_ns + (int64_t)wire->air_free_ns;
}

static double air_time_ns(const rg_wire *wire, size_t air_bytes) {
    return 8e9 * air_bytes / wire->rate_bps;
}

static int64_t draw_jitter(rg_wire *wire, int64_t left_ns) {
    int64_t hold_ns = wire->settings.jitter_hold_ns;
    if (!hold_ns || left_ns >= wire->jitter_ends_ns) {
        wire->jitter_ns = (int64_t)(rg_random_share(&wire->random) * (double)wire->settings.jitter_ns);
        wire->jitter_ends_ns = hold_ns ? left_ns + hold_ns - (left_ns - wire->born_ns) % hold_ns : 0;
    }
    return wire->jitter_ns;
}

static void launch(rg_wire *wire, frame *sent, int64_t left_ns) {
    const rg_wire_settings *settings = &wire->settings;
    rg_wire *owner = sent->owner;
    bool held = rg_random_chance(&wire->random, settings->reorder);
    fifo *path = held ? &owner->held : &owner->flying;
    int64_t due_ns = left_ns + wire->delay_ns + (held ? settings->reorder_ns : 0);
    if (owner != wire)
        due_ns += owner->delay_ns;
    if (settings->jitter_ns)
        due_ns += draw_jitter(wire, left_ns);
    if (settings->tick_ns)
        due_ns += settings->tick_ns - 1 - (due_ns - 1) % settings->tick_ns;
    sent->due_ns = path->head && path->tail->due_ns > due_ns ? path->tail->due_ns : due_ns;
    if (sent->bytes && rg_random_chance(&wire->random, settings->corrupt)) {
        uint64_t bit = rg_random_next(&wire->random) % (8 * sent->bytes);
        sent->data[bit / 8] ^= 1 << bit % 8;
    }
    push(path, sent);
}

/* Fixes the fate of a frame. One that survives joins the aggregate. */
static void transmit(rg_wire *wire, frame *sent) {
    rg_wire *owner = sent->owner;
    double chance = survival(wire, air_bytes_of(sent));
    if (owner != wire) {
        advance_weather(owner, wire->weather_ns);
        chance *= survival(owner, air_bytes_of(sent));
    }
    if (rg_random_chance(&wire->random, 1 - chance)) {
        owner->statistics.erased++;
        free(sent);
        return;
    }
    push(&wire->aggregate, sent);
    bool twice = rg_random_chance(&wire->random, wire->settings.duplicate);
    frame *twin = twice ? new_frame(owner, sent->data, sent->bytes) : NULL;
    if (twin)
        push(&wire->aggregate, twin);
}

static void launch_aggregate(rg_wire *wire, int64_t left_ns) {
    while (wire->aggregate.head)
        launch(wire, pop(&wire->aggregate), left_ns);
    wire->aggregate_left_bytes = 0;
}

/* Sends the first frame that waits, which takes this much longer. */
static void finish_frame(rg_wire *wire, double left_ns) {
    frame *next = pop(&wire->waiting);
    if (!wire->aggregate_left_bytes)
        wire->aggregate_left_bytes = fmin(wire->statistics.waiting_bytes, wire->settings.aggregate_bytes);
    wire->aggregate_left_bytes -= air_bytes_of(next);
    wire->statistics.waiting_bytes -= air_bytes_of(next);
    wire->air_free_ns += left_ns;
    wire->begun_bits = 0;
    transmit(wire, next);
    if (!wire->waiting.head || wire->aggregate_left_bytes < (int64_t)air_bytes_of(wire->waiting.head))
        launch_aggregate(wire, air_free_at(wire));
}

/* Sends as much of the first frame that waits as the present rate allows by this time. */
static void continue_frame(rg_wire *wire, int64_t until_ns) {
    double age_ns = (double)(until_ns - wire->born_ns);
    if (wire->waiting.head && wire->air_free_ns < age_ns) {
        wire->begun_bits += wire->rate_bps * 1e-9 * (age_ns - wire->air_free_ns);
        wire->air_free_ns = age_ns;
    }
}

static void serve(rg_wire *wire, int64_t now_ns) {
    while (wire->waiting.head && air_free_at(wire) <= now_ns) {
        advance_weather(wire, air_free_at(wire));
        double bits = fmax(8.0 * air_bytes_of(wire->waiting.head) - wire->begun_bits, 0);
        double left_ns = wire->rate_bps > 0 ? 1e9 * bits / wire->rate_bps : INFINITY;
        int64_t change_ns = rate_holds_until(wire);
        /* Within a nanosecond, so that rounding cannot hold a frame through the stall that follows it. */
        if (wire->air_free_ns + left_ns < (double)(change_ns - wire->born_ns) + 1)
            finish_frame(wire, left_ns);
        else if (change_ns <= now_ns)
            continue_frame(wire, change_ns);
        else
            break;
    }
    advance_weather(wire, now_ns);
}

static void advance(rg_wire *wire, int64_t now_ns) {
    serve(wire->bottleneck, now_ns);
    advance_weather(wire, now_ns);
}

static void prepare_change(rg_wire *wire, int64_t now_ns) {
    advance(wire, now_ns);
    continue_frame(wire, now_ns);
}

static void finish_change(rg_wire *wire, int64_t now_ns) {
    apply_weather(wire);
    serve(wire, now_ns);
}

rg_wire *rg_wire_new(const rg_wire_settings *settings, uint64_t seed, int64_t now_ns) {
    rg_wire *wire = malloc(sizeof *wire);
    if (!wire)
        return NULL;
    *wire = (rg_wire){.settings = *settings,
                      .random = rg_random_next(&seed),
                      .bottleneck = wire,
                      .born_ns = now_ns,
                      .weather_ns = now_ns,
                      .step_ends_ns = INT64_MAX};
    apply_weather(wire);
    return wire;
}

void rg_wire_free(rg_wire *wire) {
    if (!wire)
        return;
    fifo *queues[] = {&wire->waiting, &wire->aggregate, &wire->flying, &wire->held};
    for (size_t i = 0; i < sizeof queues / sizeof *queues; i++)
        while (queues[i]->head)
            free(pop(queues[i]));
    free(wire->taken);
    free(wire->steps);
    free(wire);
}

void rg_wire_share(rg_wire *wire, rg_wire *bottleneck) {
    wire->bottleneck = bottleneck;
    apply_weather(wire);
}

void rg_wire_configure(rg_wire *wire, const rg_wire_settings *settings, int64_t now_ns) {
    prepare_change(wire, now_ns);
    wire->settings = *settings;
    wire->statistics.waiting_bytes = 0;
    for (frame *each = wire->waiting.head; each; each = each->next)
        wire->statistics.waiting_bytes += air_bytes_of(each);
    finish_change(wire, now_ns);
}

bool rg_wire_play(rg_wire *wire, const rg_wire_step *steps, size_t count, int64_t now_ns) {
    rg_wire_step *copy = NULL;
    if (count) {
        if (!(copy = calloc(count, sizeof *copy)))
            return false;
        memcpy(copy, steps, count * sizeof *copy);
    }
    prepare_change(wire, now_ns);
    free(wire->steps);
    wire->steps = copy;
    wire->step_count = count;
    wire->steps_set_rate = false;
    for (size_t i = 0; i < count; i++)
        wire->steps_set_rate |= steps[i].stalled || steps[i].rate_bps > 0;
    wire->step = 0;
    wire->step_ends_ns = count ? wire->weather_ns + copy->duration_ns : INT64_MAX;
    finish_change(wire, now_ns);
    return true;
}

void rg_wire_black_out(rg_wire *wire, int64_t for_ns, int64_t now_ns) {
    advance(wire, now_ns);
    if (now_ns + for_ns > wire->dark_until_ns)
        wire->dark_until_ns = now_ns + for_ns;
    apply_weather(wire);
}

void rg_wire_stall(rg_wire *wire, int64_t for_ns, int64_t now_ns) {
    wire = wire->bottleneck;
    prepare_change(wire, now_ns);
    if (now_ns + for_ns > wire->stalled_until_ns)
        wire->stalled_until_ns = now_ns + for_ns;
    finish_change(wire, now_ns);
}

static bool is_too_large(const rg_wire *wire, size_t air_bytes) {
    return wire->settings.largest_bytes && air_bytes > wire->settings.largest_bytes;
}

void rg_wire_send(rg_wire *owner, const uint8_t *data, size_t bytes, int64_t now_ns) {
    rg_wire *wire = owner->bottleneck;
    const rg_wire_settings *settings = &wire->settings;
    size_t air_bytes = bytes + owner->settings.framing_bytes;
    owner->statistics.offered++;
    owner->statistics.offered_bytes += air_bytes;
    if (is_too_large(owner, air_bytes) || is_too_large(wire, air_bytes)) {
        owner->statistics.too_large++;
        return;
    }

    serve(wire, now_ns);
    double age_ns = (double)(now_ns - wire->born_ns);
    bool idle = !wire->waiting.head && wire->air_free_ns <= age_ns;
    if (idle)
        wire->air_free_ns = age_ns;
    /* A policer keeps the books of a buffer, and so is a token bucket, but passes each frame at once. */
    double backlog_bytes = settings->policer ? (wire->air_free_ns - age_ns) / air_time_ns(wire, 1)
                                             : (double)wire->statistics.waiting_bytes;
    bool fits = idle || backlog_bytes + air_bytes <= settings->buffer_bytes;
    frame *copy = fits && (wire->rate_bps > 0 || !settings->policer) ? new_frame(owner, data, bytes) : NULL;
    if (!copy) {
        owner->statistics.overflowed++;
    } else if (settings->policer) {
        wire->air_free_ns += air_time_ns(wire, air_bytes);
        transmit(wire, copy);
        launch_aggregate(wire, now_ns);
    } else {
        wire->statistics.waiting_bytes += air_bytes;
        push(&wire->waiting, copy);
        serve(wire, now_ns);
    }
}

static int64_t first_due(const fifo *queue) {
    return queue->head ? queue->head->due_ns : INT64_MAX;
}

uint8_t *rg_wire_take(rg_wire *wire, size_t *bytes, int64_t *arrival_ns, int64_t now_ns) {
    advance(wire, now_ns);
    fifo *path = first_due(&wire->held) < first_due(&wire->flying) ? &wire->held : &wire->flying;
    if (first_due(path) > now_ns)
        return NULL;
    free(wire->taken);
    wire->taken = pop(path);
    *bytes = wire->taken->bytes;
    *arrival_ns = wire->taken->due_ns;
    wire->statistics.arrived++;
    wire->statistics.arrived_bytes += *bytes + wire->settings.framing_bytes;
    return wire->taken->data;
}

/* No frame that waits arrives before this time. */
static int64_t next_served(const rg_wire *wire) {
    if (!wire->waiting.head)
        return INT64_MAX;
    int64_t from_ns = air_free_at(wire) > wire->weather_ns ? air_free_at(wire) : rate_holds_until(wire);
    return from_ns + wire->settings.delay_ns;
}

int64_t rg_wire_deadline(const rg_wire *wire) {
    int64_t flying_ns = first_due(&wire->flying), held_ns = first_due(&wire->held);
    int64_t due_ns = flying_ns < held_ns ? flying_ns : held_ns;
    int64_t next_ns = next_served(wire->bottleneck);
    return next_ns < due_ns ? next_ns : due_ns;
}

void rg_wire_read_statistics(rg_wire *wire, rg_wire_statistics *statistics, int64_t now_ns) {
    advance(wire, now_ns);
    *statistics = wire->statistics;
}
