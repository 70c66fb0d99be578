/* Two proxies on real datapaths and emulated links, with models for hosts.
 *
 * The input is a script: connections, writes, stalls, half-closes, resets, refusals, fades, new keys and
 * restarts. So a random one is a storm, as tests/proxy/storms.py uses it. If its first byte is odd, it
 * also makes up records and packets, as a far end with the key might.
 *
 * No program may read a wrong byte or a false end (hosts.h). Once the weather clears, every connection that
 * nobody cut is whole, every other one is reset at both ends, and nothing is left.
 */
#include "emulator/wire.h"
#include "hosts.h"

enum {
    LINKS = 2,
    MOST_WRITE_BITS = 18,
    MOST_BYTES = 2 << 20,
    PATIENCE_S = 600,
    FLOOD_RECORDS = 500000,
    FLOOD = 0xff
};

typedef struct {
    gateway at;
    rg_datapath *datapath;
    rg_wire *wires[LINKS]; /* to the other end */
    uint64_t run;
    bool wishes;
    uint32_t most_streams;
} end;

static struct {
    end ends[2];
    int64_t now_ns, due_ns;
    uint8_t key_id;
    uint64_t runs, bytes;
    bool had_firewall;        /* an early stream cannot go back to packets */
    bool is_cut[CONNECTIONS]; /* something happened that may reset it */
} world;

static end *other(const end *self) {
    return &world.ends[self == world.ends];
}

static bool may_send(void *context, const uint8_t *packet, size_t bytes) {
    (void)context, (void)packet, (void)bytes;
    return true;
}

static void wake(void *context) {
    (void)context;
    world.due_ns = 0;
}

/* The gateways. */

static void give_keys(void) {
    world.key_id++;
    for (end *self = world.ends; self < world.ends + 2; self++) {
        rg_keys keys = {.send_id = world.key_id, .receive_id = world.key_id, .peer = other(self)->run, true};
        memset(keys.send, world.key_id * 2 + (self == world.ends), RG_KEY_BYTES);
        memset(keys.receive, world.key_id * 2 + (self != world.ends), RG_KEY_BYTES);
        REQUIRE(rg_datapath_add_keys(self->datapath, &keys, world.now_ns));
    }
}

static void set_link(end *self, uint32_t link, rg_link_role role) {
    rg_link_settings settings = {.role = role, .datagram_bytes = 1472, .framing_bytes = 66};
    REQUIRE(rg_datapath_set_link(self->datapath, link, &settings, world.now_ns));
}

static void start(end *self) {
    rg_settings settings = {.framing = RG_FRAMING_IP, .max_delay_ns = 100 * MS, .max_overhead = 0.5};
    self->run = ++world.runs;
    self->datapath = rg_datapath_new(&settings, self->run, world.now_ns);
    for (uint32_t link = 0; link < LINKS; link++)
        set_link(self, link, RG_LINK_ACTIVE);
    self->at.host = (rg_host){.mtu = 1400, .most_streams = self->most_streams};
    self->at.proxy =
        rg_proxy_new(&self->at.host, &(rg_far_end){self->datapath, .may_send = may_send, wake}, self->run);
    rg_proxy_wish(self->at.proxy, self->wishes);
}

static void stop(end *self) {
    rg_proxy_free(self->at.proxy);
    rg_datapath_free(self->datapath);
    const rg_host *host = &self->at.host;
    REQUIRE(!host->streams && !host->closed_streams && !host->held_bytes);
    self->at.first = self->at.end;
}

static void read_device(end *self) {
    while (self->at.first != self->at.end) {
        rg_syn slot = self->at.device[self->at.first++ % DEVICE_PACKETS];
        if (!rg_proxy_from_device(self->at.proxy, slot.packet, slot.bytes, world.now_ns))
            rg_datapath_offer(self->datapath, slot.packet, slot.bytes, world.now_ns);
    }
}

static void take_from_tunnel(end *self, const uint8_t *packet, size_t bytes) {
    if (!rg_proxy_from_tunnel(self->at.proxy, packet, bytes, world.now_ns))
        rg_host_deliver(&self->at.host, packet, bytes);
}

/* As the pump's. */
static void take_turn(end *self) {
    static rg_burst burst;
    size_t bytes;
    int64_t arrival_ns;
    for (uint32_t link = 0; link < LINKS; link++)
        for (uint8_t *frame;
             (frame = rg_wire_take(other(self)->wires[link], &bytes, &arrival_ns, world.now_ns));)
            rg_datapath_receive(self->datapath, link, frame, bytes, arrival_ns, world.now_ns);
    for (const uint8_t *packet; (packet = rg_datapath_peek(self->datapath, &bytes, world.now_ns));) {
        take_from_tunnel(self, packet, bytes);
        rg_datapath_consume(self->datapath);
    }
    read_device(self);
    world.due_ns = least(world.due_ns, rg_proxy_work(self->at.proxy, world.now_ns));
    while (rg_datapath_emit(self->datapath, &burst, world.now_ns, world.now_ns))
        for (size_t i = 0, at = 0; i < burst.count; at += burst.lengths[i++])
            rg_wire_send(self->wires[burst.link], burst.bytes + at, burst.lengths[i], world.now_ns);
    world.due_ns =
        least(world.due_ns, self->at.first == self->at.end ? rg_datapath_deadline(self->datapath) : 0);
    for (uint32_t link = 0; link < LINKS; link++)
        world.due_ns = least(world.due_ns, rg_wire_deadline(self->wires[link]));
}

static void repeat_syns(void) {
    for (program *client = programs; client < programs + program_count; client += 2)
        if (!client->established && !client->is_reset && world.now_ns >= client->repeat_ns) {
            say(client, TH_SYN, -1);
            client->repeat_ns = world.now_ns + SECOND;
        }
}

static void pass_time(int64_t for_ns) {
    for (int64_t until_ns = world.now_ns + for_ns; world.now_ns < until_ns;) {
        world.due_ns = until_ns;
        repeat_syns();
        take_turn(&world.ends[0]);
        take_turn(&world.ends[1]);
        world.now_ns = most(world.due_ns, world.now_ns + 200 * US);
    }
}

/* The programs. */

static void connect_anew(end *self, input *script) {
    if (program_count == 2 * CONNECTIONS)
        return;
    uint32_t choice = take(script, 1), number = program_count / 2;
    rg_tuple tuple = {{10, 0, self == world.ends, 1},
                      {10, 0, self != world.ends, 2},
                      FIRST_CLIENT_PORT + number,
                      80 + choice % SERVERS,
                      choice & 4 ? 6 : 4};
    program *client = &programs[program_count++], *server = &programs[program_count++];
    *client = (program){&self->at, server, tuple, take(script, 4), .is_client = true};
    *server = (program){&other(self)->at, client, rg_tuple_reversed(&tuple), take(script, 4),
                        .refuses = choice >> 4 == 15};
    world.is_cut[number] = server->refuses || world.had_firewall;
}

static void write_more(program *self, uint64_t bytes) {
    if (!is_active(self) || self->has_fin || (world.bytes += bytes) > MOST_BYTES)
        return;
    self->offered += bytes;
    notify(self);
}

static void finish(program *self) {
    if (!is_active(self) || self->has_fin)
        return;
    self->has_fin = true;
    say(self, TH_FIN | TH_ACK, self->offered);
    read_device(&world.ends[self->at != &world.ends[0].at]); /* no socket sees it before the proxy has */
    notify(self);
}

static void reset(program *self) {
    if (!is_active(self) || (self->has_fin && self->has_eof))
        return;
    world.is_cut[(self - programs) / 2] = self->is_reset = true;
    say(self, TH_RST, self->offered);
    notify(self);
}

/* A packet with a payload of one byte, which is all that the proxy looks at for a DSCP. */
static void change_dscp(program *self, uint8_t dscp) {
    if (!is_active(self) || !self->has_carried)
        return;
    say(self, TH_ACK, self->offered);
    rg_syn *slot = &self->at->device[(self->at->end - 1) % DEVICE_PACKETS];
    rg_segment_readdress(slot->packet, &self->tuple, (rg_marks){.dscp = self->dscp = dscp});
    slot->bytes++;
}

static void cut_all(void) {
    for (size_t number = 0; number < program_count / 2; number++)
        world.is_cut[number] = true;
}

static void act(program *self, uint32_t choice, input *script) {
    if (choice < 7) {
        write_more(self, take_magnitude(script, MOST_WRITE_BITS));
    } else if (choice < 12) {
        self->room += take_magnitude(script, MOST_WRITE_BITS + 2);
        notify(self);
    } else if (choice < 14) {
        change_dscp(self, take_below(script, 64));
    } else if (choice == 14) {
        finish(self);
    } else if (take_below(script, 3) == 0) {
        reset(self);
    }
}

/* Mischief. */

static void make_up_record(end *self, const program *about, input *script) {
    uint8_t made[RG_RECORD_HEADER_BYTES + 256];
    uint32_t choice = take(script, 1);
    const rg_stream *stream = about ? about->stream : NULL;
    rg_record record = {.kind = take_below(script, 16), .stream = take(script, 1), .value = take(script, 1)};
    if (stream && choice & 1)
        record.stream = stream->number ^ RG_FAR_STREAM;
    if (stream && choice & 2)
        record.value += choice & 4 ? stream->in.received : stream->out.credited;
    rg_record_write(record, made);
    uint8_t *body = made + RG_RECORD_HEADER_BYTES;
    size_t bytes = take(script, 1);
    if (about && choice & 8) {
        rg_segment syn = {rg_tuple_reversed(&about->tuple), .ack = about->first_seq,
                          .flags = TH_SYN | (choice & 16 ? TH_ACK : 0)};
        bytes = rg_segment_make(body, &syn, &(rg_tcp_options){.mss = 1400});
    } else {
        take_bytes(script, body, bytes);
    }
    uint8_t *copy = exact_copy(made, RG_RECORD_HEADER_BYTES + bytes);
    take_from_tunnel(self, copy, RG_RECORD_HEADER_BYTES + bytes);
    free(copy);
}

/* A sound segment or ICMP error of a connection, with some bytes changed and perhaps cut short. */
static void make_up_packet(end *self, const program *about, input *script) {
    uint8_t made[RG_MAX_TOO_BIG_BYTES];
    uint32_t choice = take(script, 1);
    rg_tuple tuple = choice & 1 ? about->tuple : rg_tuple_reversed(&about->tuple);
    rg_segment segment = {tuple, about->first_seq - 1, about->peer_seq, .flags = take(script, 1)};
    size_t bytes = choice & 2 ? rg_too_big_make(made, &(rg_too_big){tuple, .mtu = 1280})
                              : rg_segment_make(made, &segment, &(rg_tcp_options){1400, 7, true, true, 1, 1});
    made[0] = choice >> 7; /* its checksum is left to the kernel */
    for (uint32_t changes = choice >> 4 & 3; changes--;)
        made[take_below(script, bytes)] = take(script, 1);
    if (choice & 8)
        bytes = 1 + take_below(script, bytes);
    uint8_t *copy = exact_copy(made, bytes);
    if (choice & 4)
        take_from_tunnel(self, copy, bytes);
    else
        rg_proxy_from_device(self->at.proxy, copy, bytes, world.now_ns);
    free(copy);
}

/* Records that each ask for an answer, from a far end that takes none. */
static void flood(end *self) {
    for (uint32_t number = 0; number < FLOOD_RECORDS; number++) {
        uint8_t record[RG_RECORD_HEADER_BYTES + 21] = {[sizeof record - 1] = 0xff};
        rg_record_write((rg_record){.kind = number % RG_RECORD_CLOSE, .stream = number}, record);
        take_from_tunnel(self, record, sizeof record);
    }
    REQUIRE(rg_datapath_lanes(self->datapath, world.now_ns).waiting_bytes < 20 << 20);
}

static void upset(end *self, input *script) {
    uint32_t choice = take_below(script, 32), link = take_below(script, LINKS);
    int64_t for_ns = take_magnitude(script, 31);
    if (choice < 10) {
        rg_wire_black_out(self->wires[link], for_ns, world.now_ns);
    } else if (choice < 18) {
        for (link = 0; link < 2 * LINKS; link++)
            rg_wire_black_out(world.ends[link % 2].wires[link / 2], for_ns, world.now_ns);
    } else if (choice < 21) {
        rg_wire_stall(self->wires[link], for_ns, world.now_ns);
    } else if (choice < 25) {
        give_keys();
    } else if (choice < 28) {
        set_link(self, 1, link ? RG_LINK_ACTIVE : RG_LINK_CLOSED);
    } else if (choice < 30) {
        rg_proxy_wish(self->at.proxy, self->wishes = link);
    } else if (choice == 30 && link) {
        self->at.is_firewalled ^= true;
        world.had_firewall = true;
        cut_all();
    } else if (choice == 31 && link) {
        stop(self);
        start(self);
        give_keys();
        cut_all();
    }
}

static void take_step(input *script, bool meddles) {
    uint32_t choice = take(script, 1);
    end *self = &world.ends[choice & 1];
    program *chosen = program_count ? &programs[take_below(script, program_count)] : NULL;
    if ((choice >>= 1) < 6 || !chosen) {
        connect_anew(self, script);
    } else if (choice < 70) {
        act(chosen, choice % 16, script);
    } else if (choice < 76) {
        upset(self, script);
    } else if (choice >= 100 && meddles) {
        meddled = true;
        (choice % 2 ? make_up_record : make_up_packet)(self, chosen, script);
    } else {
        pass_time(take_magnitude(script, 28));
    }
}

/* The end. */

static bool is_settled(void) {
    bool settled = !world.ends[0].at.host.streams && !world.ends[1].at.host.streams;
    for (program *self = programs; self < programs + program_count; self++) {
        self->room = UINT32_MAX;
        finish(self);
        notify(self);
        settled &= !self->is_client || self->established || self->is_reset;
    }
    return settled;
}

static void check_outcome(void) {
    world.ends[0].at.is_firewalled = world.ends[1].at.is_firewalled = false;
    for (int seconds = 0; !is_settled(); seconds++) {
        REQUIRE(seconds < PATIENCE_S);
        pass_time(SECOND);
    }
    pass_time(MS);
    for (const program *self = programs; self < programs + program_count; self++) {
        bool is_whole = self->has_eof && !self->is_reset;
        REQUIRE(!self->stream);
        if (self->has_carried)
            REQUIRE(is_whole || (world.is_cut[(self - programs) / 2] && (self->is_reset || self->has_eof)));
    }
    for (const end *self = world.ends; self < world.ends + 2; self++)
        REQUIRE(!self->at.proxy->pooled_in && !self->at.proxy->pooled_out && !self->at.host.held_bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes) {
    input script = {data, bytes};
    uint32_t choice = take(&script, 1);
    memset(&world, 0, sizeof world);
    program_count = meddled = 0;
    world.now_ns = SECOND;
    world.ends[0].most_streams = choice & 6 ? RG_MAX_STREAMS : 16;
    world.ends[1].most_streams = choice & 24 ? RG_MAX_STREAMS : 16;
    for (uint32_t link = 0; link < LINKS; link++) {
        rg_wire_settings wire = {.rate_bps = 2e6 + take_magnitude(&script, 26),
                                 .buffer_bytes = 200000,
                                 .delay_ns = take_below(&script, 64) * MS,
                                 .loss = take_below(&script, 8) / 64.0};
        for (int side = 0; side < 2; side++)
            world.ends[side].wires[link] = rg_wire_new(&wire, 2 * link + side, world.now_ns);
    }
    world.ends[0].wishes = true;
    start(&world.ends[0]);
    start(&world.ends[1]);
    give_keys();
    pass_time(300 * MS);
    if (choice == FLOOD && bytes == 1)
        flood(&world.ends[0]);
    while (script.left)
        take_step(&script, choice & 1);
    if (!(choice & 1))
        check_outcome();
    for (end *self = world.ends; self < world.ends + 2; self++) {
        stop(self);
        for (uint32_t link = 0; link < LINKS; link++)
            rg_wire_free(self->wires[link]);
    }
    return 0;
}
