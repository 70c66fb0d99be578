/* All that a proxy asks of its host. kernel.c answers with Linux's TCP, and the tests with a model. */
#pragma once
#include <sys/types.h>

#include "proxy/proxy.h"
#include "proxy/segment.h"

typedef struct rg_stream rg_stream;

/* The host sets the first two. Its proxies keep the rest. */
struct rg_host {
    uint32_t mtu, most_streams;
    uint32_t streams, closed_streams;
    uint64_t held_bytes;
};

/* One direction of a connection, as its handshake has left it. */
typedef struct {
    uint32_t next; /* the sequence number of its first byte */
    uint16_t window;
    uint8_t scale;
} rg_tcp_side;

/* A socket that is born connected, in the place of the host beyond the tunnel. */
typedef struct {
    rg_tuple tuple; /* of its packets; the host chooses the source */
    rg_tcp_side own, peer;
    uint16_t mss;
    bool sack, stamps;
    uint32_t stamp;
} rg_socket_plan;

enum { RG_NOT_NOW = -1, RG_FAILED = -2 };

/* Hands a packet to the device. */
void rg_host_deliver(rg_host *host, const uint8_t *packet, size_t bytes);
/* A socket, or RG_FAILED. From now on, the host calls rg_stream_notify whenever it has news. */
int rg_host_open(rg_host *host, rg_socket_plan *plan, rg_stream *stream);
/* The bytes read, or RG_NOT_NOW. 0 says only that no more will come, and not why. */
ssize_t rg_host_read(rg_host *host, int socket, uint8_t *data, size_t bytes);
/* The bytes taken, which may be none, or RG_FAILED. */
ssize_t rg_host_write(rg_host *host, int socket, const uint8_t *data, size_t bytes, bool urgent);
/* Sends a FIN after what was written. */
void rg_host_finish(rg_host *host, int socket);
/* Whether the peer has acknowledged all of that. */
bool rg_host_is_drained(rg_host *host, int socket);
/* Resets the connection, unless it has ended both ways. */
void rg_host_close(rg_host *host, int socket);
