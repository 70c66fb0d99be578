/* Carries one UDP service. A packet is four bytes that name a client's flow, then its datagram.
 *
 * The listening end gives each client a slot and a flow, whose number modulo RG_MAX_UDP_CLIENTS is that slot.
 * The forwarding end keeps a socket for the latest flow of each slot, so the service sees each client at a
 * port of its own, and only the listening end has to decide who gets a place.
 */
#pragma once
#include <sys/types.h>

#include "pump/pump.h"

typedef struct rg_udp_service rg_udp_service;

/* Duplicates `descriptor`: see rg_pump_port_kind. NULL, with errno set, if it cannot. */
rg_udp_service *rg_udp_service_new(bool listens, int descriptor, uint64_t seed);
void rg_udp_service_free(rg_udp_service *service);
/* Readable while a datagram waits. */
int rg_udp_service_descriptor(const rg_udp_service *service);
/* As read. `packet` holds RG_MAX_PACKET_BYTES. A client without a place fails with EUSERS. */
ssize_t rg_udp_service_read(rg_udp_service *service, uint8_t *packet, int64_t now_ns);
/* Whether datagrams have left the socket, and are not yet read. */
bool rg_udp_service_holds_more(const rg_udp_service *service);
/* These return how many datagrams were refused, and leave the last reason in errno. Flush before a read. */
size_t rg_udp_service_write(rg_udp_service *service, const uint8_t *packet, size_t bytes, bool may_join,
                            int64_t now_ns);
size_t rg_udp_service_flush(rg_udp_service *service);
uint32_t rg_udp_service_clients(const rg_udp_service *service);
