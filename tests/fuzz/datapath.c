/* Two datapaths, with a meddler between them who holds the keys.
 *
 * The input is a script: packets from the device, time, loss, junk, replays, new keys and settings, and
 * nonsense that is properly sealed, either made up or patched into the ends' own datagrams. Nothing may
 * crash, spin or hoard memory, and junk is never taken. Until the first sealed nonsense, every delivered
 * packet is one that was offered, and comes once.
 */
#include <sanitizer/allocator_interface.h>

#include "crypto/keyring.h"
#include "datapath/datapath.h"
#include "input.h"
#include "wire/report.h"
#include "wire/symbol.h"

enum {
    MOST_WORK = 3000, /* datagrams and wake-ups for one input, to keep each quick */
    MOST_PACKETS = 512,
    MARKED_WITHIN_BYTES = 64,     /* a congestion mark changes nothing beyond these */
    MOST_MEMORY_BYTES = 64 << 20, /* for both ends, whose windows stay under 1 MB */
};

typedef struct {
    rg_datapath *datapath;
    rg_settings settings;
    uint64_t run;
    rg_keyring keys; /* the meddler's copy */
    uint32_t sequences[RG_MAX_LINKS];
    bool reading;
    uint8_t dark_links;
    uint32_t lose_every, sent;
    struct {
        uint32_t datagrams, kind, offset, addend;
        bool in_report_fields;
    } patch;
    uint8_t last[RG_MAX_DATAGRAM_BYTES]; /* that the other end took */
    size_t last_bytes;
    uint64_t offered[MOST_PACKETS]; /* hashes; 0 once delivered */
    uint32_t offered_count;
} end;

static struct {
    end ends[2];
    int64_t now_ns;
    uint32_t links, work;
    uint8_t key_id;
    bool meddled;
} world;

static end *other(const end *self) {
    return &world.ends[self == world.ends];
}

static uint64_t fingerprint(const uint8_t *packet, size_t bytes) {
    uint64_t hash = bytes;
    for (size_t i = MARKED_WITHIN_BYTES; i < bytes; i += 13) /* some bytes of every symbol */
        hash = hash * 0x100000001b3 ^ packet[i];
    return hash | 1ULL << 63;
}

static rg_verdict hand_to(end *to, uint32_t link, const uint8_t *datagram, size_t bytes) {
    uint8_t *copy = exact_copy(datagram, bytes);
    rg_verdict verdict = rg_datapath_receive(to->datapath, link, copy, bytes, world.now_ns, world.now_ns);
    free(copy);
    world.work++;
    return verdict;
}

static void seal_and_send(end *from, uint32_t link, uint32_t sequence, uint8_t *datagram, size_t bytes) {
    world.meddled = true;
    REQUIRE(rg_keyring_can_seal(&from->keys, link));
    rg_keyring_seal(&from->keys, link, sequence, datagram, bytes);
    hand_to(other(from), link, datagram, bytes + RG_SEAL_BYTES);
}

/* Changes one field of a report and keeps it well-formed, which a change of its bytes seldom does. */
static size_t patch_report(const end *from, uint8_t *message, size_t bytes) {
    rg_report report = {0};
    REQUIRE(rg_report_read(&report, message, bytes));
    uint32_t where = from->patch.offset;
    rg_link_report *link = &report.links[where / 16 % world.links];
    rg_lane_report *lane = &report.lanes[where / 16 % RG_LANES];
    uint32_t run = lane->run_count ? where / 32 % lane->run_count : 0;
    uint32_t *numbers[] = {&report.window_bytes,    &report.oldest[where / 16 % RG_LANES],
                           &link->newest,           &link->bytes,
                           &link->reordering,       &link->largest_bytes,
                           &lane->delivered,        &lane->later_state,
                           &lane->runs[run].blocks, &lane->runs[run].state};
    int64_t *times[] = {&report.clock_ns, &report.drained_ns, &link->arrival_ns, &link->rtt_probe_transit_ns};
    if (where % 16 < 10)
        *numbers[where % 16] += from->patch.addend;
    else if (where % 16 < 14)
        *times[where % 16 - 10] += (int32_t)from->patch.addend * (where & 256 ? 400 * MS : US);
    else
        link->heard = true;
    return most(bytes, rg_report_write(&report, rg_lead_ack_delay(message[0]), message));
}

static bool patch_and_send(end *from, const uint8_t *genuine, size_t bytes) {
    uint8_t datagram[RG_MAX_DATAGRAM_BYTES], *message = datagram + RG_OUTER_BYTES;
    rg_opened opened;
    memcpy(datagram, genuine, bytes);
    if (!rg_keyring_open(&other(from)->keys, datagram, bytes, world.now_ns, &opened, &(rg_drop_reason){0}) ||
        rg_lead_kind(message[0]) != from->patch.kind)
        return false;
    from->patch.datagrams--;
    if (from->patch.in_report_fields && from->patch.kind == RG_KIND_REPORT) {
        opened.bytes = patch_report(from, message, opened.bytes);
    } else {
        uint8_t *at = message + from->patch.offset % opened.bytes; /* the tag's room takes any overrun */
        rg_store(at, rg_load(at, 4) + from->patch.addend, 4);
    }
    seal_and_send(from, opened.link, opened.sequence, datagram, opened.bytes);
    return true;
}

static void carry(end *from, uint32_t link, const uint8_t *datagram, size_t bytes) {
    REQUIRE(bytes > RG_SEAL_BYTES && bytes <= RG_MAX_DATAGRAM_BYTES && link < world.links);
    from->sequences[link] = rg_load(datagram + 2, 4);
    world.work++;
    if (from->dark_links >> link & 1 || (from->lose_every && ++from->sent % from->lose_every == 0))
        return;
    if (from->patch.datagrams && patch_and_send(from, datagram, bytes))
        return;
    if (hand_to(other(from), link, datagram, bytes) != RG_REFUSED)
        memcpy(from->last, datagram, from->last_bytes = bytes);
}

static void read_packets(end *self) {
    end *sender = other(self);
    size_t bytes;
    for (const uint8_t *packet; (packet = rg_datapath_peek(self->datapath, &bytes, world.now_ns));) {
        REQUIRE(bytes && bytes <= RG_MAX_PACKET_BYTES);
        uint64_t hash = fingerprint(packet, bytes);
        uint32_t i = 0;
        while (i < sender->offered_count && sender->offered[i] != hash)
            i++;
        REQUIRE(i < sender->offered_count || world.meddled);
        if (i < sender->offered_count)
            sender->offered[i] = 0;
        rg_datapath_consume(self->datapath);
    }
}

static void take_turn(end *self) {
    static rg_burst burst;
    for (int rounds = 0; world.work < MOST_WORK; rounds++) {
        if (rg_datapath_emit(self->datapath, &burst, world.now_ns, world.now_ns)) {
            REQUIRE(burst.count && burst.count <= RG_BURST_DATAGRAMS);
            for (size_t i = 0, at = 0; i < burst.count; at += burst.lengths[i++]) {
                REQUIRE(at + burst.lengths[i] <= RG_BURST_BYTES);
                carry(self, burst.link, burst.bytes + at, burst.lengths[i]);
            }
            continue;
        }
        if (self->reading)
            read_packets(self);
        if (rg_datapath_deadline(self->datapath) > world.now_ns)
            return;
        REQUIRE(rounds < MOST_WORK + RG_RING_BLOCKS); /* each may give up one block */
    }
}

/* Time goes in equal steps, whatever the ends ask for, as on a host that is late or early. */
static void pass_time(input *script) {
    int64_t step_ns = take_magnitude(script, 33);
    for (uint32_t steps = 1 + take_below(script, 32); steps-- && world.work < MOST_WORK; world.work += 4)
        for (end *self = world.ends; self < world.ends + 2; self++) {
            world.now_ns += step_ns;
            take_turn(self);
        }
}

static void offer(end *self, input *script) {
    static uint8_t packet[1 << 17];
    size_t bytes = take_magnitude(script, 17), head = least(take_below(script, 80), bytes);
    take_bytes(script, packet, head);
    for (uint32_t count = 1 + take_below(script, 16); count-- && self->offered_count < MOST_PACKETS;) {
        if (!rg_datapath_has_room(self->datapath))
            return;
        memset(packet + head, self->offered_count, bytes - head);
        for (size_t i = head; i < bytes; i += 97)
            packet[i] = i / 97;
        uint8_t *copy = exact_copy(packet, bytes);
        self->offered[self->offered_count++] = fingerprint(copy, bytes);
        rg_datapath_offer(self->datapath, copy, bytes, world.now_ns);
        free(copy);
        world.work += bytes / 4096;
    }
}

/* A few bytes of the script, or a well-formed symbol of any shape; then many more like it. */
static void forge(end *from, input *script) {
    uint8_t message[RG_MAX_DATAGRAM_BYTES] = {0}, datagram[RG_MAX_DATAGRAM_BYTES];
    uint32_t link = take_below(script, RG_MAX_LINKS), flags = take(script, 1);
    size_t bytes = 1 + take_magnitude(script, 14) % (RG_MAX_DATAGRAM_BYTES - RG_SEAL_BYTES);
    rg_fragment fragment = {.lane = flags >> 1 & 1};
    if (flags & 1) {
        fragment.shape = rg_shape_of(take_below(script, 3), 1 + take_magnitude(script, 23),
                                     clamp(bytes, RG_MIN_SYMBOL_BYTES, RG_MAX_SYMBOL_BYTES - 2));
        fragment.block = RG_FIRST_NUMBER + take_magnitude(script, 13);
        fragment.esi = take_magnitude(script, 16);
    }
    uint8_t content[64];
    size_t content_bytes = take_below(script, sizeof content);
    take_bytes(script, content, content_bytes);
    uint32_t jump = flags & 4 ? take_magnitude(script, 32) : 0;
    for (uint32_t count = 1 + take_magnitude(script, 9); count-- && world.work < MOST_WORK;) {
        uint8_t *body = message;
        if (flags & 1) {
            fragment.bytes = rg_shape_sent_bytes(&fragment.shape, fragment.esi);
            body = rg_fragment_write_header(&fragment, flags >> 5, message);
            bytes = body - message + fragment.bytes;
            fragment.block += flags >> 3 & 1;
            fragment.esi = (fragment.esi + (flags >> 4 & 1)) & RG_MAX_ESI;
        }
        memcpy(body, content, content_bytes);
        memcpy(datagram + RG_OUTER_BYTES, message, bytes);
        seal_and_send(from, link, from->sequences[link] += 1 + jump, datagram, bytes);
    }
}

/* The last datagram again, on any link, and perhaps changed. */
static void send_junk(end *from, input *script) {
    uint8_t datagram[1 << 14] = {0};
    memcpy(datagram, from->last, from->last_bytes);
    size_t bytes = take(script, 1) & 1 ? from->last_bytes : take_magnitude(script, 14);
    uint32_t at = take_magnitude(script, 13);
    take_bytes(script, datagram + at, take_below(script, 8));
    REQUIRE(hand_to(other(from), take_below(script, RG_MAX_LINKS), datagram, bytes) == RG_REFUSED);
}

static void rekey(rg_cipher cipher) {
    world.key_id++;
    world.work += 50;
    for (int side = 0; side < 2; side++) {
        end *self = &world.ends[side];
        rg_keys keys = {.cipher = cipher,
                        .send = {world.key_id, side},
                        .receive = {world.key_id, !side},
                        .send_id = world.key_id,
                        .receive_id = world.key_id,
                        .peer = other(self)->run,
                        .confirmed = side == 0};
        REQUIRE(rg_datapath_add_keys(self->datapath, &keys, world.now_ns));
        keys.confirmed = true;
        REQUIRE(rg_keyring_add(&self->keys, &keys, world.now_ns));
    }
}

static void set_link(end *self, uint32_t link, rg_link_role role, input *script) {
    bool one_way = self->settings.feedback == RG_FEEDBACK_NONE;
    uint32_t flags = take(script, 1);
    rg_link_settings settings = {.role = one_way && self != world.ends ? RG_LINK_CLOSED : role,
                                 .ceiling_bps = one_way || flags & 1 ? 64e3 * (1 << (flags >> 4)) : 0,
                                 .datagram_bytes = (uint32_t[]){1472, RG_BASE_DATAGRAM_BYTES, 1400,
                                                                RG_MAX_DATAGRAM_BYTES}[flags >> 1 & 3],
                                 .framing_bytes = 66};
    REQUIRE(rg_datapath_set_link(self->datapath, link, &settings, world.now_ns));
}

static void draw_settings(rg_settings *settings, input *script) {
    settings->switching =
        settings->feedback == RG_FEEDBACK_NONE ? RG_SWITCHING_SOFT : take_below(script, 6) / 4;
    settings->switching += settings->switching && take(script, 1) & 1;
    settings->code = take_below(script, 3);
    settings->block_symbols = take(script, 1) & 1 ? 4 + take_magnitude(script, 12) : 0;
    settings->window_bytes = RG_MIN_WINDOW_BYTES + take_magnitude(script, 19);
    settings->max_delay_ns = MS + take_magnitude(script, 32);
    settings->overhead = settings->max_overhead = take(script, 1) / 64.0;
}

static void start(end *self, input *script) {
    if (self->datapath)
        rg_datapath_free(self->datapath);
    REQUIRE((self->datapath = rg_datapath_new(&self->settings, ++self->run, world.now_ns)));
    for (uint32_t link = 0; link < world.links; link++)
        set_link(self, link, RG_LINK_ACTIVE, script);
    world.work += 100;
}

static void act(input *script) {
    uint32_t choice = take(script, 1);
    end *self = &world.ends[choice & 1];
    switch (choice >> 1 & 15) {
    case 0 ... 2:
        offer(self, script);
        break;
    case 3:
        forge(self, script);
        break;
    case 4:
        self->patch.datagrams = 1 + take_below(script, 32);
        self->patch.kind = take_below(script, 4);
        self->patch.in_report_fields = choice & 32;
        self->patch.offset = take(script, 2);
        self->patch.addend = take_magnitude(script, 32) * (choice & 64 ? -1 : 1);
        break;
    case 5:
        send_junk(self, script);
        break;
    case 6:
        self->dark_links = choice & 32 ? take(script, 1) : 0;
        self->lose_every = choice & 64 ? take_below(script, 16) : 0;
        self->reading = !(choice & 128);
        break;
    case 7:
        if (choice & 32) {
            /* A one-way receiver that starts afresh cannot know what it delivered before. */
            world.meddled |= self->settings.feedback == RG_FEEDBACK_NONE;
            start(self, script);
        }
        rekey(choice >> 7);
        break;
    case 8: {
        uint32_t link = take_below(script, world.links);
        set_link(self, link, choice >> 6, script);
        break;
    }
    case 9:
        draw_settings(&self->settings, script);
        REQUIRE(rg_datapath_configure(self->datapath, &self->settings));
        break;
    case 10: {
        uint8_t control[RG_MAX_CONTROL_BYTES] = {0};
        REQUIRE(rg_datapath_take_control(self->datapath, control) <= RG_MAX_CONTROL_BYTES);
        REQUIRE(rg_datapath_send_control(self->datapath, control, 1 + take_below(script, sizeof control)));
        rg_statistics statistics;
        rg_datapath_statistics(self->datapath, &statistics, world.now_ns);
        for (const rg_link_statistics *link = statistics.links; link < statistics.links + RG_MAX_LINKS;
             link++)
            REQUIRE(link->loss >= 0 && link->loss <= 1 && link->rate_bps >= 0 && link->rate_bps < 1e15);
        break;
    }
    default:
        pass_time(script);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes) {
    input script = {data, bytes};
    size_t memory_before = __sanitizer_get_current_allocated_bytes();
    memset(&world, 0, sizeof world);
    world.now_ns = 1 + take_magnitude(&script, 54);
    world.links = 1 + take_magnitude(&script, 3);
    rg_settings shared = {0};
    shared.framing = take_below(&script, RG_FRAMING_STREAM + 1);
    shared.feedback = take_below(&script, 4) % 3;
    /* One way, a stream's messages arrive in other batches than they left in. */
    world.meddled = shared.framing == RG_FRAMING_STREAM && shared.feedback == RG_FEEDBACK_NONE;
    for (end *self = world.ends; self < world.ends + 2; self++) {
        self->settings = shared;
        self->reading = true;
        draw_settings(&self->settings, &script);
        start(self, &script);
    }
    rekey(RG_CIPHER_AES_256_GCM);
    while (script.left && world.work < MOST_WORK) {
        act(&script);
        REQUIRE(__sanitizer_get_current_allocated_bytes() < memory_before + MOST_MEMORY_BYTES);
    }
    for (end *self = world.ends; self < world.ends + 2; self++) {
        rg_datapath_free(self->datapath);
        rg_keyring_wipe(&self->keys);
    }
    return 0;
}
