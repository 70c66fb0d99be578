/* All that a pump holds. Only the loop's thread touches this, apart from the fields of a call.
 *
 * Other threads do not lock the datapath: they leave a call, which the pump runs between two turns. So a
 * caller that loses its processor cannot hold up traffic, and a busy pump cannot starve a caller.
 */
#pragma once
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>

#include "pump/arrivals.h"
#include "pump/directory.h"
#include "pump/events.h"
#include "pump/networks.h"
#include "pump/output.h"
#include "pump/rhythm.h"

typedef struct rg_call rg_call;
struct rg_call {
    int (*run)(rg_pump *pump, const rg_call *call);
    rg_pump *pump;
    uint32_t link;
    rg_pump_port_kind kind;
    int descriptor, discovery;
    bool settles; /* it touches the sockets or the port, so the writers must finish first */
    const void *in;
    void *out;
    size_t count;
    int result;
};

typedef struct rg_loop rg_loop;

/* What there is for each far end. */
struct rg_pump {
    rg_loop *loop;
    size_t place; /* in the loop's arrays */
    rg_datapath *datapath;
    rg_mac1 *mac1;
    rg_proxy *proxy; /* once either end has asked for it */
    rg_link_socket links[RG_MAX_LINKS];
    uint8_t assigned[RG_MAX_LINKS][RG_MAX_LINKS]; /* a link, by listener and caller */
    rg_caller callers[RG_MAX_LINKS];
    uint64_t foreign_packets;

    rg_pump_settings settings;
    rg_availability availability;
    rg_events events;
};

/* The thread, and what its pumps share. */
struct rg_loop {
    pthread_t thread;
    pthread_mutex_t one_caller;
    rg_call *_Atomic call;
    int call_bell; /* an eventfd: a call waits */
    sem_t call_done;
    int doorbell; /* an eventfd: an event waits */
    bool ringing;

    rg_pump_port port;
    rg_link_socket *listeners; /* the first pump's links */
    rg_tcp_carrier *tcp;
    rg_rhythm rhythm;
    uint64_t seed, turns;
    bool stopping;
    bool port_full;     /* it refused a packet, and has not had room since */
    int64_t drained_ns; /* every datagram that arrived before this has been read */
    int64_t review_ns;  /* when next to weigh the thread's load */

    rg_host *proxy_host;
    uint64_t unasked_datagrams;
    rg_networks networks;
    size_t count;
    rg_pump *pumps[RG_MAX_PUMPS]; /* the one that has the sockets, and then its sites */
    int64_t due_ns[RG_MAX_PUMPS]; /* of each one's next turn; apart, so that idle sites cost a turn little */
    bool has_events[RG_MAX_PUMPS];
    size_t first_heard; /* the place whose events are taken first */

    uint8_t super_packet[RG_MAX_PACKET_BYTES + 1];
    rg_output output;
    rg_arrivals arrivals;
    rg_directory directory;
};

/* Has the pump take part in this turn. */
static inline void rg_pump_wake(const rg_pump *pump) {
    pump->loop->due_ns[pump->place] = 0;
}

/* Brings the pump's availability up to date, and leaves the datapath's counters in `statistics`. */
void rg_pump_look(rg_pump *pump, rg_statistics *statistics);
/* Starts as many writers as the settings and the load call for. */
void rg_loop_staff(rg_loop *loop);
/* The thread: takes turns until `stopping`. */
void *rg_loop_run(void *loop);
