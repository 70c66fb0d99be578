#include "pump/super_packet.h"

#include <linux/virtio_net.h>
#include <netinet/in.h>
#include <string.h>

#include "base/ip.h"
#include "base/numbers.h"

enum {
    GSO_UDP_L4 = 5, /* Linux 6.2 */
    UDP_BYTES = 8,
    LEAST_SEGMENT_BYTES = 8, /* that Linux's TCP makes */
    /* Offsets in each header. */
    VNET_FLAGS = 0,
    VNET_GSO_TYPE = 1,
    VNET_HEADER_LENGTH = 2,
    VNET_GSO_SIZE = 4,
    VNET_CHECKSUM_START = 6,
    VNET_CHECKSUM_OFFSET = 8,
    UDP_LENGTH = 4,
    UDP_CHECKSUM = 6,
};

static size_t ip_header_bytes(const uint8_t *ip) {
    return is_ipv4(ip) ? IPV4_BYTES : IPV6_BYTES;
}

/* Whole UDP with a payload, without options, whose checksum the far kernel has checked or left to us. */
static bool is_plain_udp(const uint8_t *packet, size_t bytes) {
    if (bytes <= RG_VNET_HEADER_BYTES + IPV4_BYTES || packet[VNET_GSO_TYPE] != VIRTIO_NET_HDR_GSO_NONE)
        return false;
    const uint8_t *ip = packet + RG_VNET_HEADER_BYTES;
    size_t ip_bytes = bytes - RG_VNET_HEADER_BYTES, start = ip_header_bytes(ip);
    if (ip_bytes <= start + UDP_BYTES || load_be16(ip + start + UDP_LENGTH) != ip_bytes - start)
        return false;
    bool is_udp = start == IPV4_BYTES ? ip[0] == 0x45 && ip[IPV4_PROTOCOL] == IPPROTO_UDP &&
                                            load_be16(ip + IPV4_LENGTH) == ip_bytes && !is_ipv4_fragment(ip)
                                      : ip[0] >> 4 == 6 && ip[IPV6_PROTOCOL] == IPPROTO_UDP &&
                                            load_be16(ip + IPV6_LENGTH) == ip_bytes - start;
    /* A checksum that starts elsewhere is that of a packet inside this one. */
    if (packet[VNET_FLAGS] & VIRTIO_NET_HDR_F_NEEDS_CSUM)
        return is_udp && rg_load(packet + VNET_CHECKSUM_START, 2) == start &&
               rg_load(packet + VNET_CHECKSUM_OFFSET, 2) == UDP_CHECKSUM;
    return is_udp && packet[VNET_FLAGS] & VIRTIO_NET_HDR_F_DATA_VALID && load_be16(ip + start + UDP_CHECKSUM);
}

bool rg_offloads_are_sound(const uint8_t *packet, size_t bytes) {
    if (bytes < RG_VNET_HEADER_BYTES + IPV4_BYTES)
        return false;
    const uint8_t *ip = packet + RG_VNET_HEADER_BYTES;
    size_t ip_bytes = bytes - RG_VNET_HEADER_BYTES, start = rg_load(packet + VNET_CHECKSUM_START, 2);
    if (packet[VNET_FLAGS] & ~(VIRTIO_NET_HDR_F_NEEDS_CSUM | VIRTIO_NET_HDR_F_DATA_VALID) ||
        rg_load(packet + VNET_HEADER_LENGTH, 2) > ip_bytes)
        return false;
    if (packet[VNET_FLAGS] & VIRTIO_NET_HDR_F_NEEDS_CSUM &&
        (start < ip_header_bytes(ip) || start + rg_load(packet + VNET_CHECKSUM_OFFSET, 2) + 2 > ip_bytes))
        return false;
    unsigned tcp = is_ipv4(ip) ? VIRTIO_NET_HDR_GSO_TCPV4 : VIRTIO_NET_HDR_GSO_TCPV6;
    return packet[VNET_GSO_TYPE] == VIRTIO_NET_HDR_GSO_NONE ||
           ((packet[VNET_GSO_TYPE] & ~VIRTIO_NET_HDR_GSO_ECN) == tcp &&
            rg_load(packet + VNET_GSO_SIZE, 2) >= LEAST_SEGMENT_BYTES);
}

static bool same(const uint8_t *a, const uint8_t *b, size_t from, size_t to) {
    return memcmp(a + from, b + from, to - from) == 0;
}

static bool follows(const rg_super_packet *joined, const uint8_t *ip) {
    const uint8_t *first = joined->packet + RG_VNET_HEADER_BYTES;
    if (ip_header_bytes(first) == IPV6_BYTES)
        return same(first, ip, 0, IPV6_BYTES + UDP_CHECKSUM);
    return same(first, ip, 0, IPV4_ID) &&
           load_be16(ip + IPV4_ID) == (uint16_t)(load_be16(first + IPV4_ID) + joined->count) &&
           same(first, ip, IPV4_FRAGMENT, IPV4_CHECKSUM) &&
           same(first, ip, IPV4_ADDRESSES, IPV4_BYTES + UDP_CHECKSUM);
}

static size_t all_header_bytes(const uint8_t *packet) {
    return RG_VNET_HEADER_BYTES + ip_header_bytes(packet + RG_VNET_HEADER_BYTES) + UDP_BYTES;
}

bool rg_super_packet_add(rg_super_packet *joined, const uint8_t *packet, size_t bytes) {
    if (joined->count == RG_MAX_JOINED_PACKETS || joined->bytes + bytes > sizeof joined->packet ||
        !is_plain_udp(packet, bytes))
        return false;
    if (joined->count && (bytes != joined->each_bytes || !follows(joined, packet + RG_VNET_HEADER_BYTES)))
        return false;
    size_t skipped = joined->count++ ? all_header_bytes(packet) : 0;
    memcpy(joined->packet + joined->bytes, packet + skipped, bytes - skipped);
    joined->bytes += bytes - skipped;
    joined->each_bytes = bytes;
    return true;
}

void rg_super_packet_finish(rg_super_packet *joined) {
    if (joined->count < 2)
        return;
    uint8_t *vnet = joined->packet, *ip = vnet + RG_VNET_HEADER_BYTES;
    size_t start = ip_header_bytes(ip), udp_bytes = joined->bytes - RG_VNET_HEADER_BYTES - start;
    vnet[VNET_FLAGS] = VIRTIO_NET_HDR_F_NEEDS_CSUM;
    vnet[VNET_GSO_TYPE] = GSO_UDP_L4;
    rg_store(vnet + VNET_HEADER_LENGTH, start + UDP_BYTES, 2);
    rg_store(vnet + VNET_GSO_SIZE, joined->each_bytes - all_header_bytes(vnet), 2);
    rg_store(vnet + VNET_CHECKSUM_START, start, 2);
    rg_store(vnet + VNET_CHECKSUM_OFFSET, UDP_CHECKSUM, 2);
    if (start == IPV4_BYTES) {
        store_be16(ip + IPV4_LENGTH, start + udp_bytes);
        store_be16(ip + IPV4_CHECKSUM, 0);
        store_be16(ip + IPV4_CHECKSUM, ~sum_words(0, ip, start));
    } else {
        store_be16(ip + IPV6_LENGTH, udp_bytes);
    }
    /* The kernel expects the sum of the pseudo-header here, and adds the rest. */
    size_t addresses = start == IPV4_BYTES ? IPV4_ADDRESSES : IPV6_ADDRESSES;
    store_be16(ip + start + UDP_LENGTH, udp_bytes);
    store_be16(ip + start + UDP_CHECKSUM,
               sum_words(IPPROTO_UDP + udp_bytes, ip + addresses, start - addresses));
}

rg_segments rg_super_packet_split(uint8_t *packet, size_t bytes) {
    rg_segments whole = {.packet = packet, .left_bytes = bytes};
    if (bytes <= RG_VNET_HEADER_BYTES + IPV4_BYTES || packet[VNET_GSO_TYPE] != GSO_UDP_L4)
        return whole;
    size_t start = rg_load(packet + VNET_CHECKSUM_START, 2),
           segment_bytes = rg_load(packet + VNET_GSO_SIZE, 2);
    size_t header_bytes = RG_VNET_HEADER_BYTES + start + UDP_BYTES;
    if (start < ip_header_bytes(packet + RG_VNET_HEADER_BYTES) || header_bytes >= bytes || !segment_bytes)
        return whole;
    memset(packet + VNET_GSO_TYPE, 0, VNET_CHECKSUM_START - VNET_GSO_TYPE);
    return (rg_segments){packet, header_bytes, segment_bytes, .left_bytes = bytes - header_bytes};
}

/* Changes a word, and the sum that covers it (RFC 1624). */
static uint16_t replace_word(uint8_t *word, uint16_t value, uint16_t sum) {
    uint16_t former = load_be16(word);
    store_be16(word, value);
    return sum_words((size_t)sum + (uint16_t)~former + value, NULL, 0);
}

const uint8_t *rg_segments_next(rg_segments *segments, size_t *bytes) {
    if (!segments->left_bytes)
        return NULL;
    if (!segments->header_bytes) {
        *bytes = segments->left_bytes;
        segments->left_bytes = 0;
        return segments->packet;
    }
    bool first = !segments->count++;
    if (!first)
        segments->packet =
            memmove(segments->packet + segments->segment_bytes, segments->packet, segments->header_bytes);
    size_t payload_bytes = least(segments->segment_bytes, segments->left_bytes);
    segments->left_bytes -= payload_bytes;
    *bytes = segments->header_bytes + payload_bytes;

    uint8_t *ip = segments->packet + RG_VNET_HEADER_BYTES;
    uint8_t *udp = segments->packet + segments->header_bytes - UDP_BYTES;
    size_t ip_bytes = *bytes - RG_VNET_HEADER_BYTES;
    /* The field holds the pseudo-header's sum, uninverted, for the far kernel to finish. */
    store_be16(udp + UDP_CHECKSUM,
               replace_word(udp + UDP_LENGTH, UDP_BYTES + payload_bytes, load_be16(udp + UDP_CHECKSUM)));
    if (is_ipv4(ip)) {
        uint16_t sum = replace_word(ip + IPV4_LENGTH, ip_bytes, ~load_be16(ip + IPV4_CHECKSUM));
        store_be16(ip + IPV4_CHECKSUM, ~replace_word(ip + IPV4_ID, load_be16(ip + IPV4_ID) + !first, sum));
    } else {
        store_be16(ip + IPV6_LENGTH, ip_bytes - IPV6_BYTES);
    }
    return segments->packet;
}
