#include "pump/networks.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/ip.h"

static int compare(const rg_inner_address *a, const rg_inner_address *b) {
    return memcmp(a, b, sizeof *a);
}

int rg_networks_replace(rg_networks *networks, const rg_network *sorted, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (compare(&sorted[i].first, &sorted[i].last) > 0 ||
            (i && compare(&sorted[i - 1].last, &sorted[i].first) >= 0))
            return EINVAL;
    rg_network *copy = count ? malloc(count * sizeof *copy) : NULL;
    if (count && !copy)
        return ENOMEM;
    free(networks->sorted);
    *networks =
        (rg_networks){.sorted = count ? memcpy(copy, sorted, count * sizeof *copy) : NULL, .count = count};
    return 0;
}

void rg_networks_forget(rg_networks *networks, const rg_pump *site) {
    for (size_t i = 0; i < networks->count; i++)
        if (networks->sorted[i].site == site)
            networks->sorted[i].site = NULL;
}

static bool read_address(const uint8_t *packet, size_t bytes, rg_packet_end end, rg_inner_address *address) {
    if (bytes < RG_VNET_HEADER_BYTES + IPV4_BYTES)
        return false;
    const uint8_t *ip = packet + RG_VNET_HEADER_BYTES;
    *address = (rg_inner_address){.version = ip[0] >> 4};
    if (is_ipv4(ip))
        memcpy(address->bytes, ip + IPV4_ADDRESSES + 4 * end, 4);
    else if (address->version == 6 && bytes >= RG_VNET_HEADER_BYTES + IPV6_BYTES)
        memcpy(address->bytes, ip + IPV6_ADDRESSES + 16 * end, 16);
    else
        return false;
    return true;
}

static int place(const void *address, const void *element) {
    const rg_network *network = element;
    return compare(address, &network->first) < 0 ? -1 : compare(address, &network->last) > 0;
}

rg_pump *rg_networks_owner(const rg_networks *networks, const uint8_t *packet, size_t bytes,
                           rg_packet_end end) {
    rg_inner_address address;
    if (!networks->count || !read_address(packet, bytes, end, &address))
        return networks->sole;
    const rg_network *found = bsearch(&address, networks->sorted, networks->count, sizeof *found, place);
    return found ? found->site : NULL;
}

bool rg_packet_is_multicast(const uint8_t *packet, size_t bytes) {
    rg_inner_address to;
    return read_address(packet, bytes, RG_DESTINATION, &to) &&
           (to.version == 4 ? to.bytes[0] >> 4 == 0xe : to.bytes[0] == 0xff);
}
