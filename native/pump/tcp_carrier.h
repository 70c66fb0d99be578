/* The TCP connections that carry links' datagrams where UDP does not pass. Each datagram follows its length,
 * in two bytes. What a connection cannot take at once is lost, as it would be in a full buffer.
 *
 * An address names its connection, so the rest of the pump treats both kinds of peer alike. A connection is a
 * *stranger* until an authentic datagram comes over it. Strangers are few and short-lived.
 */
#pragma once
#include "pump/arrivals.h"

enum { RG_MAX_TCP_CONNECTIONS = 8192, RG_MAX_TCP_STRANGERS = 128 };

typedef struct rg_tcp_carrier rg_tcp_carrier;
typedef void rg_tcp_reader(void *context, uint32_t listener, const rg_arrival *arrival);

/* NULL, with errno set, if it cannot be made. */
rg_tcp_carrier *rg_tcp_carrier_new(void);
void rg_tcp_carrier_free(rg_tcp_carrier *carrier);
/* Readable while rg_tcp_carrier_serve has work. */
int rg_tcp_carrier_descriptor(const rg_tcp_carrier *carrier);
/* Accepts, reads, and ends what has been silent for too long. */
void rg_tcp_carrier_serve(rg_tcp_carrier *carrier, rg_tcp_reader *reader, void *context, int64_t now_ns);

/* Ends the listener's connections, and accepts on a duplicate of `descriptor` unless that is -1. Returns 0 or
 * an errno. */
int rg_tcp_carrier_listen(rg_tcp_carrier *carrier, uint32_t listener, int descriptor);
/* Starts a connection that leaves as the datagrams of `udp_socket` do, and names it in `to` if it
 * can. */
void rg_tcp_carrier_call(rg_tcp_carrier *carrier, uint32_t listener, int udp_socket, rg_address *to,
                         int64_t now_ns);

typedef enum { RG_TCP_CLOSED, RG_TCP_CONNECTING, RG_TCP_OPEN } rg_tcp_state;

/* These do nothing for an address that names no connection, or one that has ended. */
rg_tcp_state rg_tcp_carrier_state(const rg_tcp_carrier *carrier, const rg_address *address);
void rg_tcp_carrier_send(rg_tcp_carrier *carrier, const rg_address *to, const uint8_t *bytes,
                         const uint16_t *lengths, size_t count);
void rg_tcp_carrier_trust(rg_tcp_carrier *carrier, const rg_address *source, int64_t now_ns);
void rg_tcp_carrier_hang_up(rg_tcp_carrier *carrier, const rg_address *address);
