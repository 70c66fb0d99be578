/* An Ethernet port whose frames are read and written as they are, many for each system call.
 *
 * Control frames have a ring of their own, so that a flood which outruns the processor does not push them
 * out. Reading and writing share nothing, and may be on different threads.
 */
#pragma once
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

typedef struct rg_ethernet_port rg_ethernet_port;

enum { RG_DATA_RING, RG_CONTROL_RING, RG_ETHERNET_RINGS };

/* `descriptor` is a packet socket that is bound to the port with no protocol. Frames are sent through it.
 * NULL, with errno set, if it cannot be. */
rg_ethernet_port *rg_ethernet_port_new(int descriptor);
void rg_ethernet_port_free(rg_ethernet_port *port);
int rg_ethernet_port_descriptor(const rg_ethernet_port *port, unsigned ring);

/* As rg_port_read, with packets of RG_FRAMING_WIRE. */
ssize_t rg_ethernet_port_read(rg_ethernet_port *port, uint8_t **packet);
/* The frames so far that came faster than they were read. */
uint64_t rg_ethernet_port_overflows(rg_ethernet_port *port);

/* These return how many frames the kernel has refused, and leave its last reason in errno. */
size_t rg_ethernet_port_write(rg_ethernet_port *port, const uint8_t *packet, size_t bytes);
size_t rg_ethernet_port_flush(rg_ethernet_port *port);
