/* The pump's loop. A turn waits, reads the links, writes the port, reads the port, and sends.
 *
 * In that order, what the kernel answers at once to a delivered packet (an ACK, an echo reply) leaves in the
 * same turn, with the report. Each step has a budget, so that no source starves another; what is left over
 * makes the next wait return at once. At a hub, each site that has work gets the same budgets in a turn.
 */
#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>

#include "proxy/kernel.h"
#include "pump/clock.h"
#include "pump/intake.h"
#include "pump/proxying.h"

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

#define LOOK_NS (10 * MS) /* the longest that a change goes unseen */

/* The links come last, so that polling stops at the last one in use. Each has two slots. */
enum {
    POLL_CALL,
    POLL_PORT,
    POLL_PORT_CONTROL,
    POLL_TCP,
    POLL_PROXY,
    POLL_LINKS,
    POLL_SLOTS = POLL_LINKS + 2 * RG_MAX_LINKS
};

/* Reads one batch. Returns false if that may have left some behind. */
static bool read_link(rg_loop *loop, uint32_t index, int descriptor, int64_t *first_arrival_ns) {
    rg_link_socket *link = &loop->listeners[index];
    int count = rg_arrivals_read(&loop->arrivals, descriptor, link->batch);
    if (count < 0 && errno == EAGAIN)
        return true;
    if (count < 0) {
        link->statistics.receive_errors++;
        rg_link_socket_record_error(link, errno, rg_now_ns());
        return false;
    }
    size_t longest = RECEIVE_BYTES / RG_MAX_ARRIVALS;
    for (int i = 0; i < count; i++) {
        rg_arrival arrival = rg_arrivals_get(&loop->arrivals, i);
        rg_intake(loop, index, &arrival);
        *first_arrival_ns = least(*first_arrival_ns, arrival.arrival_ns);
        longest = most(longest, arrival.length);
    }
    bool emptied = (unsigned)count < link->batch;
    link->batch = RECEIVE_BYTES / longest;
    return emptied;
}

/* `polled_ns` is no later than the poll's last look at the sockets. */
static void read_links(rg_loop *loop, const struct pollfd *slots, int64_t polled_ns) {
    int64_t first_arrival_ns = INT64_MAX, backlog_ns = INT64_MAX;
    for (uint32_t index = 0; index < RG_MAX_LINKS; index++) {
        const struct pollfd *own = &slots[2 * index], *discovery = own + 1;
        if (own->revents & POLLERR)
            rg_link_socket_read_errors(&loop->listeners[index], rg_now_ns());
        if (own->revents & POLLIN && !read_link(loop, index, own->fd, &first_arrival_ns))
            backlog_ns = least(backlog_ns, loop->listeners[index].arrival_ns);
        if (discovery->revents)
            read_link(loop, index, discovery->fd, &first_arrival_ns);
    }
    if (first_arrival_ns != INT64_MAX)
        polled_ns = most(polled_ns, first_arrival_ns); /* a poll looks at every socket after it is woken */
    loop->drained_ns = most(loop->drained_ns, least(polled_ns, backlog_ns));
    loop->rhythm.behind |= backlog_ns != INT64_MAX;
}

static void take_from_tcp(void *context, uint32_t listener, const rg_arrival *arrival) {
    rg_loop *loop = context;
    loop->arrivals.read_ns = arrival->arrival_ns;
    rg_intake(loop, listener, arrival);
}

static const uint8_t *next_delivery(rg_pump *pump, size_t *bytes, int64_t now_ns) {
    if (pump->loop->port.descriptor < 0 || pump->loop->port_full || rg_port_is_behind(&pump->loop->port))
        return NULL;
    return rg_datapath_peek(pump->datapath, bytes, now_ns);
}

static bool may_send(rg_pump *pump, const uint8_t *packet, size_t bytes) {
    if (rg_networks_owner(&pump->loop->networks, packet, bytes, RG_SOURCE) == pump)
        return true;
    pump->foreign_packets += !rg_packet_is_multicast(packet, bytes);
    return false;
}

/* Returns how many packets there were. */
static size_t deliver(rg_pump *pump, int64_t now_ns) {
    rg_loop *loop = pump->loop;
    size_t packets = 0, bytes;
    for (size_t total = 0; packets < DELIVER_PACKETS && total < DELIVER_BYTES; packets++, total += bytes) {
        const uint8_t *packet = next_delivery(pump, &bytes, now_ns);
        if (!packet)
            break;
        loop->port_full = !rg_proxying_takes(pump, packet, bytes, now_ns) && may_send(pump, packet, bytes) &&
                          !rg_output_write(&loop->output, packet, bytes, now_ns);
        if (!loop->port_full)
            rg_datapath_consume(pump->datapath);
    }
    return packets;
}

/* Returns whether anything was written. */
static bool write_port(rg_loop *loop, int64_t now_ns) {
    size_t packets = 0;
    for (size_t place = 0; place < loop->count; place++)
        if (loop->due_ns[place] <= now_ns)
            packets += deliver(loop->pumps[place], now_ns);
    rg_output_flush(&loop->output);
    loop->rhythm.packets = packets;
    loop->rhythm.feeds_wire = loop->port.wire;
    return packets > 0;
}

static bool wants_packets(const rg_loop *loop) {
    return !loop->port.closed && rg_datapath_has_room(loop->pumps[0]->datapath);
}

/* Returns how many packets it stood for. */
static size_t offer(rg_loop *loop, uint8_t *space, size_t bytes, int64_t now_ns) {
    rg_pump *pump = rg_networks_owner(&loop->networks, space, bytes, RG_DESTINATION);
    if (!pump) {
        loop->pumps[0]->foreign_packets += !rg_packet_is_multicast(space, bytes);
        return 1;
    }
    rg_pump_wake(pump);
    loop->rhythm.offered++;
    if (loop->port.kind != RG_PORT_DEVICE) {
        rg_datapath_offer(pump->datapath, space, bytes, now_ns);
        return 1;
    }
    if (pump->proxy && rg_proxy_from_device(pump->proxy, space, bytes, now_ns))
        return 1;
    rg_segments segments = rg_super_packet_split(space, bytes);
    if (segments.header_bytes) /* the space ends with the first packet that is offered from it */
        segments.packet = memcpy(loop->super_packet, space, bytes);
    for (const uint8_t *packet; (packet = rg_segments_next(&segments, &bytes));)
        rg_datapath_offer(pump->datapath, packet, bytes, now_ns);
    return most(segments.count, 1);
}

static void read_port(rg_loop *loop, int64_t now_ns) {
    for (size_t packets = 0, total = 0;
         (packets < OFFER_PACKETS && total < OFFER_BYTES) || rg_port_holds_more(&loop->port);) {
        uint8_t *space = wants_packets(loop) ? rg_datapath_offer_space(loop->pumps[0]->datapath) : NULL;
        ssize_t bytes = space ? rg_port_read(&loop->port, &space, now_ns) : -1;
        if (bytes < 0) {
            loop->pumps[0]->events.news |= space && loop->port.closed ? RG_NEWS_CHANGE : 0;
            return;
        }
        packets += bytes ? offer(loop, space, bytes, now_ns) : 1;
        total += bytes;
    }
    loop->rhythm.behind = true;
}

/* Returns when its next turn is due. */
static int64_t write_links(rg_pump *pump) {
    rg_loop *loop = pump->loop;
    int64_t now_ns = 0;
    for (size_t bursts = 0, total = 0; bursts < SEND_BURSTS && total < SEND_BYTES; bursts++) {
        rg_burst *burst = rg_output_next_burst(&loop->output);
        now_ns = rg_now_ns();
        /* With no writer to seal it, each datagram is sealed while it is in the nearest cache. */
        if (!(loop->output.writer_count ? rg_datapath_draft : rg_datapath_emit)(pump->datapath, burst,
                                                                                loop->drained_ns, now_ns))
            break;
        loop->rhythm.datagrams += burst->count;
        total += rg_burst_bytes(burst);
        rg_output_send(&loop->output, pump->links, now_ns);
    }
    int64_t deadline_ns =
        next_delivery(pump, &(size_t){0}, now_ns) ? now_ns : rg_datapath_deadline(pump->datapath);
    loop->rhythm.behind |= deadline_ns <= now_ns;
    return deadline_ns;
}

void rg_pump_look(rg_pump *pump, rg_statistics *statistics) {
    int64_t now_ns = rg_now_ns();
    rg_datapath_statistics(pump->datapath, statistics, now_ns);
    pump->events.news |=
        rg_availability_update(&pump->availability, &pump->settings.terms, statistics, now_ns);
    for (size_t index = 0; index < RG_MAX_LINKS; index++) {
        pump->links[index].dark_ns = statistics->links[index].dark_ns;
        rg_link_socket_suit(&pump->loop->listeners[index], statistics->window_bytes);
    }
}

void rg_loop_staff(rg_loop *loop) {
    cpu_set_t processors;
    int threads = least(loop->pumps[0]->settings.threads, RG_MAX_THREADS);
    if (!threads && loop->rhythm.saturated && !sched_getaffinity(0, sizeof processors, &processors))
        threads = CPU_COUNT(&processors);
    rg_output_restart(&loop->output, clamp(threads - 1, 0, RG_MAX_WRITERS), loop->rhythm.saturated);
}

static void review(rg_loop *loop, int64_t now_ns) {
    if (rg_rhythm_review(&loop->rhythm, rg_output_take_cpu_ns(&loop->output), now_ns))
        rg_loop_staff(loop);
    if (loop->proxy_host)
        rg_kernel_review(loop->proxy_host);
    /* It needs no wake-up of its own: a datapath that has keys asks for one at every heartbeat. */
    loop->review_ns = (now_ns / RG_HEARTBEAT_NS + 1) * RG_HEARTBEAT_NS;
}

static void announce_events(rg_pump *pump) {
    rg_loop *loop = pump->loop;
    loop->has_events[pump->place] = rg_events_wait(&pump->events);
    if (loop->has_events[pump->place] && !loop->ringing)
        loop->ringing = !eventfd_write(loop->doorbell, 1);
}

static void answer_call(rg_loop *loop) {
    eventfd_read(loop->call_bell, &(eventfd_t){0});
    rg_call *call = atomic_exchange(&loop->call, NULL);
    if (call->settles)
        rg_output_settle(&loop->output);
    rg_pump_wake(call->pump);
    call->result = call->run(call->pump, call);
    sem_post(&loop->call_done);
}

/* Returns a time that is no later than the last look at the descriptors. */
static int64_t poll_until(struct pollfd *slots, nfds_t used, int64_t deadline_ns) {
    int64_t now_ns = rg_now_ns(), wait_ns = most(deadline_ns, now_ns) - now_ns;
    struct timespec timeout = {wait_ns / SECOND, wait_ns % SECOND};
    return ppoll(slots, used, &timeout, NULL) == 0 ? now_ns + wait_ns : now_ns;
}

static int64_t wait_until(const rg_loop *loop, struct pollfd *slots, int64_t deadline_ns) {
    short port_events = (wants_packets(loop) ? POLLIN : 0) | (loop->port_full ? POLLOUT : 0);
    slots[POLL_CALL] = (struct pollfd){.fd = loop->call_bell, .events = POLLIN};
    slots[POLL_PROXY] = (struct pollfd){.fd = loop->proxy_host ? rg_kernel_descriptor(loop->proxy_host) : -1,
                                        .events = POLLIN};
    /* A hang-up is reported even if no event is asked for. */
    slots[POLL_PORT] = (struct pollfd){.fd = port_events ? loop->port.descriptor : -1, .events = port_events};
    slots[POLL_PORT_CONTROL] =
        (struct pollfd){.fd = rg_port_control_descriptor(&loop->port), .events = POLLIN};
    slots[POLL_TCP] = (struct pollfd){.fd = rg_tcp_carrier_descriptor(loop->tcp), .events = POLLIN};
    nfds_t used = POLL_LINKS;
    for (size_t index = 0; index < RG_MAX_LINKS; index++) {
        const rg_link_socket *link = &loop->listeners[index];
        int own = link->borrows ? -1 : link->descriptor;
        slots[POLL_LINKS + 2 * index] = (struct pollfd){.fd = own, .events = POLLIN};
        slots[POLL_LINKS + 2 * index + 1] = (struct pollfd){.fd = link->discovery, .events = POLLIN};
        if (own >= 0)
            used = POLL_LINKS + 2 * index + 2;
    }
    if (loop->rhythm.batch_until_ns)
        poll_until(slots, POLL_LINKS, least(loop->rhythm.batch_until_ns, deadline_ns));
    return poll_until(slots, used, deadline_ns);
}

/* Sends, and notes what has happened. Returns when its next turn is due. */
static int64_t serve(rg_pump *pump, int64_t now_ns) {
    size_t control_bytes = rg_datapath_take_control(pump->datapath, pump->events.control);
    if (control_bytes)
        pump->events.control_bytes = control_bytes;
    int64_t due_ns = rg_proxying_work(pump, now_ns);
    due_ns = least(due_ns, write_links(pump));
    const rg_availability *availability = &pump->availability;
    if (due_ns > availability->updated_ns + LOOK_NS || now_ns >= availability->deadline_ns) {
        rg_statistics statistics;
        rg_pump_look(pump, &statistics);
    }
    announce_events(pump);
    return least(due_ns, availability->deadline_ns);
}

/* Sends for each pump that has work, and ends the turn. Returns when the next is due. */
static int64_t finish_turn(rg_loop *loop, int64_t began_ns, int64_t now_ns) {
    int64_t deadline_ns = NEVER, slack_ns = NEVER;
    for (size_t place = 0; place < loop->count; place++) {
        if (loop->due_ns[place] <= now_ns) {
            rg_pump *pump = loop->pumps[place];
            loop->due_ns[place] = serve(pump, now_ns);
            slack_ns = least(slack_ns, rg_datapath_slack_ns(pump->datapath));
        }
        deadline_ns = least(deadline_ns, loop->due_ns[place]);
    }
    rg_rhythm_rest(&loop->rhythm, loop->count, began_ns, slack_ns);
    return deadline_ns;
}

static int64_t take_turn(rg_loop *loop, int64_t deadline_ns) {
    struct pollfd slots[POLL_SLOTS];
    int64_t polled_ns = wait_until(loop, slots, deadline_ns);
    int64_t began_ns = rg_now_ns();
    rg_pump_wake(loop->pumps[0]); /* the port's room and the sockets' errors are its concern */
    read_links(loop, slots + POLL_LINKS, polled_ns);
    if (slots[POLL_TCP].revents)
        rg_tcp_carrier_serve(loop->tcp, take_from_tcp, loop, rg_now_ns());
    if (slots[POLL_CALL].revents)
        answer_call(loop);

    int64_t now_ns = rg_now_ns();
    if (now_ns >= loop->review_ns)
        review(loop, now_ns);
    if (slots[POLL_PORT].revents & ~POLLIN)
        loop->port_full = false;
    bool may_be_answered = write_port(loop, now_ns) && loop->port.kind == RG_PORT_DEVICE;
    short port_events = slots[POLL_PORT].revents | slots[POLL_PORT_CONTROL].revents;
    if (port_events & POLLERR)
        rg_port_clear_errors(&loop->port);
    if (may_be_answered || port_events & ~POLLOUT)
        read_port(loop, rg_now_ns());
    if (loop->proxy_host && (slots[POLL_PROXY].revents || loop->rhythm.offered))
        rg_kernel_poll(loop->proxy_host);
    deadline_ns = finish_turn(loop, began_ns, now_ns);
    return least(deadline_ns, rg_output_deadline(&loop->output, now_ns));
}

void *rg_loop_run(void *argument) {
    rg_loop *loop = argument;
    prctl(PR_SET_NAME, "pump");
    prctl(PR_SET_TIMERSLACK, (unsigned long)TIMER_SLACK_NS);
    rg_rhythm_init(&loop->rhythm);
    for (int64_t deadline_ns = 0; !loop->stopping; loop->turns++)
        deadline_ns = take_turn(loop, deadline_ns);
    rg_output_restart(&loop->output, 0, false);
    rg_proxying_stop(loop->pumps[0]);
    return NULL;
}
