#include "proxy/segment.h"

#include <linux/virtio_net.h>
#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>

#include "base/ip.h"
#include "base/numbers.h"

enum {
    TCP_BYTES = 20,
    ICMP_BYTES = 8,
    QUOTED_BYTES = 8, /* of TCP, the least that an ICMP error holds */
    MOST_SCALE = 14,
    LEAST_MSS = 88, /* that Linux lets a socket ask for */
    HOPS = 64,
    ECN_FLAGS = 0xc0,
    /* Offsets in each header. */
    IPV4_HOPS = 8,
    IPV6_HOPS = 7,
    TCP_SEQ = 4,
    TCP_ACK = 8,
    TCP_OFFSET = 12,
    TCP_FLAGS = 13,
    TCP_WINDOW = 14,
    TCP_CHECKSUM = 16,
    TCP_URGENT = 18,
    ICMP_CHECKSUM = 2,
    ICMP_MTU = 4,
};

static void store_be32(uint8_t *at, uint32_t value) {
    store_be16(at, value >> 16);
    store_be16(at + 2, value);
}

rg_tuple rg_tuple_reversed(const rg_tuple *tuple) {
    rg_tuple reversed = {.source_port = tuple->destination_port,
                         .destination_port = tuple->source_port,
                         .version = tuple->version};
    memcpy(reversed.source, tuple->destination, sizeof reversed.source);
    memcpy(reversed.destination, tuple->source, sizeof reversed.source);
    return reversed;
}

bool rg_tuple_equal(const rg_tuple *a, const rg_tuple *b) {
    return !memcmp(a, b, sizeof *a);
}

/* IP. */

static size_t ip_header_bytes(const uint8_t *ip) {
    return is_ipv4(ip) ? (ip[0] & 15) * 4 : IPV6_BYTES;
}

static size_t address_bytes(const uint8_t *ip) {
    return is_ipv4(ip) ? 4 : 16;
}

static size_t addresses_at(const uint8_t *ip) {
    return is_ipv4(ip) ? IPV4_ADDRESSES : IPV6_ADDRESSES;
}

static size_t hops_at(const uint8_t *ip) {
    return is_ipv4(ip) ? IPV4_HOPS : IPV6_HOPS;
}

static uint16_t sum_addresses(const uint8_t *ip) {
    return sum_words(0, ip + addresses_at(ip), 2 * address_bytes(ip));
}

/* The protocol of an IP packet that is no fragment, and holds so much after its header. Otherwise -1. */
static int protocol_of(const uint8_t *ip, size_t bytes, size_t after_bytes) {
    if (bytes < IPV4_BYTES || ip_header_bytes(ip) < IPV4_BYTES || bytes < ip_header_bytes(ip) + after_bytes)
        return -1;
    if (is_ipv4(ip))
        return is_ipv4_fragment(ip) ? -1 : ip[IPV4_PROTOCOL];
    return ip[0] >> 4 == 6 ? ip[IPV6_PROTOCOL] : -1;
}

static rg_tuple read_tuple(const uint8_t *ip) {
    const uint8_t *tcp = ip + ip_header_bytes(ip), *source = ip + addresses_at(ip);
    rg_tuple tuple = {
        .source_port = load_be16(tcp), .destination_port = load_be16(tcp + 2), .version = ip[0] >> 4};
    memcpy(tuple.source, source, address_bytes(ip));
    memcpy(tuple.destination, source + address_bytes(ip), address_bytes(ip));
    return tuple;
}

static void address_ip(uint8_t *ip, const rg_tuple *tuple, rg_marks marks) {
    memcpy(ip + addresses_at(ip), tuple->source, address_bytes(ip));
    memcpy(ip + addresses_at(ip) + address_bytes(ip), tuple->destination, address_bytes(ip));
    ip[hops_at(ip)] = marks.hops ? marks.hops : HOPS;
    if (is_ipv4(ip)) {
        ip[1] = marks.dscp << 2;
        store_be16(ip + IPV4_CHECKSUM, 0);
        store_be16(ip + IPV4_CHECKSUM, ~sum_words(0, ip, ip_header_bytes(ip)));
    } else {
        store_be16(ip, 6 << 12 | marks.dscp << 6 | (ip[1] & 15));
    }
}

/* Fills in a zeroed header. */
static void make_ip(uint8_t *ip, const rg_tuple *tuple, rg_marks marks, uint8_t protocol,
                    size_t after_bytes) {
    bool v4 = tuple->version == 4;
    ip[0] = v4 ? 0x45 : 0x60;
    ip[v4 ? IPV4_PROTOCOL : IPV6_PROTOCOL] = protocol;
    store_be16(ip + (v4 ? IPV4_LENGTH : IPV6_LENGTH), (v4 ? IPV4_BYTES : 0) + after_bytes);
    address_ip(ip, tuple, marks);
}

/* TCP. */

static size_t tcp_header_bytes(const uint8_t *tcp) {
    return (tcp[TCP_OFFSET] >> 4) * 4;
}

static uint16_t sum_bare_segment(const uint8_t *ip) {
    const uint8_t *tcp = ip + ip_header_bytes(ip);
    return sum_words(sum_addresses(ip) + IPPROTO_TCP + tcp_header_bytes(tcp), tcp, tcp_header_bytes(tcp));
}

static void seal_bare_segment(uint8_t *packet) {
    uint8_t *ip = packet + RG_VNET_HEADER_BYTES, *checksum = ip + ip_header_bytes(ip) + TCP_CHECKSUM;
    memset(packet, 0, RG_VNET_HEADER_BYTES);
    store_be16(checksum, 0);
    store_be16(checksum, ~sum_bare_segment(ip));
}

bool rg_segment_read(rg_segment *segment, const uint8_t *packet, size_t bytes) {
    if (bytes < RG_VNET_HEADER_BYTES)
        return false;
    const uint8_t *ip = packet + RG_VNET_HEADER_BYTES;
    bytes -= RG_VNET_HEADER_BYTES;
    if (protocol_of(ip, bytes, TCP_BYTES) != IPPROTO_TCP)
        return false;
    const uint8_t *tcp = ip + ip_header_bytes(ip);
    size_t header_bytes = ip_header_bytes(ip) + tcp_header_bytes(tcp);
    if (tcp_header_bytes(tcp) < TCP_BYTES || bytes < header_bytes)
        return false;
    *segment = (rg_segment){
        .tuple = read_tuple(ip),
        .seq = load_be32(tcp + TCP_SEQ),
        .ack = load_be32(tcp + TCP_ACK),
        .payload_bytes = bytes - header_bytes,
        .window = load_be16(tcp + TCP_WINDOW),
        .urgent = load_be16(tcp + TCP_URGENT),
        .flags = tcp[TCP_FLAGS] & ~ECN_FLAGS,
        .marks = {is_ipv4(ip) ? ip[1] >> 2 : load_be16(ip) >> 6 & 63, ip[hops_at(ip)]},
    };
    return true;
}

/* As RFC 1624 has it. A checksum that is left to the kernel covers the addresses alone, uninverted. */
void rg_segment_readdress(uint8_t *packet, const rg_tuple *tuple, rg_marks marks) {
    uint8_t *ip = packet + RG_VNET_HEADER_BYTES, *tcp = ip + ip_header_bytes(ip);
    bool partial = packet[0] & VIRTIO_NET_HDR_F_NEEDS_CSUM;
    size_t ports_bytes = partial ? 0 : 4, inversion = partial ? 0 : 0xffff;
    size_t sum = (load_be16(tcp + TCP_CHECKSUM) ^ inversion) +
                 (sum_words(sum_addresses(ip), tcp, ports_bytes) ^ 0xffff);
    address_ip(ip, tuple, marks);
    store_be16(tcp, tuple->source_port);
    store_be16(tcp + 2, tuple->destination_port);
    store_be16(tcp + TCP_CHECKSUM, sum_words(sum + sum_addresses(ip), tcp, ports_bytes) ^ inversion);
}

/* Writes an option's kind and length after NOPs that align its end. Returns where its value goes. */
static uint8_t *add_option(uint8_t **end, uint8_t kind, uint8_t length) {
    size_t padding = -length & 3;
    uint8_t *option = (uint8_t *)memset(*end, TCPOPT_NOP, padding) + padding;
    option[0] = kind;
    option[1] = length;
    *end = option + length;
    return option + 2;
}

size_t rg_segment_make(uint8_t packet[RG_MAX_BARE_SEGMENT_BYTES], const rg_segment *segment,
                       const rg_tcp_options *options) {
    memset(packet, 0, RG_MAX_BARE_SEGMENT_BYTES);
    uint8_t *ip = packet + RG_VNET_HEADER_BYTES;
    uint8_t *tcp = ip + (segment->tuple.version == 4 ? IPV4_BYTES : IPV6_BYTES), *end = tcp + TCP_BYTES;
    if (segment->flags & TH_SYN) {
        store_be16(add_option(&end, TCPOPT_MAXSEG, TCPOLEN_MAXSEG), options->mss);
        if (options->scale != RG_NO_SCALE)
            *add_option(&end, TCPOPT_WINDOW, TCPOLEN_WINDOW) = options->scale;
        if (options->sack)
            add_option(&end, TCPOPT_SACK_PERMITTED, TCPOLEN_SACK_PERMITTED);
    }
    if (options->stamps) {
        uint8_t *stamps = add_option(&end, TCPOPT_TIMESTAMP, TCPOLEN_TIMESTAMP);
        store_be32(stamps, options->stamp);
        store_be32(stamps + 4, options->echo);
    }
    store_be16(tcp, segment->tuple.source_port);
    store_be16(tcp + 2, segment->tuple.destination_port);
    store_be32(tcp + TCP_SEQ, segment->seq);
    store_be32(tcp + TCP_ACK, segment->ack);
    tcp[TCP_OFFSET] = (end - tcp) / 4 << 4;
    tcp[TCP_FLAGS] = segment->flags;
    store_be16(tcp + TCP_WINDOW, segment->window);
    make_ip(ip, &segment->tuple, segment->marks, IPPROTO_TCP, end - tcp);
    seal_bare_segment(packet);
    return end - packet;
}

/* Handshakes. */

/* Also sets `mss` to where that option's value is, if there is one. */
static bool read_options(rg_tcp_options *options, uint8_t *tcp, uint8_t **mss) {
    const uint8_t *end = tcp + tcp_header_bytes(tcp);
    for (uint8_t *at = tcp + TCP_BYTES; at < end && *at != TCPOPT_EOL; at += *at == TCPOPT_NOP ? 1 : at[1]) {
        if (*at == TCPOPT_NOP)
            continue;
        if (end - at < 2 || end - at < at[1])
            return false;
        if (*at == TCPOPT_MAXSEG && at[1] == TCPOLEN_MAXSEG) {
            options->mss = load_be16(*mss = at + 2);
        } else if (*at == TCPOPT_WINDOW && at[1] == TCPOLEN_WINDOW) {
            options->scale = least(at[2], MOST_SCALE);
        } else if (*at == TCPOPT_SACK_PERMITTED && at[1] == TCPOLEN_SACK_PERMITTED) {
            options->sack = true;
        } else if (*at == TCPOPT_TIMESTAMP && at[1] == TCPOLEN_TIMESTAMP) {
            options->stamps = true;
            options->stamp = load_be32(at + 2);
            options->echo = load_be32(at + 6);
        } else {
            return false;
        }
    }
    return true;
}

bool rg_syn_read(rg_syn *syn, const uint8_t *packet, size_t bytes) {
    if (bytes > sizeof syn->packet || !rg_segment_read(&syn->segment, packet, bytes) ||
        syn->segment.payload_bytes || (syn->segment.flags & ~TH_ACK) != TH_SYN)
        return false;
    uint8_t *ip = (uint8_t *)memcpy(syn->packet, packet, syn->bytes = bytes) + RG_VNET_HEADER_BYTES;
    syn->options = (rg_tcp_options){.scale = RG_NO_SCALE};
    return (!is_ipv4(ip) || ip_header_bytes(ip) == IPV4_BYTES) &&
           (packet[0] & VIRTIO_NET_HDR_F_NEEDS_CSUM || sum_bare_segment(ip) == 0xffff) &&
           read_options(&syn->options, ip + ip_header_bytes(ip), &(uint8_t *){NULL}) &&
           syn->options.mss >= LEAST_MSS;
}

void rg_syn_adapt(rg_syn *syn, uint32_t mtu, uint32_t shift) {
    uint8_t *ip = syn->packet + RG_VNET_HEADER_BYTES, *tcp = ip + ip_header_bytes(ip), *mss = NULL;
    read_options(&(rg_tcp_options){0}, tcp, &mss);
    store_be16(mss, clamp((int64_t)mtu - (tcp - ip) - TCP_BYTES, LEAST_MSS, syn->options.mss));
    store_be32(tcp + TCP_SEQ, syn->segment.seq += shift);
    tcp[TCP_OFFSET] &= 0xf0; /* its last bit asks for accurate ECN */
    tcp[TCP_FLAGS] = syn->segment.flags;
    seal_bare_segment(syn->packet);
}

/* ICMP. */

bool rg_too_big_read(rg_too_big *message, const uint8_t *packet, size_t bytes) {
    if (bytes < RG_VNET_HEADER_BYTES + IPV4_BYTES)
        return false;
    const uint8_t *ip = packet + RG_VNET_HEADER_BYTES, *end = packet + bytes;
    if (protocol_of(ip, end - ip, ICMP_BYTES) != (is_ipv4(ip) ? IPPROTO_ICMP : IPPROTO_ICMPV6))
        return false;
    const uint8_t *icmp = ip + ip_header_bytes(ip), *quoted = icmp + ICMP_BYTES;
    bool is_too_big = is_ipv4(ip) ? icmp[0] == ICMP_DEST_UNREACH && icmp[1] == ICMP_FRAG_NEEDED
                                  : icmp[0] == ICMP6_PACKET_TOO_BIG;
    if (!is_too_big || protocol_of(quoted, end - quoted, QUOTED_BYTES) != IPPROTO_TCP)
        return false;
    *message = (rg_too_big){read_tuple(quoted), load_be32(quoted + ip_header_bytes(quoted) + TCP_SEQ),
                            load_be32(icmp + ICMP_MTU)};
    return true;
}

size_t rg_too_big_make(uint8_t packet[RG_MAX_TOO_BIG_BYTES], const rg_too_big *message) {
    bool v4 = message->tuple.version == 4;
    uint8_t quoted[RG_MAX_BARE_SEGMENT_BYTES];
    size_t quoted_bytes = rg_segment_make(quoted, &(rg_segment){.tuple = message->tuple, .seq = message->seq},
                                          &(rg_tcp_options){0}) -
                          RG_VNET_HEADER_BYTES;
    memset(packet, 0, RG_MAX_TOO_BIG_BYTES);
    uint8_t *ip = packet + RG_VNET_HEADER_BYTES, *icmp = ip + (v4 ? IPV4_BYTES : IPV6_BYTES);
    size_t icmp_bytes = ICMP_BYTES + quoted_bytes;
    rg_tuple back = rg_tuple_reversed(&message->tuple);
    make_ip(ip, &back, (rg_marks){0}, v4 ? IPPROTO_ICMP : IPPROTO_ICMPV6, icmp_bytes);
    icmp[0] = v4 ? ICMP_DEST_UNREACH : ICMP6_PACKET_TOO_BIG;
    icmp[1] = v4 ? ICMP_FRAG_NEEDED : 0;
    store_be32(icmp + ICMP_MTU, message->mtu);
    memcpy(icmp + ICMP_BYTES, quoted + RG_VNET_HEADER_BYTES, quoted_bytes);
    size_t pseudo_header = v4 ? 0 : sum_addresses(ip) + IPPROTO_ICMPV6 + icmp_bytes;
    store_be16(icmp + ICMP_CHECKSUM, ~sum_words(pseudo_header, icmp, icmp_bytes));
    return icmp + icmp_bytes - packet;
}
