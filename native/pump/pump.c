/* A pump's start and end, and the calls that other threads make on it. turn.c has its loop. */
#include <errno.h>
#include <malloc.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "pump/clock.h"
#include "pump/intake.h"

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
    if (pump->doorbell >= 0)
        close(pump->doorbell);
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
    for (size_t link = 0; link < RG_MAX_LINKS; link++) {
        pump->links[link] = (rg_link_socket){.descriptor = -1, .discovery = -1, .batch = RG_MAX_ARRIVALS};
        memset(pump->assigned[link], link, RG_MAX_LINKS);
    }
    int error = (pump->doorbell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0      ? errno
                : !(pump->datapath = rg_datapath_new(settings, seed, rg_now_ns())) ? EINVAL
                : !(pump->mac1 = rg_mac1_new())                                    ? ENOMEM
                                                                                   : 0;
    if (!error)
        return pump;
    release_pump(pump);
    errno = error;
    return NULL;
}

static int start(rg_loop *loop, const rg_settings *settings) {
    if (!(loop->pumps[0] = new_pump(loop, settings, loop->seed)))
        return errno;
    loop->count = 1;
    loop->networks.sole = loop->pumps[0];
    loop->listeners = loop->pumps[0]->links;
    loop->drained_ns = rg_now_ns();
    if ((loop->call_bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0)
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
    if (loop->call_bell >= 0)
        close(loop->call_bell);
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
    loop->call_bell = loop->port.descriptor = -1;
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
    rg_networks_forget(&loop->networks, site);
    rg_directory_forget(&loop->directory, site);
    rg_pump *last = loop->pumps[--loop->count];
    loop->pumps[last->place = site->place] = last;
    rg_pump_wake(last);
    return 0;
}

static int stop(rg_pump *pump, const rg_call *call) {
    (void)call;
    pump->loop->stopping = true;
    return 0;
}

void rg_pump_free(rg_pump *pump) {
    if (pump->links != pump->loop->listeners) {
        call_pump(pump, (rg_call){.run = leave});
        release_pump(pump);
        return;
    }
    call_pump(pump, (rg_call){.run = stop});
    pthread_join(pump->loop->thread, NULL);
    release_loop(pump->loop);
}

static int set_networks(rg_pump *hub, const rg_call *call) {
    return rg_networks_replace(&hub->loop->networks, call->in, call->count);
}

int rg_pump_set_networks(rg_pump *hub, const rg_network *sorted, size_t count) {
    return call_pump(hub, (rg_call){.run = set_networks, .in = sorted, .count = count});
}

static int set_hushed(rg_pump *pump, const rg_call *call) {
    pump->hushed = !call->allowed;
    return 0;
}

void rg_pump_set_hushed(rg_pump *pump, bool hushed) {
    call_pump(pump, (rg_call){.run = set_hushed, .allowed = !hushed});
}

int rg_pump_doorbell(const rg_pump *pump) {
    return pump->doorbell;
}

static int set_threads(rg_pump *pump, const rg_call *call) {
    pump->loop->threads = call->count;
    rg_loop_staff(pump->loop);
    return 0;
}

void rg_pump_set_threads(rg_pump *pump, uint32_t threads) {
    call_pump(pump, (rg_call){.run = set_threads, .count = threads});
}

static int attach(rg_pump *pump, const rg_call *call) {
    pump->loop->port_full = false;
    return rg_port_open(&pump->loop->port, call->kind, call->descriptor,
                        pump->loop->seed + pump->loop->turns);
}

int rg_pump_attach(rg_pump *pump, rg_pump_port_kind kind, int descriptor) {
    return call_pump(pump, (rg_call){.run = attach, .kind = kind, .descriptor = descriptor});
}

static int set_socket(rg_pump *pump, const rg_call *call) {
    int error = rg_link_socket_replace(&pump->links[call->link], call->descriptor);
    const rg_loop *loop = pump->loop;
    for (size_t place = 0; place < loop->count; place++)
        for (size_t index = 0; index < RG_MAX_LINKS; index++) {
            rg_link_socket *link = &loop->pumps[place]->links[index];
            if (link->borrows && link->lender == call->link)
                rg_link_socket_borrow(link, loop->listeners, call->link);
        }
    return error;
}

int rg_pump_set_socket(rg_pump *pump, uint32_t link, int descriptor) {
    return call_pump(pump, (rg_call){.run = set_socket, .link = link, .descriptor = descriptor});
}

static int set_discovery_socket(rg_pump *pump, const rg_call *call) {
    return rg_link_socket_replace_discovery(&pump->links[call->link], call->descriptor);
}

int rg_pump_set_discovery_socket(rg_pump *pump, uint32_t link, int descriptor) {
    return call_pump(pump, (rg_call){.run = set_discovery_socket, .link = link, .descriptor = descriptor});
}

static int assign(rg_pump *pump, const rg_call *call) {
    pump->assigned[call->listener][call->caller] = call->link;
    return 0;
}

void rg_pump_assign(rg_pump *pump, uint32_t listener, uint32_t caller, uint32_t link) {
    call_pump(pump, (rg_call){.run = assign, .listener = listener, .caller = caller, .link = link});
}

static int set_batching(rg_pump *pump, const rg_call *call) {
    pump->links[call->link].sends_singly = !call->allowed;
    return 0;
}

void rg_pump_set_batching(rg_pump *pump, uint32_t link, bool allowed) {
    call_pump(pump, (rg_call){.run = set_batching, .link = link, .allowed = allowed});
}

static int set_joining(rg_pump *pump, const rg_call *call) {
    pump->loop->port.writes_singly = !call->allowed;
    return 0;
}

void rg_pump_set_joining(rg_pump *pump, bool allowed) {
    call_pump(pump, (rg_call){.run = set_joining, .allowed = allowed});
}

static int set_peer(rg_pump *pump, const rg_call *call) {
    const rg_address_pair *peer = call->in;
    pump->links[call->link].statistics.peer = peer ? *peer : (rg_address_pair){0};
    return 0;
}

void rg_pump_set_peer(rg_pump *pump, uint32_t link, const rg_address_pair *peer) {
    call_pump(pump, (rg_call){.run = set_peer, .link = link, .in = peer});
}

static int set_search(rg_pump *pump, const rg_call *call) {
    if (call->count > RG_MAX_SEARCH_ADDRESSES)
        return EINVAL;
    rg_link_socket *link = &pump->links[call->link];
    const rg_address_pair *addresses = call->in;
    for (link->search_count = 0; link->search_count < call->count; link->search_count++)
        link->search[link->search_count] = addresses[link->search_count];
    return 0;
}

int rg_pump_set_search(rg_pump *pump, uint32_t link, const rg_address_pair *addresses, size_t count) {
    return call_pump(pump, (rg_call){.run = set_search, .link = link, .in = addresses, .count = count});
}

static int configure(rg_pump *pump, const rg_call *call) {
    return valid(rg_datapath_configure(pump->datapath, call->in));
}

int rg_pump_configure(rg_pump *pump, const rg_settings *settings) {
    return call_pump(pump, (rg_call){.run = configure, .in = settings});
}

static int set_link(rg_pump *pump, const rg_call *call) {
    return valid(rg_datapath_set_link(pump->datapath, call->link, call->in, rg_now_ns()));
}

int rg_pump_set_link(rg_pump *pump, uint32_t link, const rg_link_settings *settings) {
    return call_pump(pump, (rg_call){.run = set_link, .link = link, .in = settings});
}

static int add_keys(rg_pump *pump, const rg_call *call) {
    return valid(rg_datapath_add_keys(pump->datapath, call->in, rg_now_ns()));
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

static int take_control(rg_pump *pump, const rg_call *call) {
    size_t bytes = pump->control_bytes;
    memcpy(call->out, pump->control, bytes);
    pump->control_bytes = 0;
    return bytes;
}

size_t rg_pump_take_control(rg_pump *pump, uint8_t *control) {
    return pump->control_bytes ? call_pump(pump, (rg_call){.run = take_control, .out = control}) : 0;
}

static int set_mac1_keys(rg_pump *pump, const rg_call *call) {
    return valid(rg_mac1_set_keys(pump->mac1, call->in, call->count));
}

int rg_pump_set_mac1_keys(rg_pump *pump, const uint8_t *keys, size_t count) {
    return call_pump(pump, (rg_call){.run = set_mac1_keys, .in = keys, .count = count});
}

static int take_handshake(rg_pump *pump, const rg_call *call) {
    if (!pump->handshake_count)
        return false;
    *(rg_handshake *)call->out = pump->handshakes[pump->first_handshake];
    pump->first_handshake = (pump->first_handshake + 1) % RG_WAITING_HANDSHAKES;
    if (!--pump->handshake_count)
        pump->first_handshake = 0; /* the others' memory need never be touched */
    return true;
}

bool rg_pump_take_handshake(rg_pump *pump, rg_handshake *handshake) {
    return pump->handshake_count && call_pump(pump, (rg_call){.run = take_handshake, .out = handshake});
}

static int take_change(rg_pump *pump, const rg_call *call) {
    (void)call;
    bool changed = pump->changed;
    pump->changed = false;
    return changed;
}

bool rg_pump_take_change(rg_pump *pump) {
    return pump->changed && call_pump(pump, (rg_call){.run = take_change});
}

static int datapath_statistics(rg_pump *pump, const rg_call *call) {
    rg_datapath_statistics(pump->datapath, call->out, rg_now_ns());
    return 0;
}

void rg_pump_datapath_statistics(rg_pump *pump, rg_statistics *statistics) {
    call_pump(pump, (rg_call){.run = datapath_statistics, .out = statistics});
}

static int io_statistics(rg_pump *pump, const rg_call *call) {
    rg_pump_statistics *statistics = call->out;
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
    for (size_t link = 0; link < RG_MAX_LINKS; link++)
        statistics->sockets[link] = rg_link_socket_statistics(&pump->links[link]);
    memcpy(statistics->callers, pump->callers, sizeof pump->callers);
    return 0;
}

void rg_pump_io_statistics(rg_pump *pump, rg_pump_statistics *statistics) {
    call_pump(pump, (rg_call){.run = io_statistics, .out = statistics});
}
