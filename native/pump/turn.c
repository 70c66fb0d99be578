/* The pump's loop. A turn waits, reads the links, writes the port, reads the port, and sends.
 *
 * In that order, what the kernel answers at once to a delivered packet (an ACK, an echo reply) leaves in the
 * same turn, with the report. Each step has a budget, so that no source starves another; what is left over
 * makes the next wait return at once.
 */
#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>

#include "pump/clock.h"
#include "pump/state.h"

enum {
    RECEIVE_BYTES = 256 << 10, /* of each link: a batch stays in the cache until it is opened */
    DELIVER_PACKETS = 256,
    DELIVER_BYTES = 512 << 10,
    /* More than is sent, so that overload queues by flow in the datapath and not in the device. */
    OFFER_PACKETS = 256,
    OFFER_BYTES = 512 << 10,
    SEND_BURSTS = 4 * RG_MAX_LINKS,
    SEND_BYTES = 256 << 10,
    TIMER_SLACK_NS = 5000,
};

/* The links come last, so that polling stops at the last one in use. Each has two slots. */
enum { POLL_CALL, POLL_PORT, POLL_LINKS, POLL_SLOTS = POLL_LINKS + 2 * RG_MAX_LINKS };

static void admit_handshake(rg_pump *pump, uint32_t index, const uint8_t *datagram, size_t bytes,
                            const rg_address_pair *source) {
    rg_socket_statistics *statistics = &pump->links[index].statistics;
    bool from_peer = false;
    for (size_t caller = 0; caller < RG_MAX_LINKS; caller++)
        from_peer |= rg_address_equal(&source->remote,
                                      &pump->links[pump->assigned[index][caller]].statistics.peer.remote);
    rg_mac1_verdict verdict =
        rg_mac1_check(pump->mac1, index, from_peer, datagram, bytes, pump->arrivals.read_ns);
    if (verdict == RG_MAC1_WRONG_MAC) {
        statistics->wrong_macs++;
    } else if (verdict == RG_MAC1_REPEATED) {
        statistics->repeated_handshakes++;
    } else if (verdict == RG_MAC1_LIMITED || pump->handshake_count == RG_WAITING_HANDSHAKES) {
        statistics->limited_handshakes++;
    } else {
        statistics->handshakes++;
        size_t last = (pump->first_handshake + pump->handshake_count++) % RG_WAITING_HANDSHAKES;
        rg_handshake *handshake = &pump->handshakes[last];
        *handshake = (rg_handshake){.link = index, .bytes = bytes - RG_MAC_BYTES, .source = *source};
        memcpy(handshake->message, datagram, handshake->bytes);
    }
}

static void note_caller(rg_pump *pump, rg_caller *caller, uint32_t listener, int64_t now_ns) {
    if (!caller->heard_ns || caller->listener != listener)
        *caller = (rg_caller){.listener = listener, .since_ns = now_ns};
    /* Its second datagram counts too: only then can it be seen to overlap with another caller. */
    if (caller->heard_ns <= caller->since_ns)
        pump->changed = true;
    caller->heard_ns = now_ns;
}

static void take_sealed(rg_pump *pump, uint32_t listener, uint8_t *datagram, size_t bytes,
                        const rg_address_pair *source) {
    int64_t now_ns = pump->arrivals.read_ns;
    uint32_t caller = datagram[0] % RG_MAX_LINKS, index = pump->assigned[listener][caller];
    rg_link_socket *link = &pump->links[index];
    rg_verdict verdict =
        rg_datapath_receive(pump->datapath, index, datagram, bytes, pump->links[listener].arrival_ns, now_ns);
    link->statistics.refused_datagrams += verdict == RG_REFUSED;
    if (verdict != RG_NEWEST)
        return;
    note_caller(pump, &pump->callers[caller], listener, now_ns);
    if (index != listener && !(link->borrows && link->lender == listener))
        rg_link_socket_borrow(link, pump->links, listener);
    rg_link_socket_follow(link, source, now_ns);
}

static void take_arrival(rg_pump *pump, uint32_t index, const rg_arrival *arrival) {
    rg_link_socket *link = &pump->links[index];
    link->arrival_ns = most(link->arrival_ns, arrival->arrival_ns);
    for (size_t offset = 0; offset < arrival->length; offset += arrival->segment_bytes) {
        uint8_t *datagram = arrival->bytes + offset;
        size_t bytes = least(arrival->segment_bytes, arrival->length - offset);
        pump->rhythm.datagrams++;
        if (!(datagram[0] & RG_SEALED)) {
            admit_handshake(pump, index, datagram, bytes, &arrival->source);
        } else if (!rg_link_socket_is_echo(link, datagram, bytes)) {
            take_sealed(pump, index, datagram, bytes, &arrival->source);
        }
    }
}

/* Reads one batch. Returns false if that may have left some behind. */
static bool read_link(rg_pump *pump, uint32_t index, int descriptor, int64_t *first_arrival_ns) {
    rg_link_socket *link = &pump->links[index];
    int count = rg_arrivals_read(&pump->arrivals, descriptor, link->batch);
    if (count < 0 && errno == EAGAIN)
        return true;
    if (count < 0) {
        link->statistics.receive_errors++;
        rg_link_socket_record_error(link, errno, rg_now_ns());
        return false;
    }
    size_t longest = RECEIVE_BYTES / RG_MAX_ARRIVALS;
    for (int i = 0; i < count; i++) {
        rg_arrival arrival = rg_arrivals_get(&pump->arrivals, i);
        take_arrival(pump, index, &arrival);
        *first_arrival_ns = least(*first_arrival_ns, arrival.arrival_ns);
        longest = most(longest, arrival.length);
    }
    bool emptied = (unsigned)count < link->batch;
    link->batch = RECEIVE_BYTES / longest;
    return emptied;
}

/* `polled_ns` is no later than the poll's last look at the sockets. */
static void read_links(rg_pump *pump, const struct pollfd *slots, int64_t polled_ns) {
    int64_t first_arrival_ns = INT64_MAX, backlog_ns = INT64_MAX;
    for (uint32_t index = 0; index < RG_MAX_LINKS; index++) {
        const struct pollfd *own = &slots[2 * index], *discovery = own + 1;
        if (own->revents & POLLERR)
            rg_link_socket_read_errors(&pump->links[index], rg_now_ns());
        if (own->revents & POLLIN && !read_link(pump, index, own->fd, &first_arrival_ns))
            backlog_ns = least(backlog_ns, pump->links[index].arrival_ns);
        if (discovery->revents)
            read_link(pump, index, discovery->fd, &first_arrival_ns);
    }
    if (first_arrival_ns != INT64_MAX) {
        polled_ns = most(polled_ns, first_arrival_ns); /* a poll looks at every socket after it is woken */
        size_t control_bytes = rg_datapath_take_control(pump->datapath, pump->control);
        if (control_bytes)
            pump->control_bytes = control_bytes;
    }
    pump->drained_ns = most(pump->drained_ns, least(polled_ns, backlog_ns));
    pump->rhythm.behind |= backlog_ns != INT64_MAX;
}

static const uint8_t *next_delivery(rg_pump *pump, size_t *bytes, int64_t now_ns) {
    if (pump->port.descriptor < 0 || pump->port_full)
        return NULL;
    return rg_datapath_peek(pump->datapath, bytes, now_ns);
}

/* Returns whether anything was written. */
static bool write_port(rg_pump *pump, int64_t now_ns) {
    size_t packets = 0, bytes;
    for (size_t total = 0; packets < DELIVER_PACKETS && total < DELIVER_BYTES; packets++, total += bytes) {
        const uint8_t *packet = next_delivery(pump, &bytes, now_ns);
        if (!packet)
            break;
        pump->port_full = !rg_output_write(&pump->output, packet, bytes, now_ns);
        if (!pump->port_full)
            rg_datapath_consume(pump->datapath);
    }
    rg_output_flush(&pump->output);
    pump->rhythm.packets = packets;
    return packets > 0;
}

static bool wants_packets(const rg_pump *pump) {
    return !pump->port.closed && rg_datapath_has_room(pump->datapath);
}

/* Returns how many packets it stood for. */
static size_t offer(rg_pump *pump, size_t bytes, int64_t now_ns) {
    if (pump->port.kind != RG_PORT_DEVICE) {
        rg_datapath_offer(pump->datapath, pump->packet, bytes, now_ns);
        return 1;
    }
    rg_segments segments = rg_super_packet_split(pump->packet, bytes);
    for (const uint8_t *packet; (packet = rg_segments_next(&segments, &bytes));)
        rg_datapath_offer(pump->datapath, packet, bytes, now_ns);
    return most(segments.count, 1);
}

static void read_port(rg_pump *pump, int64_t now_ns) {
    for (size_t packets = 0, total = 0; packets < OFFER_PACKETS && total < OFFER_BYTES;) {
        ssize_t bytes = wants_packets(pump) ? rg_port_read(&pump->port, pump->packet, now_ns) : -1;
        if (bytes < 0)
            return;
        packets += bytes ? offer(pump, bytes, now_ns) : 1;
        total += bytes;
    }
    pump->rhythm.behind = true;
}

/* Returns when the next turn is due. */
static int64_t write_links(rg_pump *pump) {
    int64_t now_ns = 0;
    for (size_t bursts = 0, total = 0; bursts < SEND_BURSTS && total < SEND_BYTES; bursts++) {
        rg_burst *burst = rg_output_next_burst(&pump->output);
        now_ns = rg_now_ns();
        if (!rg_datapath_draft(pump->datapath, burst, pump->drained_ns, now_ns))
            break;
        pump->rhythm.datagrams += burst->count;
        total += rg_burst_bytes(burst);
        rg_output_send(&pump->output, now_ns);
    }
    int64_t deadline_ns =
        next_delivery(pump, &(size_t){0}, now_ns) ? now_ns : rg_datapath_deadline(pump->datapath);
    pump->rhythm.behind |= deadline_ns <= now_ns;
    return deadline_ns;
}

static void look_for_change(rg_pump *pump, int64_t now_ns) {
    rg_statistics statistics;
    rg_datapath_statistics(pump->datapath, &statistics, now_ns);
    uint32_t lit = 0;
    for (size_t index = 0; index < RG_MAX_LINKS; index++) {
        pump->links[index].dark_ns = statistics.links[index].dark_ns;
        lit |= (uint32_t)(statistics.links[index].up && !statistics.dark_ns) << index;
    }
    pump->changed |= lit != pump->lit || statistics.key_changes != pump->key_changes;
    pump->key_changes = statistics.key_changes;
    pump->lit = lit;
}

void rg_pump_staff(rg_pump *pump) {
    cpu_set_t processors;
    int threads = least(pump->threads, RG_MAX_THREADS);
    if (!threads && pump->rhythm.saturated && !sched_getaffinity(0, sizeof processors, &processors))
        threads = CPU_COUNT(&processors);
    rg_output_restart(&pump->output, clamp(threads - 1, 0, RG_MAX_WRITERS), pump->rhythm.saturated);
}

static void review(rg_pump *pump, int64_t now_ns) {
    look_for_change(pump, now_ns);
    if (rg_rhythm_review(&pump->rhythm, rg_output_take_cpu_ns(&pump->output), now_ns))
        rg_pump_staff(pump);
    /* On the beat of the datapath's heartbeats, so that one wake-up serves both. */
    pump->review_ns = (now_ns / RG_HEARTBEAT_NS + 1) * RG_HEARTBEAT_NS;
}

static void update_doorbell(rg_pump *pump) {
    bool waiting = pump->handshake_count || pump->control_bytes || pump->changed;
    if (waiting && !pump->ringing)
        eventfd_write(pump->doorbell, 1);
    else if (!waiting && pump->ringing)
        eventfd_read(pump->doorbell, &(eventfd_t){0});
    pump->ringing = waiting;
}

static void answer_call(rg_pump *pump) {
    eventfd_read(pump->call_bell, &(eventfd_t){0});
    rg_call *call = atomic_exchange(&pump->call, NULL);
    rg_output_settle(&pump->output);
    call->result = call->run(pump, call);
    update_doorbell(pump);
    sem_post(&pump->call_done);
}

/* Returns a time that is no later than the last look at the descriptors. */
static int64_t wait_until(const rg_pump *pump, struct pollfd *slots, int64_t deadline_ns) {
    short port_events = (wants_packets(pump) ? POLLIN : 0) | (pump->port_full ? POLLOUT : 0);
    slots[POLL_CALL] = (struct pollfd){.fd = pump->call_bell, .events = POLLIN};
    /* A hang-up is reported even if no event is asked for. */
    slots[POLL_PORT] = (struct pollfd){.fd = port_events ? pump->port.descriptor : -1, .events = port_events};
    nfds_t used = POLL_LINKS;
    for (size_t index = 0; index < RG_MAX_LINKS; index++) {
        const rg_link_socket *link = &pump->links[index];
        int own = link->borrows ? -1 : link->descriptor;
        slots[POLL_LINKS + 2 * index] = (struct pollfd){.fd = own, .events = POLLIN};
        slots[POLL_LINKS + 2 * index + 1] = (struct pollfd){.fd = link->discovery, .events = POLLIN};
        if (own >= 0)
            used = POLL_LINKS + 2 * index + 2;
    }
    int64_t now_ns = rg_now_ns(), wait_ns = most(deadline_ns, now_ns) - now_ns;
    struct timespec timeout = {wait_ns / SECOND, wait_ns % SECOND};
    return ppoll(slots, used, &timeout, NULL) == 0 ? now_ns + wait_ns : now_ns;
}

static int64_t take_turn(rg_pump *pump, int64_t deadline_ns) {
    struct pollfd slots[POLL_SLOTS];
    int64_t polled_ns = wait_until(pump, slots, least(deadline_ns, pump->review_ns));
    int64_t began_ns = rg_now_ns();
    read_links(pump, slots + POLL_LINKS, polled_ns);
    if (slots[POLL_CALL].revents)
        answer_call(pump);

    int64_t now_ns = rg_now_ns();
    if (now_ns >= pump->review_ns)
        review(pump, now_ns);
    if (slots[POLL_PORT].revents & ~POLLIN)
        pump->port_full = false;
    bool may_be_answered = write_port(pump, now_ns) && pump->port.kind == RG_PORT_DEVICE;
    if (may_be_answered || slots[POLL_PORT].revents & ~POLLOUT)
        read_port(pump, rg_now_ns());
    deadline_ns = write_links(pump);
    if (!pump->lit)
        look_for_change(pump, rg_now_ns());
    update_doorbell(pump);
    rg_rhythm_rest(&pump->rhythm, began_ns, rg_datapath_slack_ns(pump->datapath));
    return deadline_ns;
}

void *rg_pump_run(void *argument) {
    rg_pump *pump = argument;
    prctl(PR_SET_NAME, "pump");
    prctl(PR_SET_TIMERSLACK, (unsigned long)TIMER_SLACK_NS);
    rg_rhythm_init(&pump->rhythm);
    for (int64_t deadline_ns = 0; !pump->stopping; pump->turns++)
        deadline_ns = take_turn(pump, deadline_ns);
    rg_output_restart(&pump->output, 0, false);
    return NULL;
}
