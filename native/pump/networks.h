/* Which site owns an address. No I/O. */
#pragma once
#include "pump/pump.h"

typedef struct {
    rg_network *sorted;
    size_t count;
    rg_pump *sole; /* owns every packet, IP or not, until the first rg_networks_replace */
} rg_networks;

typedef enum { RG_SOURCE, RG_DESTINATION } rg_packet_end;

/* Keeps a copy. Returns 0 or an errno, which is EINVAL unless they are in order and apart. */
int rg_networks_replace(rg_networks *networks, const rg_network *sorted, size_t count);
void rg_networks_forget(rg_networks *networks, const rg_pump *site);
/* The owner of that address in a TUN's packet, or NULL. */
rg_pump *rg_networks_owner(const rg_networks *networks, const uint8_t *packet, size_t bytes,
                           rg_packet_end end);
/* Whether it is the multicast that every host sends on a new device, which is no sign of a fault. */
bool rg_packet_is_multicast(const uint8_t *packet, size_t bytes);
