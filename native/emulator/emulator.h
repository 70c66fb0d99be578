/* Emulated links in real time: a thread that carries frames between descriptors, through wires.
 *
 * Its clock is CLOCK_MONOTONIC. Descriptors and wires stay the caller's, and must outlive the relay.
 */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "emulator/wire.h"

enum { RG_RELAY_MAX_LINKS = 8 };

typedef enum {
    RG_PORT_TAP,       /* a TAP device without packet information */
    RG_PORT_CONNECTED, /* a UDP socket that has its peer */
    RG_PORT_LISTENING, /* a UDP socket that sends to whoever it last heard */
} rg_port_kind;

typedef struct {
    rg_port_kind kind;
    int fd;        /* non-blocking */
    rg_wire *wire; /* carries what is read here to the link's other port */
} rg_port;

/* Traffic that uses the wires but has no port. `serve` returns when it is to be called again at the latest.
 */
typedef struct {
    int64_t (*serve)(void *context, int64_t now_ns);
    void *context;
} rg_relay_guest;

typedef struct rg_relay rg_relay;

/* Ports 2i and 2i + 1 are the ends of link i. `guest` may be NULL. NULL, with errno set, if it cannot start.
 */
rg_relay *rg_relay_start(const rg_port *ports, size_t links, const rg_relay_guest *guest);
/* Ends the thread and frees the relay. */
void rg_relay_stop(rg_relay *relay);

/* Between these two calls another thread may use the wires, at the time that the first returns. */
int64_t rg_relay_pause(rg_relay *relay);
void rg_relay_resume(rg_relay *relay);
