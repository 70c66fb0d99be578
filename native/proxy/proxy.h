/* Ends TCP connections at each gateway, and carries their bytes as records. See docs/dev/design.md.
 *
 * A proxy serves one far end, through that end's datapath. Like the datapath, it reads no clock and makes no
 * system call: it asks its host for those (host.h). All of one host's proxies run on one thread.
 */
#pragma once
#include "datapath/datapath.h"

enum {
    RG_MAX_STREAMS = 16384,           /* of all far ends together; each has one descriptor */
    RG_MAX_SITE_STREAMS = 4096,       /* of one of a hub's sites */
    RG_STREAM_FLOOR_BYTES = 8192,     /* that a stream may always have on its way to the reader */
    RG_STREAM_POOL_BYTES = 134217728, /* that one far end's streams may have beyond that, together */
    RG_MAX_HELD_BYTES = 536870912,    /* for the readers of all far ends together */
};

typedef enum {
    RG_PROXY_OFF, /* neither end asks for it */
    RG_PROXY_ON,
    RG_PROXY_UNANSWERED, /* the far end has no proxy, or cannot use it */
    RG_PROXY_BLOCKED,    /* this host did not let the last socket work */
} rg_proxy_state;

typedef struct {
    rg_proxy_state state;
    uint32_t connections; /* now */
    uint64_t opened;      /* so far */
    uint64_t plain;       /* SYNs that this end left to go as packets, while streams were asked for */
    uint64_t resets;      /* of those opened, the ones that ended in an error */
    uint64_t held_bytes;  /* that wait for this side's readers */
} rg_proxy_statistics;

typedef struct rg_host rg_host;
typedef struct rg_proxy rg_proxy;

/* The far end that a proxy serves. */
typedef struct {
    rg_datapath *datapath;
    bool is_site;
    void *context;
    /* Whether it may send this packet. */
    bool (*may_send)(void *context, const uint8_t *packet, size_t bytes);
    /* One of its sockets has news, so rg_proxy_work is due. */
    void (*wake)(void *context);
} rg_far_end;

/* NULL if memory ran out. */
rg_proxy *rg_proxy_new(rg_host *host, const rg_far_end *far_end, uint64_t seed);
/* Resets its connections. */
void rg_proxy_free(rg_proxy *proxy);
/* Whether this end asks for streams. One end's wish is enough. Open connections go on. */
void rg_proxy_wish(rg_proxy *proxy, bool wanted);
/* The far end has said that it stops. */
void rg_proxy_lose_far_end(rg_proxy *proxy, int64_t now_ns);
/* Resets the connections whose far host the far end may no longer speak for. */
void rg_proxy_recheck(rg_proxy *proxy, int64_t now_ns);

/* Each is shown every packet that goes its way, and returns whether it took it. */
bool rg_proxy_from_device(rg_proxy *proxy, uint8_t *packet, size_t bytes, int64_t now_ns);
bool rg_proxy_from_tunnel(rg_proxy *proxy, const uint8_t *packet, size_t bytes, int64_t now_ns);
/* Runs the timers and serves the sockets. Call it before the datapath emits. Returns when it is due again. */
int64_t rg_proxy_work(rg_proxy *proxy, int64_t now_ns);

rg_proxy_statistics rg_proxy_describe(const rg_proxy *proxy, int64_t now_ns);
