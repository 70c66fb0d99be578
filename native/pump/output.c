#include "pump/output.h"

#include "pump/clock.h"

#define REFLUSH_NS (150 * US) /* in which a gigabit card sends most of a queue of small frames */

enum {
    LARGE_BYTES = 16384, /* costs more to write than to wake a thread */
    DELIVERY_PACKETS = 256,
};

struct rg_output_job {
    bool is_burst;
    union {
        struct {
            rg_link_socket *origin;
            rg_link_socket link; /* a copy, since the pump goes on changing its own */
            size_t sent;         /* datagrams, before the first that the kernel refused */
            rg_burst burst;
        };
        struct {
            size_t count, bytes;
            uint32_t lengths[DELIVERY_PACKETS];
            uint8_t packets[RG_MAX_PACKET_BYTES];
        };
    };
};

static void run(void *context, void *memory) {
    rg_output_job *job = memory;
    if (job->is_burst) {
        rg_burst_seal(&job->burst);
        job->sent = rg_link_socket_try(&job->link, &job->burst);
        return;
    }
    rg_pump_port *port = ((rg_output *)context)->port;
    for (size_t i = 0, at = 0; i < job->count; at += job->lengths[i++])
        rg_port_write(port, job->packets + at, job->lengths[i], 0);
    rg_port_flush(port);
}

static void finish(void *context, void *memory) {
    rg_output *output = context;
    rg_output_job *job = memory;
    if (!job->is_burst) {
        output->deliveries--;
        return;
    }
    rg_link_socket_send(job->origin, &job->burst, job->sent, rg_now_ns());
    rg_burst_release(&job->burst);
    output->bursts--;
}

void rg_output_restart(rg_output *output, size_t writers, bool saturated) {
    while (output->writer_count)
        rg_worker_free(output->writers[--output->writer_count]);
    rg_work work = {sizeof(rg_output_job), run, finish, output};
    while (output->writer_count < writers && (output->writers[output->writer_count] = rg_worker_new(work)))
        output->writer_count++;
    output->saturated = saturated;
}

void rg_output_settle(rg_output *output) {
    for (size_t i = 0; i < output->writer_count; i++)
        rg_worker_collect(output->writers[i], true);
}

int64_t rg_output_take_cpu_ns(rg_output *output) {
    int64_t cpu_ns = 0;
    for (size_t i = 0; i < output->writer_count; i++)
        cpu_ns += rg_worker_take_cpu_ns(output->writers[i]);
    return cpu_ns;
}

rg_burst *rg_output_next_burst(rg_output *output) {
    if (!output->writer_count)
        return &output->own_burst;
    rg_worker_collect(output->writers[0], false);
    return &((rg_output_job *)rg_worker_next_job(output->writers[0]))->burst;
}

void rg_output_send(rg_output *output, rg_link_socket *links, int64_t now_ns) {
    rg_output_job *job = output->writer_count ? rg_worker_next_job(output->writers[0]) : NULL;
    rg_burst *burst = job ? &job->burst : &output->own_burst;
    rg_link_socket *link = &links[burst->link];
    if (job && (output->bursts || output->saturated || rg_burst_bytes(burst) >= LARGE_BYTES)) {
        job->is_burst = true;
        job->origin = link;
        job->link = *link;
        output->bursts++;
        rg_worker_submit(output->writers[0]);
        return;
    }
    rg_burst_seal(burst);
    rg_link_socket_send(link, burst, 0, now_ns);
    rg_burst_release(burst);
}

/* NULL if the pump writes this packet itself. The other ports share their state with the reading of them. */
static rg_worker *port_writer(rg_output *output, size_t bytes) {
    if (!output->writer_count || (output->port->kind != RG_PORT_DEVICE && !output->port->wire))
        return NULL;
    rg_worker *writer = output->writers[output->writer_count - 1];
    if (!output->delivery)
        rg_worker_collect(writer, false);
    return output->deliveries || output->saturated || bytes >= LARGE_BYTES ? writer : NULL;
}

bool rg_output_write(rg_output *output, const uint8_t *packet, size_t bytes, int64_t now_ns) {
    rg_output_job *job = output->delivery;
    if (job && (job->count == DELIVERY_PACKETS || job->bytes + bytes > sizeof job->packets))
        rg_output_flush(output);
    rg_worker *writer = port_writer(output, bytes);
    if (!writer)
        return rg_port_write(output->port, packet, bytes, now_ns);
    if (!output->delivery) {
        job = output->delivery = rg_worker_next_job(writer);
        job->is_burst = false;
        job->count = job->bytes = 0;
        output->deliveries++;
    }
    memcpy(job->packets + job->bytes, packet, bytes);
    job->bytes += job->lengths[job->count++] = bytes;
    return true;
}

void rg_output_flush(rg_output *output) {
    if (!output->delivery && output->deliveries)
        rg_worker_collect(output->writers[output->writer_count - 1], false);
    if (output->delivery)
        rg_worker_submit(output->writers[output->writer_count - 1]);
    else if (!output->deliveries)
        rg_port_flush(output->port);
    output->delivery = NULL;
}

/* A writer may yet find the card full. */
int64_t rg_output_deadline(const rg_output *output, int64_t now_ns) {
    return output->port->wire && (output->deliveries || rg_port_is_behind(output->port)) ? now_ns + REFLUSH_NS
                                                                                         : NEVER;
}
