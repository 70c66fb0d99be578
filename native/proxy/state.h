/* A proxy and its streams.
 *
 * A *stream* is one connection. At each gateway it has a *host*, the client or the server on this side of the
 * tunnel, and a socket that stands in for the *far host*. The host's packets are readdressed to the socket,
 * and the socket's to the host, and both go back into the device.
 *
 * Each end sends one last record for a stream, CLOSE or RESET, when its socket is gone. A stream counts
 * against the limits until both have. Its tuples are kept a little longer, for the packets that end a
 * connection.
 */
#pragma once
#include <sys/queue.h>

#include "base/time.h"
#include "proxy/byte_queue.h"
#include "proxy/host.h"
#include "proxy/table.h"
#include "wire/record.h"

#define RG_TICK_NS (250 * MS)
/* In a stream's number: the other end opened it. So each record flips it. */
#define RG_FAR_STREAM 0x80000000u

enum { RG_KNOWN_SERVERS = 256 };

/* opening.c explains the first three. */
typedef enum { RG_CALLING, RG_PROVING, RG_GREETING, RG_CARRYING, RG_CLOSED } rg_phase;

/* The lists that a stream may be in. */
typedef enum {
    RG_ALL,
    RG_READABLE,   /* it has bytes for the far end, and credit to send them */
    RG_NOTIFIED,   /* its socket has news */
    RG_OWING,      /* the far end is due more credit */
    RG_TIMED,      /* it is looked at in each tick */
    RG_UNANSWERED, /* it is early, and its server has not answered */
    RG_ENDED,      /* both ends have closed it; oldest first */
    RG_LISTS
} rg_list_name;

/* From the host to the far end. Offsets count the connection's bytes. */
typedef struct {
    uint32_t first_seq, far_first_seq; /* of byte 0, for the host and for the far host */
    uint64_t sent, credited;
    uint32_t fin_seq, urgent_seq; /* as seen in the host's packets */
    bool has_fin, has_urgent, readable, ended;
    rg_traffic_class traffic_class, next_class, seen_class; /* in use; once the DSCP is taken; of late */
    uint8_t dscp, seen_dscp;
    bool dscp_pending;
} rg_outbound;

/* From the far end to the host. */
typedef struct {
    uint32_t far_first_seq;
    uint32_t next_seq; /* after the last that the host was sent */
    uint64_t received, credited, urgent_end;
    rg_byte_queue held;
    bool ended, finished; /* END has come; it has been passed on */
    rg_marks marks;       /* of the far host's packets */
} rg_inbound;

struct rg_stream {
    rg_proxy *proxy;
    uint32_t number;
    rg_phase phase;
    bool is_early;  /* the client was answered before the server was asked */
    bool is_shared; /* the far end has been told of it */
    bool carried;   /* it reached RG_CARRYING */
    bool failed;    /* its socket has */
    bool far_closed, far_failed;
    int socket;
    int64_t since_ns; /* of its phase; once either side has failed, of its last progress */
    uint32_t repeats; /* of a packet that it makes, in this phase */
    rg_entry by_number, by_host, by_socket; /* the tuples are those of packets from the device */
    TAILQ_ENTRY(rg_stream) places[RG_LISTS];
    rg_syn syn, syn_ack;
    rg_outbound out;
    rg_inbound in;
};

typedef struct {
    TAILQ_HEAD(, rg_stream) streams;
    size_t count;
} rg_list;

/* A server that has lately answered a client. */
typedef struct {
    uint64_t hash;
    int64_t until_ns;
    uint16_t mss;
    rg_marks marks;
} rg_known_server;

struct rg_proxy {
    rg_host *host;
    rg_far_end far_end;
    rg_table table;
    rg_list lists[RG_LISTS];
    rg_proxy_statistics statistics;
    int64_t now_ns, tick_ns, credit_ns; /* the last two are when they are next due */
    uint64_t meetings;                  /* as last acted on */
    uint8_t hello, far_hello;           /* the flags of each end's latest; 0 for none */
    bool wanted;
    uint32_t far_room; /* for early streams, as the far end last said */
    uint32_t next_number;
    uint16_t next_port;
    int64_t proved_ns, blocked_until_ns;
    uint64_t pooled_out, pooled_in; /* what streams have beyond their floors */
    rg_known_server servers[RG_KNOWN_SERVERS];
};

static inline rg_stream *rg_list_first(const rg_proxy *proxy, rg_list_name name) {
    return TAILQ_FIRST(&proxy->lists[name].streams);
}

static inline bool rg_list_has(const rg_stream *stream, rg_list_name name) {
    return stream->places[name].tqe_prev;
}

/* Puts it at the end of the list, unless it is there, or takes it out. */
static inline void rg_list_set(rg_stream *stream, rg_list_name name, bool listed) {
    rg_list *list = &stream->proxy->lists[name];
    if (listed == rg_list_has(stream, name))
        return;
    list->count += listed ? 1 : -1;
    if (listed) {
        TAILQ_INSERT_TAIL(&list->streams, stream, places[name]);
    } else {
        TAILQ_REMOVE(&list->streams, stream, places[name]);
        stream->places[name].tqe_prev = NULL;
    }
}

/* The body may take that stream out of the list. */
#define RG_EACH_STREAM(stream, proxy, name)                                                                  \
    for (rg_stream *stream = rg_list_first(proxy, name), *next_;                                             \
         stream && (next_ = TAILQ_NEXT(stream, places[name]), true); stream = next_)

static inline rg_lanes rg_proxy_lanes(const rg_proxy *proxy) {
    return rg_datapath_lanes(proxy->far_end.datapath, proxy->now_ns);
}

static inline uint32_t rg_proxy_most_streams(const rg_proxy *proxy) {
    return proxy->host->most_streams / (proxy->far_end.is_site ? RG_MAX_STREAMS / RG_MAX_SITE_STREAMS : 1);
}
