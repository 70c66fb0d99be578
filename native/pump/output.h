/* All that the pump writes: bursts to the links' sockets, and packets to the port.
 *
 * That is half of its work and needs nothing of the datapath, so other threads can do it. One *writer* seals
 * and sends bursts and writes to a device; two take one of these each. What is small is written by the pump
 * itself unless something waits before it, so that sparse traffic waits for no other thread and nothing is
 * reordered. Only the pump's thread calls these functions.
 */
#pragma once
#include "pump/link_socket.h"
#include "pump/port.h"
#include "pump/worker.h"

enum { RG_MAX_WRITERS = RG_MAX_THREADS - 1 };

typedef struct rg_output_job rg_output_job;

typedef struct {
    rg_pump_port *port;
    rg_worker *writers[RG_MAX_WRITERS]; /* the first has the links, and the last the port */
    size_t writer_count;
    bool saturated;            /* small things go to the writers too */
    size_t bursts, deliveries; /* jobs that are not finished */
    rg_output_job *delivery;   /* the one being filled */
    rg_burst own_burst;
} rg_output;

/* Ends the writers and starts new ones, as many as it can, with the caller's priority. */
void rg_output_restart(rg_output *output, size_t writers, bool saturated);
/* Waits until all is written. Until the next write, the sockets and the port are the pump's alone. */
void rg_output_settle(rg_output *output);
/* The writers' processor time since the last call. */
int64_t rg_output_take_cpu_ns(rg_output *output);

/* Where to draft the next burst. */
rg_burst *rg_output_next_burst(rg_output *output);
/* Seals that draft, sends it on its link of `links`, and releases it. */
void rg_output_send(rg_output *output, rg_link_socket *links, int64_t now_ns);

/* As rg_port_write and rg_port_flush. Flush before the next burst. */
bool rg_output_write(rg_output *output, const uint8_t *packet, size_t bytes, int64_t now_ns);
void rg_output_flush(rg_output *output);
/* When to flush again, even with nothing to write. */
int64_t rg_output_deadline(const rg_output *output, int64_t now_ns);
