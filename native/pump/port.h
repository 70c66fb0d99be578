/* Where packets come from and go to: one way of reading and writing for every rg_pump_port_kind. */
#pragma once
#include "pump/frame_reader.h"
#include "pump/frame_writer.h"
#include "pump/super_packet.h"
#include "pump/udp_service.h"

/* The two share nothing, and may be on different threads. */
typedef struct {
    rg_frame_reader reader;
    rg_frame_writer writer;
} rg_wire_port;

typedef struct {
    rg_pump_port_kind kind;
    int descriptor; /* to poll; -1 until the port is opened */
    rg_udp_service *service;
    rg_wire_port *wire;
    bool closed;            /* there will be nothing more to read */
    _Atomic int last_errno; /* reading and writing may be on different threads */
    uint64_t drops, refused, former_overflows;
    bool is_tun;
    bool takes_super_packets; /* a TUN, until its kernel refuses one */
    bool writes_singly;       /* by the caller's wish */
    rg_super_packet joined;
} rg_pump_port;

/* Replaces what the port had; its counters go on. Returns 0 or an errno. */
int rg_port_open(rg_pump_port *port, rg_pump_port_kind kind, int descriptor, uint64_t seed);
void rg_port_close(rg_pump_port *port);
/* The length of the next packet; 0 if this read yielded none; -1 if no other will, for now. `*packet` holds
 * one byte more than RG_MAX_PACKET_BYTES, so that a longer one shows. A port that has the packet in its own
 * memory points `*packet` there, until the next read. */
ssize_t rg_port_read(rg_pump_port *port, uint8_t **packet, int64_t now_ns);
/* Whether it holds packets that no poll would show. Read on until it does not. */
static inline bool rg_port_holds_more(const rg_pump_port *port) {
    return port->service && rg_udp_service_holds_more(port->service);
}
/* A second descriptor to poll for reading, or -1. */
int rg_port_control_descriptor(const rg_pump_port *port);
/* Call it when a poll shows an error. A wire has one each time that it goes down. */
void rg_port_clear_errors(rg_pump_port *port);
uint64_t rg_port_overflows(rg_pump_port *port);
/* False if the packet must be written again when the descriptor has room. Otherwise it is gone. */
bool rg_port_write(rg_pump_port *port, const uint8_t *packet, size_t bytes, int64_t now_ns);
/* Writes what rg_port_write has held back. Call it when no more packets are at hand. */
void rg_port_flush(rg_pump_port *port);
/* Whether a wire's card is full. Then write no more, and flush again soon: no descriptor shows its room. */
static inline bool rg_port_is_behind(const rg_pump_port *port) {
    return port->wire && atomic_load_explicit(&port->wire->writer.behind, memory_order_relaxed);
}
