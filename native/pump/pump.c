/* A pump's start and end, and the calls that other threads make on it. turn.c has its loop. */
#include <errno.h>
#include <malloc.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "pump/clock.h"
#include "pump/intake.h"
#include "pump/proxying.h"

/* Has the pump's thread run `request`, and waits for the result. */
static int call_pump(rg_pump *pump, rg_call request) {
    request.pump = pump;
    pthread_mutex_lock(&pump->loop->one_caller);
    atomic_store(&pump->loop->call, &request);
    eventfd_write(pump->loop->call_bell, 1);
    while (sem_wait(&pump->loop->call_done) < 0) /* a signal */
        continue;
    pthread_mutex_unlock(&pump->loop->one_caller);
    return request.result;
}

static int valid(bool accepted) {
    return accepted ? 0 : EINVAL;
}

static bool is_site(const rg_pump *pump) {
    return pump->links != pump->loop->listeners;
}

/* The datapath allocates each block. If malloc gave that memory back, every block would fault it in again. */
static void keep_freed_memory(void) {
#ifdef M_TRIM_THRESHOLD
    mallopt(M_MMAP_THRESHOLD, 16 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
#endif
}

static void release_pump(rg_pump *pump) {
    for (size_t link = 0; link < RG_MAX_LINKS; link++) {
        rg_link_socket_replace(&pump->links[link], -1);
        rg_link_socket_replace_discovery(&pump->links[link], -1);
    }
    rg_mac1_free(pump->mac1);
    rg_datapath_free(pump->datapath);
    free(pump);
}

/* NULL, with errno set, if it cannot be made. */
static rg_pump *new_pump(rg_loop *loop, const rg_settings *settings, uint64_t seed) {
    rg_pump *pump = calloc(1, sizeof *pump);
    if (!pump)
        return NULL;
    pump->loop = loop;
    pump->settings.datapath = *settings;
    for (size_t link = 0; link < RG_MAX_LINKS; link++) {
        pump->links[link] = (rg_link_socket){.descriptor = -1, .discovery = -1, .batch = RG_MAX_ARRIVALS};
        pump->links[link].tcp = (rg_tcp_fallback){.carrier = loop->tcp, .listener = link};
        memset(pump->assigned[link], link, RG_MAX_LINKS);
    }
    int error = !(pump->datapath = rg_datapath_new(settings, seed, rg_now_ns())) ? EINVAL
                : !(pump->mac1 = rg_mac1_new())                                  ? ENOMEM
                                                                                 : 0;
    if (!error)
        return pump;
    release_pump(pump);
    errno = error;
    return NULL;
}

static int start(rg_loop *loop, const rg_settings *settings) {
    if (!(loop->tcp = rg_tcp_carrier_new()) || !(loop->pumps[0] = new_pump(loop, settings, loop->seed)))
        return errno;
    loop->count = 1;
    loop->networks.sole = loop->pumps[0];
    loop->listeners = loop->pumps[0]->links;
    loop->drained_ns = rg_now_ns();
    if ((loop->call_bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0 ||
        (loop->doorbell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0)
        return errno;
    /* The thread inherits this mask, which leaves all signals to Python. */
    sigset_t all, callers;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &callers);
    int error = pthread_create(&loop->thread, NULL, rg_loop_run, loop);
    pthread_sigmask(SIG_SETMASK, &callers, NULL);
    return error;
}

static void release_loop(rg_loop *loop) {
    while (loop->count)
        release_pump(loop->pumps[--loop->count]);
    rg_port_close(&loop->port);
    rg_tcp_carrier_free(loop->tcp);
    if (loop->call_bell >= 0)
        close(loop->call_bell);
    if (loop->doorbell >= 0)
        close(loop->doorbell);
    rg_networks_replace(&loop->networks, NULL, 0);
    sem_destroy(&loop->call_done);
    pthread_mutex_destroy(&loop->one_caller);
    free(loop);
}

rg_pump *rg_pump_new(const rg_settings *settings, uint64_t seed) {
    rg_loop *loop = calloc(1, sizeof *loop);
    if (!loop)
        return NULL;
    keep_freed_memory();
    pthread_mutex_init(&loop->one_caller, NULL);
    sem_init(&loop->call_done, 0, 0);
    loop->seed = seed;
    loop->call_bell = loop->doorbell = loop->port.descriptor = -1;
    loop->output.port = &loop->port;
    rg_arrivals_init(&loop->arrivals);
    rg_intake_init(loop);
    int error = start(loop, settings);
    if (!error)
        return loop->pumps[0];
    release_loop(loop);
    errno = error;
    return NULL;
}

static int join(rg_pump *hub, const rg_call *call) {
    rg_loop *loop = hub->loop;
    rg_pump *site = call->out;
    if (loop->count == RG_MAX_PUMPS)
        return ENOSPC;
    loop->pumps[site->place = loop->count++] = site;
    loop->has_events[site->place] = false;
    rg_pump_wake(site);
    return 0;
}

rg_pump *rg_pump_new_site(rg_pump *hub, const rg_settings *settings, uint64_t seed) {
    rg_pump *site = new_pump(hub->loop, settings, seed);
    if (!site)
        return NULL;
    for (size_t listener = 0; listener < RG_MAX_LINKS; listener++)
        for (size_t caller = 0; caller < RG_MAX_LINKS; caller++)
            site->assigned[listener][caller] = caller;
    int error = call_pump(hub, (rg_call){.run = join, .out = site});
    if (!error)
        return site;
    release_pump(site);
    errno = error;
    return NULL;
}

static int leave(rg_pump *site, const rg_call *call) {
    (void)call;
    rg_loop *loop = site->loop;
    rg_proxying_stop(site);
    rg_networks_forget(&loop->networks, site);
    rg_directory_forget(&loop->directory, site);
    rg_pump *last = loop->pumps[--loop->count];
    loop->pumps[last->place = site->place] = last;
    loop->has_events[last->place] = false; /* until its turn */
    rg_pump_wake(last);
    return 0;
}

static int stop(rg_pump *pump, const rg_call *call) {
    (void)call;
    pump->loop->stopping = true;
    return 0;
}

void rg_pump_free(rg_pump *pump) {
    if (is_site(pump)) {
        call_pump(pump, (rg_call){.run = leave, .settles = true});
        release_pump(pump);
        return;
    }
    call_pump(pump, (rg_call){.run = stop});
    pthread_join(pump->loop->thread, NULL);
    release_loop(pump->loop);
}

static int set_networks(rg_pump *hub, const rg_call *call) {
    int error = rg_networks_replace(&hub->loop->networks, call->in, call->count);
    rg_proxying_recheck(hub->loop);
    return error;
}

int rg_pump_set_networks(rg_pump *hub, const rg_network *sorted, size_t count) {
    return call_pump(hub, (rg_call){.run = set_networks, .in = sorted, .count = count});
}

static int attach(rg_pump *pump, const rg_call *call) {
    rg_proxying_stop(pump->loop->pumps[0]);
    pump->loop->port_full = false;
    return rg_port_open(&pump->loop->port, call->kind, call->descriptor,
                        pump->loop->seed + pump->loop->turns);
}

int rg_pump_attach(rg_pump *pump, rg_pump_port_kind kind, int descriptor) {
    return call_pump(pump, (rg_call){.run = attach, .settles = true, .kind = kind, .descriptor = descriptor});
}

/* Leaves alone what stays: the datapath's window and the writers would start afresh. */
static int configure(rg_pump *pump, const rg_call *call) {
    const rg_pump_settings *wanted = call->in;
    if (memcmp(&wanted->datapath, &pump->settings.datapath, sizeof wanted->datapath) &&
        !rg_datapath_configure(pump->datapath, &wanted->datapath))
        return EINVAL;
    pump->settings.datapath = wanted->datapath;
    if ((wanted->mac1_count != pump->settings.mac1_count ||
         memcmp(wanted->mac1_keys, pump->settings.mac1_keys, sizeof wanted->mac1_keys)) &&
        !rg_mac1_set_keys(pump->mac1, wanted->mac1_keys, wanted->mac1_count))
        return EINVAL;
    if (pump->proxy && wanted->terms.left && !pump->settings.terms.left)
        rg_proxy_lose_far_end(pump->proxy, rg_now_ns());
    bool restaffs = wanted->threads != pump->settings.threads;
    pump->settings = *wanted;
    pump->availability.deadline_ns = 0;
    if (is_site(pump))
        return 0;
    pump->loop->port.writes_singly = !wanted->joins;
    if (restaffs)
        rg_loop_staff(pump->loop);
    return 0;
}

int rg_pump_configure(rg_pump *pump, const rg_pump_settings *settings) {
    return call_pump(pump, (rg_call){.run = configure, .settles = true, .in = settings});
}

static int set_tcp(rg_pump *pump, const rg_call *call) {
    rg_link_socket *link = &pump->links[call->link];
    if (link->tcp.port && link->statistics.peer.remote.connection)
        link->statistics.peer = link->tcp.udp;
    link->tcp.port = call->count;
    return rg_tcp_carrier_listen(pump->loop->tcp, call->link, call->descriptor);
}

int rg_pump_set_tcp(rg_pump *pump, uint32_t link, int descriptor, uint32_t port) {
    return call_pump(
        pump,
        (rg_call){.run = set_tcp, .settles = true, .link = link, .descriptor = descriptor, .count = port});
}

static int send_over_tcp(rg_pump *pump, const rg_call *call) {
    rg_link_socket *link = &pump->links[call->link];
    const rg_address_pair *to = call->out;
    if (!to->remote.connection)
        rg_tcp_fallback_call(&link->tcp, link->descriptor, to, rg_now_ns());
    rg_tcp_carrier_send(pump->loop->tcp, to->remote.connection ? &to->remote : &link->tcp.call, call->in,
                        &(uint16_t){call->count}, 1);
    return 0;
}

int rg_pump_send_over_tcp(rg_pump *pump, uint32_t link, const rg_address_pair *to, const uint8_t *datagram,
                          size_t bytes) {
    rg_address_pair pair = *to;
    return !bytes || bytes > RG_MAX_DATAGRAM_BYTES
               ? EINVAL
               : call_pump(
                     pump,
                     (rg_call){
                         .run = send_over_tcp, .link = link, .in = datagram, .count = bytes, .out = &pair});
}

static int set_listener(rg_pump *pump, const rg_call *call) {
    set_tcp(pump, &(rg_call){.link = call->link, .descriptor = -1});
    int error = rg_link_socket_replace(&pump->links[call->link], call->descriptor);
    const rg_loop *loop = pump->loop;
    for (size_t place = 0; place < loop->count; place++)
        for (size_t index = 0; index < RG_MAX_LINKS; index++) {
            rg_link_socket *link = &loop->pumps[place]->links[index];
            if (link->borrows && link->lender == call->link)
                rg_link_socket_borrow(link, loop->listeners, call->link);
        }
    return error ? error : rg_link_socket_replace_discovery(&pump->links[call->link], call->discovery);
}

int rg_pump_set_listener(rg_pump *pump, uint32_t link, int descriptor, int discovery) {
    return call_pump(pump, (rg_call){.run = set_listener,
                                     .settles = true,
                                     .link = link,
                                     .descriptor = descriptor,
                                     .discovery = discovery});
}

/* A site's links have their callers' numbers, whichever socket those call. */
static void assign(rg_pump *pump, uint32_t link, const rg_path_settings *settings) {
    for (size_t listener = 0; listener < RG_MAX_LINKS; listener++)
        for (size_t caller = 0; caller < RG_MAX_LINKS; caller++)
            if (pump->assigned[listener][caller] == link)
                pump->assigned[listener][caller] = is_site(pump) ? caller : listener;
    if (settings->caller >= 0 && !is_site(pump))
        pump->assigned[settings->listener][settings->caller] = link;
}

static int set_path(rg_pump *pump, const rg_call *call) {
    const rg_path_settings *settings = call->in;
    if (settings->search_count > RG_MAX_SEARCH_ADDRESSES || settings->listener >= RG_MAX_LINKS ||
        settings->caller >= RG_MAX_LINKS ||
        !rg_datapath_set_link(pump->datapath, call->link, &settings->link, rg_now_ns()))
        return EINVAL;
    rg_link_socket *link = &pump->links[call->link];
    link->sends_singly = !settings->batches;
    link->search_count = settings->search_count;
    memcpy(link->search, settings->search, link->search_count * sizeof *link->search);
    assign(pump, call->link, settings);
    return 0;
}

int rg_pump_set_path(rg_pump *pump, uint32_t link, const rg_path_settings *settings) {
    return call_pump(pump, (rg_call){.run = set_path, .settles = true, .link = link, .in = settings});
}

static int set_peer(rg_pump *pump, const rg_call *call) {
    const rg_address_pair *peer = call->in;
    pump->links[call->link].statistics.peer = peer ? *peer : (rg_address_pair){0};
    return 0;
}

void rg_pump_set_peer(rg_pump *pump, uint32_t link, const rg_address_pair *peer) {
    call_pump(pump, (rg_call){.run = set_peer, .settles = true, .link = link, .in = peer});
}

static int add_keys(rg_pump *pump, const rg_call *call) {
    rg_statistics statistics;
    rg_pump_look(pump, &statistics); /* which dates the end of the keys that go */
    if (call->in)
        return valid(rg_datapath_add_keys(pump->datapath, call->in, rg_now_ns()));
    rg_datapath_forget_keys(pump->datapath);
    return 0;
}

int rg_pump_add_keys(rg_pump *pump, const rg_keys *keys) {
    return call_pump(pump, (rg_call){.run = add_keys, .in = keys});
}

static int send_control(rg_pump *pump, const rg_call *call) {
    return valid(rg_datapath_send_control(pump->datapath, call->in, call->count));
}

int rg_pump_send_control(rg_pump *pump, const uint8_t *control, size_t bytes) {
    return call_pump(pump, (rg_call){.run = send_control, .in = control, .count = bytes});
}

int rg_pump_doorbell(const rg_pump *pump) {
    return pump->loop->doorbell;
}

static int take_events(rg_pump *hub, const rg_call *call) {
    rg_loop *loop = hub->loop;
    rg_event *events = call->out;
    size_t taken = 0;
    for (size_t left = loop->count; left && taken < call->count; left--) {
        size_t place = loop->first_heard < loop->count ? loop->first_heard : 0;
        loop->first_heard = place + 1;
        while (loop->has_events[place] && taken < call->count) {
            rg_pump *pump = loop->pumps[place];
            rg_events_take(&pump->events, &events[taken]);
            events[taken++].pump = pump;
            loop->has_events[place] = rg_events_wait(&pump->events);
        }
    }
    if (taken < call->count && loop->ringing)
        loop->ringing = eventfd_read(loop->doorbell, &(eventfd_t){0});
    return taken;
}

size_t rg_pump_take_events(rg_pump *pump, rg_event *events, size_t room) {
    return call_pump(pump, (rg_call){.run = take_events, .out = events, .count = room});
}

static int read_all(rg_pump *pump, const rg_call *call) {
    rg_reading *reading = call->out;
    rg_pump_look(pump, &reading->datapath);
    reading->availability = pump->availability;
    rg_pump_statistics *statistics = &reading->io;
    *statistics = (rg_pump_statistics){
        .heartbeat = pump->loop->turns,
        .port_drops = pump->loop->port.drops,
        .port_overflows = rg_port_overflows(&pump->loop->port),
        .port_errno = pump->loop->port.last_errno,
        .port_closed = pump->loop->port.closed,
        .real_time = pump->loop->rhythm.may_be_real_time || sched_getscheduler(0) != SCHED_OTHER,
        .udp_clients = pump->loop->port.service ? rg_udp_service_clients(pump->loop->port.service) : 0,
        .udp_refused = pump->loop->port.refused,
        .foreign_packets = pump->foreign_packets,
        .unasked_datagrams = pump->loop->unasked_datagrams,
    };
    statistics->proxy = rg_proxying_describe(pump);
    for (size_t link = 0; link < RG_MAX_LINKS; link++)
        statistics->sockets[link] = rg_link_socket_statistics(&pump->links[link]);
    memcpy(statistics->callers, pump->callers, sizeof pump->callers);
    return 0;
}

void rg_pump_read(rg_pump *pump, rg_reading *reading) {
    call_pump(pump, (rg_call){.run = read_all, .settles = true, .out = reading});
}
