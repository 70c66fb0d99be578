#include "queue/classify.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>

#include "base/ethernet.h"
#include "base/numbers.h"

enum {
    PORTS_BYTES = 4,
    TCP_ACK_NUMBER = 8,
    TCP_OFFSET = 12,
    TCP_FLAGS = 13,
    TCP_FLAG_BITS = 0xfff,
    TCP_BYTES = 20,
    ECN_BITS = 3,
};

static uint8_t traffic_class(const uint8_t *ip) {
    return is_ipv4(ip) ? ip[1] : load_be16(ip) >> 4;
}

/* The service classes of RFC 4594, with RFC 5865's VOICE-ADMIT and RFC 8622's LE. */
static rg_traffic_class class_of_dscp(unsigned dscp) {
    enum { LE = 1, CS1 = 8, CS3 = 24, CS5 = 40, VOICE_ADMIT = 44, EF = 46, CS6 = 48, CS7 = 56 };
    if (dscp == EF || dscp == VOICE_ADMIT || dscp == CS6 || dscp == CS7)
        return RG_CLASS_VOICE;
    if (dscp >= CS3 && dscp <= CS5 && dscp % 2 == 0) /* with AF3x and AF4x between them */
        return RG_CLASS_VIDEO;
    return dscp == LE || dscp == CS1 ? RG_CLASS_BACKGROUND : RG_CLASS_BEST_EFFORT;
}

/* The traffic types of IEEE 802.1Q, annex I. MPLS has no standard, but is commonly set alike. */
static const rg_traffic_class class_of_priority[8] = {
    RG_CLASS_BEST_EFFORT, RG_CLASS_BACKGROUND, RG_CLASS_BEST_EFFORT, RG_CLASS_VIDEO,
    RG_CLASS_VIDEO,       RG_CLASS_VOICE,      RG_CLASS_VOICE,       RG_CLASS_VOICE};

static bool is_in_network(const rg_class_rule *rule, const uint8_t *address) {
    unsigned whole = rule->prefix_bits / 8, rest = rule->prefix_bits % 8;
    return !memcmp(address, rule->network, whole) &&
           (!rest || !((address[whole] ^ rule->network[whole]) >> (8 - rest)));
}

static bool is_in_range(const rg_class_rule *rule, const uint8_t *port) {
    return load_be16(port) >= rule->first_port && load_be16(port) <= rule->last_port;
}

/* `ip` and `ports` are NULL where the packet has none. */
static bool matches(const rg_class_rule *rule, const uint8_t *ip, const uint8_t *ports) {
    if (!ip)
        return !rule->protocol && !rule->last_port && !rule->ip_version;
    const uint8_t *source = ip + (is_ipv4(ip) ? IPV4_ADDRESSES : IPV6_ADDRESSES),
                  *destination = source + (is_ipv4(ip) ? 4 : 16);
    return (!rule->protocol || rule->protocol == ip[is_ipv4(ip) ? IPV4_PROTOCOL : IPV6_PROTOCOL]) &&
           (!rule->last_port || (ports && (is_in_range(rule, ports) || is_in_range(rule, ports + 2)))) &&
           (!rule->ip_version || (rule->ip_version == ip[0] >> 4 &&
                                  (is_in_network(rule, source) || is_in_network(rule, destination))));
}

static rg_traffic_class choose_class(const rg_settings *settings, const rg_headers *headers,
                                     const uint8_t *ip, const uint8_t *ports) {
    if (headers->control == RG_CONTROL_LINK || headers->control == RG_CONTROL_OAM)
        return RG_CLASS_VOICE;
    for (const rg_class_rule *rule = settings->rules; rule < settings->rules + settings->rule_count; rule++)
        if (matches(rule, ip, ports))
            return rule->traffic_class;
    unsigned dscp = ip ? traffic_class(ip) >> 2 : 0;
    return headers->control ? RG_CLASS_VOICE
           : dscp           ? class_of_dscp(dscp)
                            : class_of_priority[headers->priority];
}

static bool is_bfd(unsigned port) {
    return port == BFD_PORT || port == BFD_ECHO_PORT || port == BFD_MULTIHOP_PORT || port == BFD_MEMBER_PORT;
}

static rg_class classify_ip(const rg_settings *settings, rg_headers *headers, const uint8_t *ip,
                            size_t bytes) {
    uint8_t protocol = is_ipv4(ip) ? ip[IPV4_PROTOCOL] : ip[IPV6_PROTOCOL];
    size_t ports = is_ipv4(ip) ? (ip[0] & 15) * 4 : IPV6_BYTES;
    bool fragment = is_ipv4(ip) && is_ipv4_fragment(ip);
    uint64_t hash = is_ipv4(ip) ? rg_hash_bytes(headers->hash, ip + IPV4_ADDRESSES, 8)
                                : rg_hash_bytes(headers->hash, ip + IPV6_ADDRESSES, 32);
    bool has_ports =
        (protocol == IPPROTO_TCP || protocol == IPPROTO_UDP) && !fragment && bytes >= ports + PORTS_BYTES;
    uint64_t both_ports = has_ports ? load_be32(ip + ports) : 0;
    if (protocol == IPPROTO_UDP && is_bfd((uint16_t)both_ports) && !headers->is_subscriber)
        headers->control = RG_CONTROL_BFD;
    /* Ethernet pads a short frame. A super-packet may give no length. */
    size_t stated_bytes = is_ipv4(ip) ? load_be16(ip + IPV4_LENGTH) : bytes;
    bytes = stated_bytes ? (size_t)least(stated_bytes, bytes) : bytes;
    bool is_tcp = protocol == IPPROTO_TCP && !fragment && bytes > ports + TCP_FLAGS;
    return (rg_class){
        .flow = rg_hash_finish(rg_hash_word(hash, both_ports << 8 | protocol)),
        .traffic_class = choose_class(settings, headers, ip, has_ports ? ip + ports : NULL),
        .is_ecn_capable = traffic_class(ip) & ECN_BITS,
        .is_tcp = is_tcp,
        .has_data = is_tcp && bytes > ports + (ip[ports + TCP_OFFSET] >> 4) * 4,
        .opens = is_tcp && ip[ports + TCP_FLAGS] & TH_SYN,
    };
}

rg_class rg_classify(const rg_settings *settings, const uint8_t *packet, size_t bytes, uint64_t seed) {
    rg_headers headers = rg_headers_read(settings->framing, packet, bytes, seed);
    rg_class class = headers.ip ? classify_ip(settings, &headers, packet + headers.ip, bytes - headers.ip)
                                : (rg_class){.flow = rg_hash_finish(headers.hash),
                                             .traffic_class = choose_class(settings, &headers, NULL, NULL)};
    class.control = class.traffic_class == RG_CLASS_VOICE ? headers.control : RG_CONTROL_NONE;
    return class;
}

/* Where the IP header starts, or 0 if there is none that a router in our place could act on. */
static size_t find_own_ip(rg_framing framing, const uint8_t *packet, size_t bytes) {
    if (framing == RG_FRAMING_WIRE)
        return 0;
    rg_headers headers = rg_headers_read(framing, packet, bytes, 0);
    return headers.is_guessed ? 0 : headers.ip;
}

/* Any flag or option, timestamps aside, may say something that a later ACK does not. */
static bool is_plain_ack(const uint8_t *tcp, size_t bytes) {
    size_t at = TCP_BYTES, end = least((tcp[TCP_OFFSET] >> 4) * 4, bytes);
    while (at < end && (tcp[at] == TCPOPT_NOP || tcp[at] == TCPOPT_TIMESTAMP))
        at += tcp[at] == TCPOPT_NOP ? 1 : TCPOLEN_TIMESTAMP;
    return (load_be16(tcp + TCP_OFFSET) & TCP_FLAG_BITS) == TH_ACK && (at >= end || tcp[at] == TCPOPT_EOL);
}

bool rg_ack_supersedes(rg_framing framing, const uint8_t *later, const uint8_t *earlier, size_t bytes) {
    size_t ip = find_own_ip(framing, later, bytes);
    if (!ip || later[ip] != earlier[ip] || memcmp(later, earlier, ip))
        return false;
    size_t addresses = ip + (is_ipv4(later + ip) ? IPV4_ADDRESSES : IPV6_ADDRESSES);
    size_t tcp = ip + (is_ipv4(later + ip) ? (later[ip] & 15) * 4 : IPV6_BYTES);
    return bytes >= tcp + TCP_BYTES &&
           !memcmp(later + addresses, earlier + addresses, tcp + TCP_ACK_NUMBER - addresses) &&
           is_plain_ack(later + tcp, bytes - tcp) && is_plain_ack(earlier + tcp, bytes - tcp) &&
           before(load_be32(earlier + tcp + TCP_ACK_NUMBER), load_be32(later + tcp + TCP_ACK_NUMBER));
}

bool rg_mark_congestion(rg_framing framing, uint8_t *packet, size_t bytes) {
    size_t at = find_own_ip(framing, packet, bytes);
    uint8_t *ip = packet + at;
    if (!at || !(traffic_class(ip) & ECN_BITS))
        return false;
    if (!is_ipv4(ip)) {
        ip[1] |= ECN_BITS << 4;
        return true;
    }
    /* RFC 1624, equation 3. */
    size_t sum = (load_be16(ip + IPV4_CHECKSUM) ^ 0xffff) + (load_be16(ip) ^ 0xffff);
    ip[1] |= ECN_BITS;
    store_be16(ip + IPV4_CHECKSUM, ~sum_words(sum, ip, 2));
    return true;
}
