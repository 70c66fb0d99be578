/* The parsers that need no session, at full speed: packets from and to the device, symbols, reports, and the
 * mac1 in front of the handshake. The first byte picks one. */
#include <netinet/in.h>

#include "crypto/mac1.h"
#include "input.h"
#include "pump/super_packet.h"
#include "queue/classify.h"
#include "wire/report.h"
#include "wire/symbol.h"

/* A mark changes ECN's two bits and IPv4's checksum, and never the flow. */
static void packet(rg_framing framing, const uint8_t *data, size_t bytes) {
    uint8_t *copy = exact_copy(data, bytes);
    rg_settings settings = {.framing = framing, .rule_count = 2};
    settings.rules[0] = (rg_class_rule){RG_CLASS_VIDEO, .first_port = 1, .last_port = 30000};
    settings.rules[1] = (rg_class_rule){RG_CLASS_VOICE, .ip_version = 6, .prefix_bits = 127};
    rg_class plain = rg_classify(&settings, copy, bytes, 1);
    bool marked = rg_mark_congestion(framing, copy, bytes);
    rg_class after = rg_classify(&settings, copy, bytes, 1);
    size_t changed = 0;
    for (size_t i = 0; i < bytes; i++)
        changed += copy[i] != data[i];
    REQUIRE(changed <= (marked ? 3 : 0));
    REQUIRE(plain.flow == after.flow && plain.traffic_class == after.traffic_class);
    free(copy);
}

/* Whatever is read can be written no longer, and then reads back the same. */
static void short_symbol(const uint8_t *data, size_t bytes) {
    static uint8_t blocks[2][RG_MAX_SYMBOL_BYTES], written[RG_MAX_DATAGRAM_BYTES];
    rg_fragment first, second;
    if (!rg_short_symbol_read(&first, data, bytes, blocks[0]))
        return;
    size_t length = rg_short_symbol_write(&first, 0, written);
    REQUIRE(rg_can_be_short(&first) && length <= bytes);
    REQUIRE(rg_short_symbol_read(&second, written, length, blocks[1]));
    REQUIRE(second.lane == first.lane && second.block == first.block && second.bytes == first.bytes);
    REQUIRE(!memcmp(first.data, second.data, first.bytes));
}

static void symbol(const uint8_t *data, size_t bytes) {
    rg_fragment fragment;
    if (bytes && rg_is_short(data))
        short_symbol(data, bytes);
    if (!bytes || !rg_fragment_read(&fragment, data, bytes))
        return;
    REQUIRE(fragment.data + fragment.bytes == data + bytes);
    REQUIRE(fragment.offset + fragment.bytes <= fragment.shape.symbol_bytes);
    REQUIRE(fragment.shape.symbol_bytes <= RG_MAX_SYMBOL_BYTES && fragment.shape.k <= RG_MAX_BLOCK_SYMBOLS);
    REQUIRE(fragment.shape.bytes && fragment.shape.bytes <= fragment.shape.k * fragment.shape.symbol_bytes);
}

/* Whatever is read can be written within a datagram, and then reads back the same. */
static void report(const uint8_t *data, size_t bytes) {
    rg_report first, second;
    uint8_t written[2][RG_BASE_DATAGRAM_BYTES - RG_SEAL_BYTES];
    if (!rg_report_read(&first, data, bytes))
        return;
    size_t length = rg_report_write(&first, 0, written[0]);
    REQUIRE(rg_report_read(&second, written[0], length));
    REQUIRE(rg_report_write(&second, 0, written[1]) == length && !memcmp(written[0], written[1], length));
}

/* Only a handshake with the right MAC passes, once on each link, and a flood does not. */
static void mac1(input *script) {
    enum { MOST_HELLOS = 64, MOST_AT_ONCE = 32 };
    static const uint8_t keys[3][RG_KEY_BYTES] = {{1}, {2}, {3}}; /* the last is a stranger's */
    rg_mac1 *tested = rg_mac1_new();
    REQUIRE(rg_mac1_set_keys(tested, keys[0], 2));
    int64_t now_ns = 1;
    unsigned passed_at_once[RG_MAX_LINKS] = {0};
    for (int hellos = 0; hellos < MOST_HELLOS && script->left; hellos++) {
        uint32_t key = take_below(script, 4), link = take_below(script, RG_MAX_LINKS),
                 flags = take(script, 1);
        size_t message_bytes = take_magnitude(script, 11),
               bytes = message_bytes + (key < 3 ? RG_MAC_BYTES : 0);
        uint8_t *datagram = calloc(1, bytes);
        take_bytes(script, datagram, least(message_bytes, flags >> 2));
        if (key < 3)
            REQUIRE(rg_handshake_mac(keys[key], datagram, message_bytes, datagram + message_bytes));
        if (flags & 2) {
            now_ns += take_magnitude(script, 36);
            memset(passed_at_once, 0, sizeof passed_at_once);
        }
        rg_mac1_verdict verdict = rg_mac1_check(tested, link, flags & 1, datagram, bytes, now_ns);
        bool authentic = key < 2 && message_bytes && message_bytes <= RG_MAX_HANDSHAKE_BYTES;
        REQUIRE(key == 3 || authentic == (verdict != RG_MAC1_WRONG_MAC));
        REQUIRE((passed_at_once[link] += verdict == RG_MAC1_PASSED) <= MOST_AT_ONCE);
        REQUIRE(rg_mac1_check(tested, link, flags & 1, datagram, bytes, now_ns) != RG_MAC1_PASSED);
        free(datagram);
    }
    rg_mac1_free(tested);
}

/* UDP packets of one flow, each with a byte changed: those that join split into as many again. */
static void super_packet(input *script) {
    static rg_super_packet joined;
    joined.count = joined.bytes = 0;
    bool v6 = take(script, 1) & 1;
    size_t bytes = 1 + take_magnitude(script, 16), start = v6 ? 40 : 20;
    uint8_t header[RG_VNET_HEADER_BYTES + 40 + 8] = {1, [6] = start, [8] = 6};
    uint8_t *ip = header + RG_VNET_HEADER_BYTES;
    uint16_t udp_bytes = bytes - RG_VNET_HEADER_BYTES - start;
    ip[0] = v6 ? 0x60 : 0x45;
    ip[v6 ? 6 : 9] = IPPROTO_UDP;
    memcpy(ip + (v6 ? 4 : 2), &(uint16_t){htons(udp_bytes + (v6 ? 0 : start))}, 2);
    memcpy(ip + start + 4, &(uint16_t){htons(udp_bytes)}, 2);
    uint8_t *packet = calloc(1, bytes);
    do {
        uint8_t *changed = header + take_below(script, sizeof header);
        *changed ^= take(script, 1);
        memcpy(packet, header, least(bytes, sizeof header));
        ip[5] += !v6; /* the ID */
    } while (rg_super_packet_add(&joined, packet, bytes));
    rg_super_packet_finish(&joined);
    REQUIRE(joined.bytes <= UINT16_MAX);
    rg_segments segments = rg_super_packet_split(joined.packet, joined.bytes);
    for (size_t each; rg_segments_next(&segments, &each); joined.count--)
        REQUIRE(each == bytes);
    REQUIRE(!joined.count);
    free(packet);
}

/* No byte of the payload is lost or made up. */
static void split(const uint8_t *data, size_t bytes) {
    uint8_t *copy = exact_copy(data, bytes);
    rg_segments segments = rg_super_packet_split(copy, bytes);
    size_t at = segments.header_bytes, each;
    for (const uint8_t *one; (one = rg_segments_next(&segments, &each)); at += each) {
        each -= segments.header_bytes;
        REQUIRE(memcmp(one + segments.header_bytes, data + at, each) == 0);
    }
    REQUIRE(at == bytes);
    free(copy);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes) {
    input rest = {data, bytes};
    enum { SYMBOL = RG_FRAMING_STREAM + 1, REPORT, MAC1, JOIN, SPLIT, CHOICES };
    uint32_t choice = take_below(&rest, CHOICES);
    if (choice <= RG_FRAMING_STREAM)
        packet(choice, rest.at, rest.left);
    else if (choice == SYMBOL)
        symbol(rest.at, rest.left);
    else if (choice == REPORT)
        report(rest.at, rest.left);
    else if (choice == MAC1)
        mac1(&rest);
    else if (choice == JOIN)
        super_packet(&rest);
    else
        split(rest.at, rest.left);
    return 0;
}
