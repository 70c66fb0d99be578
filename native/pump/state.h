/* All that a pump holds. Only its thread touches this, apart from the fields of a call. Callers
 * also read the atomic ones, so as not to wake the pump to learn that nothing waits.
 *
 * Other threads do not lock the datapath: they leave a call, which the pump runs between two turns. So a
 * caller that loses its processor cannot hold up traffic, and a busy pump cannot starve a caller.
 */
#pragma once
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>

#include "pump/arrivals.h"
#include "pump/output.h"
#include "pump/rhythm.h"

enum { RG_WAITING_HANDSHAKES = 64 };

typedef struct rg_call rg_call;
struct rg_call {
    int (*run)(rg_pump *pump, const rg_call *call);
    uint32_t link, listener, caller;
    rg_pump_port_kind kind;
    int descriptor;
    bool allowed;
    const void *in;
    void *out;
    size_t count;
    int result;
};

struct rg_pump {
    pthread_t thread;
    pthread_mutex_t one_caller;
    rg_call *_Atomic call;
    int call_bell; /* an eventfd: a call waits */
    sem_t call_done;

    rg_datapath *datapath;
    rg_mac1 *mac1;
    rg_pump_port port;
    rg_link_socket links[RG_MAX_LINKS];
    uint8_t assigned[RG_MAX_LINKS][RG_MAX_LINKS]; /* a link, by listener and caller */
    rg_caller callers[RG_MAX_LINKS];
    rg_rhythm rhythm;
    uint64_t seed, turns;
    uint32_t threads; /* as asked for */
    bool stopping;
    bool port_full;     /* it refused a packet, and has not had room since */
    int64_t drained_ns; /* every datagram that arrived before this has been read */
    int64_t review_ns;  /* when next to ask the datapath which links are dark */

    int doorbell; /* an eventfd: a handshake, a control message or a change waits */
    bool ringing;
    uint32_t lit;         /* a bit for each link that was up at the last look; none while all are dark */
    uint64_t key_changes; /* likewise */
    atomic_bool changed;  /* one of those, since it was last taken */
    size_t first_handshake;
    atomic_size_t handshake_count, control_bytes;
    rg_handshake handshakes[RG_WAITING_HANDSHAKES];
    uint8_t control[RG_MAX_CONTROL_BYTES];

    uint8_t packet[RG_MAX_PACKET_BYTES + 1];
    rg_output output;
    rg_arrivals arrivals;
};

/* Starts as many writers as `threads` and the load call for. */
void rg_pump_staff(rg_pump *pump);
/* The thread: takes turns until `stopping`. */
void *rg_pump_run(void *pump);
