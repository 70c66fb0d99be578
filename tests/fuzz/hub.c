/* How a hub finds the site of a datagram, and of a packet. The first byte picks one.
 *
 * Keys are stood in for: a datagram's second byte names the site that made it.
 */
#include "base/ip.h"
#include "base/time.h"
#include "input.h"
#include "pump/directory.h"
#include "pump/networks.h"

enum { SITES = 200, STRANGER = SITES, ADDRESSES = 16, TRY_NS = 5000 };

struct rg_pump {
    uint8_t key;
    bool removed;
};

static rg_pump all_sites[SITES];
static int64_t spent_ns;

static bool is_from(rg_pump *site, const uint8_t *datagram, size_t bytes) {
    REQUIRE(!site->removed && bytes == 2);
    spent_ns += TRY_NS;
    return datagram[1] == site->key;
}

static int64_t cpu_ns(void) {
    return spent_ns;
}

/* No site gets another's handshake, a stranger leaves no entry, and searches keep to their budget. */
static void directory(input *script) {
    static rg_directory tested;
    tested = (rg_directory){.is_from = is_from, .cpu_ns = cpu_ns, .seed = take(script, 2)};
    rg_pump *sites[SITES];
    size_t count = SITES;
    for (size_t i = 0; i < SITES; i++)
        *(sites[i] = &all_sites[i]) = (rg_pump){.key = i};
    bool has_heard_a_site = false;
    int64_t now_ns = SECOND, asked = spent_ns = 0;
    while (script->left) {
        uint32_t flags = take(script, 1), key = take(script, 1), copies = 1 + take_magnitude(script, 8);
        rg_address source = {.port = 1 + take_below(script, ADDRESSES)};
        const uint8_t datagram[2] = {flags & RG_SEALED, key};
        if (flags & 1)
            now_ns += take_magnitude(script, 30);
        if (flags == 2 && count) {
            size_t place = key % count;
            sites[place]->removed = true;
            rg_directory_forget(&tested, sites[place]);
            sites[place] = sites[--count];
        }
        bool is_a_site = key < STRANGER && !all_sites[key].removed;
        has_heard_a_site |= is_a_site;
        for (; copies--; asked++, source.scope += !!(flags & 4)) {
            rg_sender sender = rg_directory_find(&tested, sites, count, &source, datagram, 2, now_ns);
            if (sender.site && sender.site->key != key) {
                /* It went by the address alone, and the site's datapath refuses it. */
                REQUIRE(datagram[0] & RG_SEALED && !sender.site->removed);
                rg_directory_doubt(&tested, &source);
            }
            REQUIRE(sender.site || sender.unasked || !is_a_site);
        }
        /* One try for each datagram, a quarter of the time, and what the two budgets lend. */
        REQUIRE(spent_ns <= asked * TRY_NS + (now_ns - SECOND) / 4 + 10 * MS);
    }
    for (size_t set = 0; set < RG_DIRECTORY_SETS && !has_heard_a_site; set++)
        REQUIRE(!tested.sets[set].entries[0].site);
}

static rg_inner_address take_address(input *script, uint8_t version) {
    rg_inner_address address = {.version = version};
    take_bytes(script, address.bytes + (version == 4 ? 2 : 14), 2);
    return address;
}

/* The search agrees with a look at every network, and reads no byte past the packet. */
static void networks(input *script) {
    rg_network given[4];
    size_t count = take_below(script, 5);
    for (size_t i = 0; i < count; i++) {
        uint8_t version = take(script, 1) & 1 ? 6 : 4;
        given[i] = (rg_network){.first = take_address(script, version), .site = &all_sites[i]};
        given[i].last = take_address(script, version);
    }
    rg_networks tested = {0};
    if (rg_networks_replace(&tested, given, count))
        return;
    size_t bytes = script->left;
    uint8_t *packet = exact_copy(script->at, bytes);
    rg_packet_is_multicast(packet, bytes);
    for (rg_packet_end end = RG_SOURCE; end <= RG_DESTINATION; end++) {
        rg_pump *owner = NULL;
        for (size_t i = 0; i < count; i++) {
            bool v4 = given[i].first.version == 4;
            size_t length = v4 ? 4 : 16;
            if (bytes < RG_VNET_HEADER_BYTES + (v4 ? IPV4_BYTES : IPV6_BYTES))
                continue;
            const uint8_t *ip = packet + RG_VNET_HEADER_BYTES, *at = ip + (v4 ? 12 : 8) + length * end;
            if ((v4 ? is_ipv4(ip) : ip[0] >> 4 == 6) && memcmp(given[i].first.bytes, at, length) <= 0 &&
                memcmp(at, given[i].last.bytes, length) <= 0) {
                REQUIRE(!owner);
                owner = given[i].site;
            }
        }
        REQUIRE(rg_networks_owner(&tested, packet, bytes, end) == owner);
    }
    free(packet);
    free(tested.sorted);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes) {
    input script = {data, bytes};
    (take(&script, 1) & 1 ? directory : networks)(&script);
    return 0;
}
