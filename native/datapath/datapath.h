/* One end of the tunnel, without I/O.
 *
 * It is given packets, datagrams and the time, and hands back datagrams, packets and its next deadline. It
 * makes no system call and reads no clock, so the pump, the simulator and the fuzzers all drive this code.
 * Times are nanoseconds on one monotonic clock, above zero. One thread at a time may use a datapath.
 * Buffers stay the caller's unless a function says otherwise.
 */
#pragma once
#include "crypto/keys.h"
#include "crypto/mac1.h"
#include "datapath/burst.h"
#include "wire/settings.h"
#include "wire/statistics.h"

typedef enum {
    RG_REFUSED,   /* counted and dropped */
    RG_AUTHENTIC, /* taken */
    RG_NEWEST,    /* taken, and the latest of its link: its source is the peer's address now */
} rg_verdict;

typedef struct rg_datapath rg_datapath;

/* `seed` keys the flow hash. NULL if a setting is out of range or memory ran out. Links start closed. */
rg_datapath *rg_datapath_new(const rg_settings *settings, uint64_t seed, int64_t now_ns);
void rg_datapath_free(rg_datapath *datapath);

/* These lose no packet. False if a value is out of range, or a change of framing or of one-way is asked. */
bool rg_datapath_configure(rg_datapath *datapath, const rg_settings *settings);
/* A link that is closed and opened again is measured afresh; its counters go on. */
bool rg_datapath_set_link(rg_datapath *datapath, uint32_t link, const rg_link_settings *settings,
                          int64_t now_ns);
/* Keeps a copy. Replaced keys, and the 14 newest unconfirmed ones, are wiped after 10 s. */
bool rg_datapath_add_keys(rg_datapath *datapath, const rg_keys *keys, int64_t now_ns);
/* Wipes every key. If the same peer makes new ones, what was in flight is repaired as after a fade. */
void rg_datapath_forget_keys(rg_datapath *datapath);

/* Where to put the next packet, to spare a copy: room for RG_MAX_PACKET_BYTES and one more, until a packet
 * that begins there is offered. NULL if memory ran out. */
uint8_t *rg_datapath_offer_space(rg_datapath *datapath);
/* Queues a packet for the far end. */
void rg_datapath_offer(rg_datapath *datapath, const uint8_t *packet, size_t bytes, int64_t now_ns);
/* Whether a stream may offer another record. Always true for the other framings. */
bool rg_datapath_has_room(const rg_datapath *datapath);

/* For those who offer records (wire/record.h). */
typedef struct {
    bool reliable;   /* in this mode, every record arrives */
    int64_t dark_ns; /* for how long no link has been lit */
    double capacity; /* bytes a nanosecond */
    int64_t quickest_rtt_ns, slowest_rtt_ns;
    uint64_t waiting_bytes; /* the memory of the records that wait for a block */
} rg_lanes;

rg_lanes rg_datapath_lanes(const rg_datapath *datapath, int64_t now_ns);
/* How many runs of the far end it has met. Each meeting drops the records that were on their way. */
uint64_t rg_datapath_meetings(const rg_datapath *datapath);
/* What waits in the queue that a record with this header would join. */
size_t rg_datapath_waiting_bytes(rg_datapath *datapath, const uint8_t *header);
rg_traffic_class rg_datapath_class_of(const rg_datapath *datapath, const uint8_t *packet, size_t bytes);

/* Whether rg_datapath_receive would take it. Nothing is changed or counted. */
bool rg_datapath_would_take(rg_datapath *datapath, const uint8_t *datagram, size_t bytes);
/* Takes a datagram that reached `link` at `arrival_ns`, by the kernel's stamp. Decrypts it in place. */
rg_verdict rg_datapath_receive(rg_datapath *datapath, uint32_t link, uint8_t *datagram, size_t bytes,
                               int64_t arrival_ns, int64_t now_ns);

/* The next packet from the far end, or NULL. It is valid until the next call on this datapath, and is
 * returned again until it is consumed: a reader that stalls closes the far end's window. */
const uint8_t *rg_datapath_peek(rg_datapath *datapath, size_t *bytes, int64_t now_ns);
void rg_datapath_consume(rg_datapath *datapath);

/* Runs the timers and fills `burst` with what should leave now; false if nothing should. Call it, and then
 * peek, after any other call and at the deadline. Every datagram that arrived before `drained_ns` must have
 * been received: the far end declares lost what is overdue by that time. */
bool rg_datapath_emit(rg_datapath *datapath, rg_burst *burst, int64_t drained_ns, int64_t now_ns);
/* The same in three steps, so that another thread can do the sealing. A draft is plain text until it is
 * sealed, and keeps its key alive until the datapath's thread releases it. One thread at a time may seal. */
bool rg_datapath_draft(rg_datapath *datapath, rg_burst *burst, int64_t drained_ns, int64_t now_ns);
void rg_burst_seal(rg_burst *burst);
void rg_burst_release(rg_burst *burst);
size_t rg_burst_bytes(const rg_burst *burst);
/* When to emit again, as of the last emit: its `now_ns` if that returned true. */
int64_t rg_datapath_deadline(const rg_datapath *datapath);
/* For how long a link that was filled stays busy. A caller that is away for longer leaves it idle. */
int64_t rg_datapath_slack_ns(const rg_datapath *datapath);

/* A control message is a small sealed message between the two control planes. It is sent once, on the best
 * link, and may be lost; a newer one replaces one that is still waiting, at either end. */
bool rg_datapath_send_control(rg_datapath *datapath, const uint8_t *control, size_t bytes);
/* Moves the far end's latest control message to `control`, which holds RG_MAX_CONTROL_BYTES. Returns its
 * length, or 0. */
size_t rg_datapath_take_control(rg_datapath *datapath, uint8_t *control);

void rg_datapath_statistics(const rg_datapath *datapath, rg_statistics *statistics, int64_t now_ns);
