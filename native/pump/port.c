#include "pump/port.h"

#include <errno.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "pump/sockets.h"

static bool is_tun(int descriptor) {
    struct ifreq device;
    return ioctl(descriptor, TUNGETIFF, &device) == 0 && device.ifr_flags & IFF_TUN;
}

int rg_port_open(rg_pump_port *port, rg_pump_port_kind kind, int descriptor, uint64_t seed) {
    rg_udp_service *service = NULL;
    switch (kind) {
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
    port->closed = false;
    port->takes_super_packets = kind == RG_PORT_DEVICE && is_tun(descriptor);
    return 0;
}

void rg_port_close(rg_pump_port *port) {
    if (port->service)
        rg_udp_service_free(port->service);
    else if (port->descriptor >= 0)
        close(port->descriptor);
    port->service = NULL;
    port->descriptor = -1;
}

ssize_t rg_port_read(rg_pump_port *port, uint8_t *packet, int64_t now_ns) {
    /* Not read(): making it a cancellation point costs a small packet two atomic operations. */
    ssize_t bytes = port->service ? rg_udp_service_read(port->service, packet, now_ns)
                                  : syscall(SYS_read, port->descriptor, packet, RG_MAX_PACKET_BYTES + 1L);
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

static void count_failure(rg_pump_port *port, ssize_t written) {
    if (written < 0) {
        port->last_errno = errno;
        port->drops++;
    }
}

void rg_port_flush(rg_pump_port *port) {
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
    if (port->joined.count && rg_super_packet_add(&port->joined, packet, bytes))
        return;
    rg_port_flush(port);
    if (port->writes_singly || !port->takes_super_packets ||
        !rg_super_packet_add(&port->joined, packet, bytes))
        count_failure(port, write(port->descriptor, packet, bytes));
}

bool rg_port_write(rg_pump_port *port, const uint8_t *packet, size_t bytes, int64_t now_ns) {
    if (port->service) {
        count_failure(port, rg_udp_service_write(port->service, packet, bytes, now_ns));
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
