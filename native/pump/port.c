#include "pump/port.h"

#include <errno.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "pump/sockets.h"

static bool is_tun(int descriptor) {
    struct ifreq device;
    return ioctl(descriptor, TUNGETIFF, &device) == 0 && device.ifr_flags & IFF_TUN;
}

/* NULL, with errno set, if it cannot be. */
static rg_wire_port *open_wire(int descriptor) {
    rg_wire_port *wire = malloc(sizeof *wire);
    if (!wire)
        return NULL;
    if (rg_frame_writer_open(&wire->writer, descriptor) &&
        rg_frame_reader_open(&wire->reader, wire->writer.interface))
        return wire;
    rg_frame_writer_close(&wire->writer);
    free(wire);
    return NULL;
}

static void close_wire(rg_wire_port *wire) {
    rg_frame_reader_close(&wire->reader);
    rg_frame_writer_close(&wire->writer);
    free(wire);
}

int rg_port_open(rg_pump_port *port, rg_pump_port_kind kind, int descriptor, uint64_t seed) {
    rg_udp_service *service = NULL;
    rg_wire_port *wire = NULL;
    switch (kind) {
    case RG_PORT_WIRE:
        wire = open_wire(descriptor);
        descriptor = wire ? wire->reader.rings[RG_DATA_RING].descriptor : -1;
        break;
    case RG_PORT_DEVICE:
    case RG_PORT_RECORDS:
        descriptor = rg_descriptor_adopt(descriptor);
        break;
    case RG_PORT_UDP_LISTEN:
    case RG_PORT_UDP_FORWARD:
        service = rg_udp_service_new(kind == RG_PORT_UDP_LISTEN, descriptor, seed);
        descriptor = service ? rg_udp_service_descriptor(service) : -1;
        break;
    default:
        return EINVAL;
    }
    if (descriptor < 0)
        return errno;
    rg_port_close(port);
    port->kind = kind;
    port->descriptor = descriptor;
    port->service = service;
    port->wire = wire;
    port->closed = false;
    port->takes_super_packets = port->is_tun = kind == RG_PORT_DEVICE && is_tun(descriptor);
    return 0;
}

void rg_port_close(rg_pump_port *port) {
    port->former_overflows = rg_port_overflows(port);
    if (port->service)
        rg_udp_service_free(port->service);
    else if (port->wire)
        close_wire(port->wire);
    else if (port->descriptor >= 0)
        close(port->descriptor);
    port->service = NULL;
    port->wire = NULL;
    port->descriptor = -1;
}

int rg_port_control_descriptor(const rg_pump_port *port) {
    return port->wire ? port->wire->reader.rings[RG_CONTROL_RING].descriptor : -1;
}

void rg_port_clear_errors(rg_pump_port *port) {
    for (unsigned ring = 0; port->wire && ring < RG_FRAME_RINGS; ring++)
        rg_socket_get(port->wire->reader.rings[ring].descriptor, SOL_SOCKET, SO_ERROR);
}

uint64_t rg_port_overflows(rg_pump_port *port) {
    return port->former_overflows + (port->wire ? rg_frame_reader_overflows(&port->wire->reader) : 0);
}

ssize_t rg_port_read(rg_pump_port *port, uint8_t **packet, int64_t now_ns) {
    if (port->wire)
        return rg_frame_reader_read(&port->wire->reader, packet);
    /* Not read(): making it a cancellation point costs a small packet two atomic operations. */
    ssize_t bytes = port->service ? rg_udp_service_read(port->service, *packet, now_ns)
                                  : syscall(SYS_read, port->descriptor, *packet, RG_MAX_PACKET_BYTES + 1L);
    if (bytes > 0)
        return bytes;
    if (bytes == 0 || errno == EBADFD) { /* how a TUN says that it was deleted */
        port->closed = true;
        return -1;
    }
    if (errno == EAGAIN)
        return -1;
    port->refused += errno == EUSERS;
    port->last_errno = errno;
    return 0;
}

static void count_drops(rg_pump_port *port, size_t packets) {
    if (packets) {
        port->last_errno = errno;
        port->drops += packets;
    }
}

static void count_failure(rg_pump_port *port, ssize_t written) {
    count_drops(port, written < 0);
}

void rg_port_flush(rg_pump_port *port) {
    if (port->service)
        count_drops(port, rg_udp_service_flush(port->service));
    if (port->wire)
        count_drops(port, rg_frame_writer_flush(&port->wire->writer));
    rg_super_packet *joined = &port->joined;
    if (!joined->count)
        return;
    rg_super_packet_finish(joined);
    ssize_t written = write(port->descriptor, joined->packet, joined->bytes);
    if (written < 0 && joined->count > 1) {
        port->takes_super_packets &= errno != EINVAL;
        rg_segments segments = rg_super_packet_split(joined->packet, joined->bytes);
        size_t bytes;
        for (const uint8_t *packet; (packet = rg_segments_next(&segments, &bytes));)
            count_failure(port, write(port->descriptor, packet, bytes));
    } else {
        count_failure(port, written);
    }
    joined->count = joined->bytes = 0;
}

static void write_to_device(rg_pump_port *port, const uint8_t *packet, size_t bytes) {
    if (port->is_tun && !rg_offloads_are_sound(packet, bytes)) {
        errno = EINVAL;
        count_drops(port, 1);
        return;
    }
    if (port->joined.count && rg_super_packet_add(&port->joined, packet, bytes))
        return;
    rg_port_flush(port);
    if (port->writes_singly || !port->takes_super_packets ||
        !rg_super_packet_add(&port->joined, packet, bytes))
        count_failure(port, write(port->descriptor, packet, bytes));
}

bool rg_port_write(rg_pump_port *port, const uint8_t *packet, size_t bytes, int64_t now_ns) {
    if (port->service) {
        count_drops(port, rg_udp_service_write(port->service, packet, bytes, !port->writes_singly, now_ns));
    } else if (port->wire) {
        count_drops(port, rg_frame_writer_write(&port->wire->writer, packet, bytes, !port->writes_singly));
    } else if (port->kind == RG_PORT_DEVICE) {
        write_to_device(port, packet, bytes);
    } else {
        ssize_t written = send(port->descriptor, packet, bytes, MSG_NOSIGNAL);
        if (written < 0 && errno == EAGAIN)
            return false;
        count_failure(port, written);
    }
    return true;
}
