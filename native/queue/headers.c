#include "queue/headers.h"

#include <netinet/in.h>

#include "base/ethernet.h"

enum {
    DATAGRAM_FLOW_BYTES = 4,
    TYPE_BYTES = 2,
    VLAN_ID_BITS = 0xfff,
    BACKBONE_TAG_BYTES = 4,
    BACKBONE_SERVICE_BITS = 0xffffff,
    PPPOE_SESSION = 2,
    PPPOE_PROTOCOL = 6,
    PPPOE_BYTES = 8, /* with PPP's protocol */
    PPP_IPV4 = 0x21,
    PPP_IPV6 = 0x57,
    LABEL_BYTES = 4,
    LABEL_IS_LAST = 0x100,
    CONTROL_WORD_BYTES = 4,
    ASSOCIATED_CHANNEL = 1, /* the first four bits of its header (RFC 4385) */
    MOST_NESTED_FRAMES = 2,
};

typedef struct {
    const uint8_t *packet;
    size_t at, bytes;
    unsigned nested_frames;
    rg_headers found;
} reader;

static bool has(const reader *in, size_t bytes) {
    return in->at + bytes <= in->bytes;
}

static const uint8_t *here(const reader *in) {
    return in->packet + in->at;
}

static void note(reader *in, uint64_t name, unsigned priority) {
    in->found.hash = rg_hash_word(in->found.hash, name);
    if (!in->found.priority)
        in->found.priority = priority;
}

/* Under MPLS, a MAC address or a telephone line's samples may begin as IP does. To take them for it would
 * scatter one flow over many queues (RFC 4928). */
static bool is_surely_ip(const uint8_t *ip, size_t bytes) {
    if (is_ipv4(ip)) {
        size_t header_bytes = (ip[0] & 15) * 4;
        return header_bytes <= bytes && load_be16(ip + IPV4_LENGTH) <= bytes &&
               sum_words(0, ip, header_bytes) == 0xffff;
    }
    uint8_t protocol = ip[IPV6_PROTOCOL];
    return load_be16(ip + IPV6_LENGTH) + IPV6_BYTES == bytes &&
           (protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_ICMPV6 ||
            protocol == IPPROTO_ESP);
}

static inline bool read_ip(reader *in) {
    const uint8_t *ip = here(in);
    bool is_whole = has(in, IPV4_BYTES) &&
                    (is_ipv4(ip) ? (ip[0] & 15) * 4 >= IPV4_BYTES : ip[0] >> 4 == 6 && has(in, IPV6_BYTES));
    if (is_whole && (!in->found.is_guessed || is_surely_ip(ip, in->bytes - in->at)))
        in->found.ip = in->at;
    return in->found.ip;
}

static void read_pppoe(reader *in) {
    if (!has(in, PPPOE_BYTES))
        return;
    unsigned protocol = load_be16(here(in) + PPPOE_PROTOCOL);
    note(in, load_be16(here(in) + PPPOE_SESSION) << 16 | protocol, 0);
    in->found.is_subscriber = true;
    in->at += PPPOE_BYTES;
    if (protocol == PPP_IPV4 || protocol == PPP_IPV6)
        read_ip(in);
}

static void read_frame(reader *in);

/* A pseudowire is one flow, unless it is seen to carry a frame with IP. Behind a control word that numbers
 * the frames none is seen, as is right: they must keep their order. */
static void read_pseudowire(reader *in) {
    reader inner = *in;
    if (!load_be32(here(in)))
        inner.at += CONTROL_WORD_BYTES;
    read_frame(&inner);
    if (inner.found.ip)
        *in = inner;
}

static void read_labels(reader *in) {
    for (uint32_t entry = 0; !(entry & LABEL_IS_LAST); in->at += LABEL_BYTES) {
        if (!has(in, LABEL_BYTES))
            return;
        entry = load_be32(here(in));
        note(in, entry >> 12, entry >> 9 & 7);
    }
    in->found.is_guessed = true;
    if (!has(in, CONTROL_WORD_BYTES) || read_ip(in))
        return;
    /* The second byte is reserved, which tells it from most MAC addresses that begin alike. */
    if (load_be16(here(in)) == ASSOCIATED_CHANNEL << 12)
        in->found.control = RG_CONTROL_OAM;
    else
        read_pseudowire(in);
}

static void read_backbone(reader *in) {
    if (!has(in, BACKBONE_TAG_BYTES))
        return;
    uint32_t tag = load_be32(here(in));
    note(in, tag & BACKBONE_SERVICE_BITS, tag >> 29);
    in->at += BACKBONE_TAG_BYTES;
    read_frame(in);
}

/* Returns the type that follows them. */
static unsigned read_tags(reader *in) {
    unsigned type = load_be16(here(in));
    while ((type == ETHERTYPE_VLAN || type == ETHERTYPE_SERVICE_VLAN || type == ETHERTYPE_OLD_SERVICE_VLAN) &&
           has(in, VLAN_TAG_BYTES + TYPE_BYTES)) {
        unsigned tag = load_be16(here(in) + TYPE_BYTES);
        note(in, tag & VLAN_ID_BITS, tag >> 13);
        in->at += VLAN_TAG_BYTES;
        type = load_be16(here(in));
    }
    in->at += TYPE_BYTES;
    return type;
}

static void read_frame(reader *in) {
    if (!has(in, ETHER_HDR_LEN) || in->nested_frames++ > MOST_NESTED_FRAMES)
        return;
    const uint8_t *addresses = here(in);
    in->at += ETHER_ADDRESSES_BYTES;
    unsigned type = read_tags(in);
    if (type == ETHERTYPE_IP || type == ETHERTYPE_IPV6)
        read_ip(in);
    else if (type == ETHERTYPE_PPPOE_SESSION)
        read_pppoe(in);
    else if (type == ETHERTYPE_MPLS || type == ETHERTYPE_MPLS_MULTICAST)
        read_labels(in);
    else if (type == ETHERTYPE_BACKBONE)
        read_backbone(in);
    if (in->found.ip)
        return;
    /* A small type is the frame's length, which does not name its flow. */
    in->found.hash = rg_hash_word(rg_hash_bytes(in->found.hash, addresses, ETHER_ADDRESSES_BYTES),
                                  type > ETHERMTU ? type : 0);
    uint32_t prefix = load_be32(addresses);
    if (type == ETHERTYPE_CFM)
        in->found.control = RG_CONTROL_OAM;
    else if (type == ETHERTYPE_SLOW_PROTOCOLS || prefix == IEEE_CONTROL_PREFIX ||
             prefix == CISCO_CONTROL_PREFIX)
        in->found.control = RG_CONTROL_LINK;
}

rg_headers rg_headers_read(rg_framing framing, const uint8_t *packet, size_t bytes, uint64_t seed) {
    reader in = {packet, .at = RG_VNET_HEADER_BYTES, .bytes = bytes, .found.hash = seed};
    if (framing == RG_FRAMING_WIRE && bytes)
        in.at = wire_lead_bytes(packet);
    if (framing == RG_FRAMING_WIRE || framing == RG_FRAMING_ETHERNET)
        read_frame(&in);
    else if (framing == RG_FRAMING_IP)
        read_ip(&in);
    else if (framing == RG_FRAMING_DATAGRAM && bytes >= DATAGRAM_FLOW_BYTES)
        in.found.hash = rg_hash_bytes(seed, packet, DATAGRAM_FLOW_BYTES);
    return in.found;
}
