#include "sim/packet.h"

#include <linux/if_ether.h>
#include <linux/virtio_net.h>
#include <netinet/in.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <string.h>

#include "base/ip.h"
#include "base/numbers.h"
#include "emulator/random.h"

enum {
    TCP_BYTES = 24, /* with a word of zeros, which ends the options */
    UDP_BYTES = 8,  /* an ICMP echo's header too */
    FLOW_NAME_BYTES = 4,
    JUMBO_BYTES = 9000,
    MOST_HEADER_BYTES = RG_VNET_HEADER_BYTES + ETH_HLEN + IPV6_BYTES + TCP_BYTES,
};

static bool carries_ip(const rg_packet_maker *maker) {
    return maker->framing <= RG_FRAMING_WIRE;
}

/* What is too large for any MTU travels as a TCP super-packet. */
static uint8_t protocol_of(const rg_traffic *traffic) {
    if (traffic->kind == RG_TRAFFIC_PING)
        return traffic->ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP;
    if (traffic->hidden)
        return IPPROTO_UDP;
    return traffic->kind == RG_TRAFFIC_TCP || traffic->most_bytes > JUMBO_BYTES ? IPPROTO_TCP : IPPROTO_UDP;
}

static uint32_t network_bytes(const rg_traffic *traffic) {
    return traffic->ipv6 ? IPV6_BYTES : IPV4_BYTES;
}

static uint32_t transport_bytes(const rg_traffic *traffic) {
    return protocol_of(traffic) == IPPROTO_TCP ? TCP_BYTES : UDP_BYTES;
}

/* The bytes in front of the IP header. */
static uint32_t prefix_bytes(const rg_packet_maker *maker) {
    if (!carries_ip(maker))
        return 0;
    return RG_VNET_HEADER_BYTES + (maker->framing == RG_FRAMING_IP ? 0 : ETH_HLEN);
}

static void write_offload(const rg_traffic *traffic, uint32_t link_bytes, uint8_t *vnet) {
    uint32_t headers = network_bytes(traffic) + TCP_BYTES;
    vnet[0] = VIRTIO_NET_HDR_F_NEEDS_CSUM;
    vnet[1] = traffic->ipv6 ? VIRTIO_NET_HDR_GSO_TCPV6 : VIRTIO_NET_HDR_GSO_TCPV4;
    rg_store(vnet + 2, link_bytes + headers, 2);
    rg_store(vnet + 4, RG_SEGMENT_BYTES - headers, 2);
    rg_store(vnet + 6, link_bytes + network_bytes(traffic), 2);
    rg_store(vnet + 8, 16, 2); /* where TCP keeps its checksum */
}

/* Every flow has a host of its own at one end, so that pings are told apart too. */
static void write_network(const rg_traffic *traffic, const rg_stamp *stamp, uint8_t class, uint8_t *ip) {
    size_t address_bytes = traffic->ipv6 ? 16 : 4;
    uint8_t *addresses = ip + (traffic->ipv6 ? IPV6_ADDRESSES : IPV4_ADDRESSES);
    addresses[0] = addresses[address_bytes] = traffic->ipv6 ? 0xfd : 10;
    store_be16(addresses + (stamp->reply ? 2 : 1) * address_bytes - 2, 2 + stamp->flow);
    store_be16(addresses + (stamp->reply ? 1 : 2) * address_bytes - 2, 1);
    if (traffic->ipv6) {
        store_be16(ip, 0x6000 | class << 4);
        store_be16(ip + IPV6_LENGTH, stamp->bytes - IPV6_BYTES);
        ip[IPV6_PROTOCOL] = protocol_of(traffic);
        ip[7] = IPDEFTTL;
        return;
    }
    store_be16(ip, 0x4500 | class);
    store_be16(ip + IPV4_LENGTH, stamp->bytes);
    store_be16(ip + IPV4_ID, stamp->sequence);
    store_be16(ip + IPV4_FRAGMENT, IP_DF);
    ip[8] = IPDEFTTL;
    ip[IPV4_PROTOCOL] = protocol_of(traffic);
    uint32_t sum = 0;
    for (int i = 0; i < IPV4_BYTES; i += 2)
        sum += load_be16(ip + i);
    sum = (sum & 0xffff) + (sum >> 16);
    store_be16(ip + IPV4_CHECKSUM, ~(sum + (sum >> 16)));
}

static void write_transport(const rg_traffic *traffic, const rg_stamp *stamp, uint8_t *header) {
    if (traffic->kind == RG_TRAFFIC_PING) {
        header[0] = traffic->ipv6 ? 128 + stamp->reply : stamp->reply ? 0 : 8;
        store_be16(header + 4, stamp->flow);
        store_be16(header + 6, stamp->sequence);
        return;
    }
    store_be16(header + 2 * stamp->reply, 32768 + stamp->flow);
    store_be16(header + 2 * !stamp->reply, 5201);
    /* An ACK has no data: its stamp stands where options would. */
    uint32_t words = (stamp->reply ? TCP_BYTES + sizeof *stamp : TCP_BYTES) / 4;
    bool opens = traffic->kind == RG_TRAFFIC_TCP && !stamp->sequence;
    if (protocol_of(traffic) != IPPROTO_TCP) {
        store_be16(header + 4, stamp->bytes - network_bytes(traffic));
        return;
    }
    store_be16(header + 8, stamp->acknowledged >> 16);
    store_be16(header + 10, stamp->acknowledged);
    store_be16(header + 12, words << 12 | TH_ACK | (opens ? TH_SYN : 0));
}

static size_t write_headers(const rg_packet_maker *maker, const rg_traffic *traffic, const rg_stamp *stamp,
                            bool marked, uint8_t *packet) {
    if (!carries_ip(maker)) {
        memcpy(packet, &(uint32_t){stamp->flow}, FLOW_NAME_BYTES);
        return FLOW_NAME_BYTES;
    }
    uint8_t *ip = packet + prefix_bytes(maker);
    size_t bytes = prefix_bytes(maker) + network_bytes(traffic) + transport_bytes(traffic);
    memset(packet, 0, bytes);
    if (protocol_of(traffic) == IPPROTO_TCP && stamp->bytes > RG_SEGMENT_BYTES)
        write_offload(traffic, prefix_bytes(maker) - RG_VNET_HEADER_BYTES, packet);
    else if (maker->framing == RG_FRAMING_WIRE)
        packet[0] = VIRTIO_NET_HDR_F_DATA_VALID; /* any flag keeps the header whole */
    if (maker->framing != RG_FRAMING_IP)
        store_be16(ip - 2, traffic->ipv6 ? ETH_P_IPV6 : ETH_P_IP);
    uint8_t ecn = !traffic->ecn || stamp->reply ? IPTOS_ECN_NOT_ECT : marked ? IPTOS_ECN_CE : IPTOS_ECN_ECT0;
    write_network(traffic, stamp, (uint8_t)(traffic->dscp << 2 | ecn), ip);
    write_transport(traffic, stamp, ip + network_bytes(traffic));
    return bytes;
}

static const uint8_t *body_of(const rg_packet_maker *maker, const rg_stamp *stamp) {
    uint64_t words[sizeof *stamp / 8], hash = 0;
    memcpy(words, stamp, sizeof words);
    for (size_t i = 0; i < sizeof words / 8; i++) {
        hash ^= words[i];
        hash = rg_random_next(&hash);
    }
    return maker->filler + hash % (RG_FILLER_BYTES / 2);
}

void rg_packet_maker_init(rg_packet_maker *maker, rg_framing framing, uint64_t seed) {
    maker->framing = framing;
    for (size_t i = 0; i < RG_FILLER_BYTES; i += 8)
        memcpy(maker->filler + i, &(uint64_t){rg_random_next(&seed)}, 8);
}

uint32_t rg_packet_least_bytes(const rg_packet_maker *maker, const rg_traffic *traffic) {
    uint32_t headers =
        carries_ip(maker) ? network_bytes(traffic) + transport_bytes(traffic) : FLOW_NAME_BYTES;
    return headers + sizeof(rg_stamp);
}

size_t rg_packet_make(const rg_packet_maker *maker, const rg_traffic *traffic, const rg_stamp *stamp,
                      uint8_t *packet) {
    size_t headers = write_headers(maker, traffic, stamp, false, packet);
    size_t body = stamp->bytes - rg_packet_least_bytes(maker, traffic);
    memcpy(packet + headers, body_of(maker, stamp), body);
    memcpy(packet + headers + body, stamp, sizeof *stamp);
    return headers + body + sizeof *stamp;
}

bool rg_packet_check(const rg_packet_maker *maker, const rg_traffic *traffic, const rg_stamp *stamp,
                     const uint8_t *packet, size_t bytes, bool *marked) {
    uint32_t least_bytes = rg_packet_least_bytes(maker, traffic);
    if (stamp->bytes < least_bytes || stamp->bytes > UINT16_MAX ||
        bytes != prefix_bytes(maker) + stamp->bytes)
        return false;
    uint8_t expected[MOST_HEADER_BYTES];
    size_t headers = write_headers(maker, traffic, stamp, false, expected);
    if ((*marked = memcmp(packet, expected, headers)))
        write_headers(maker, traffic, stamp, true, expected);
    return !memcmp(packet, expected, headers) &&
           !memcmp(packet + headers, body_of(maker, stamp), stamp->bytes - least_bytes);
}
