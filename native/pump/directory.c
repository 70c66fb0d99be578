#include "pump/directory.h"

#include "base/numbers.h"
#include "base/time.h"
#include "pump/sockets.h"

/* Searches take at most a fifth of a core for handshakes, and a twentieth for sealed datagrams. */
static const int64_t PRICE[RG_SEARCH_KINDS] = {[RG_SEARCH_HANDSHAKE] = 5, [RG_SEARCH_SEALED] = 20};
#define CREDIT_NS (25 * MS)
#define AFTER_FAILURE_NS (50 * MS) /* so that one address cannot spend the budget of all */

static rg_directory_set *set_of(rg_directory *directory, const rg_address *source) {
    uint64_t words[sizeof *source / sizeof(uint64_t)], hash = directory->seed;
    memcpy(words, source, sizeof words);
    for (size_t i = 0; i < sizeof words / sizeof *words; i++) {
        hash = (hash ^ words[i]) * 0x9e3779b97f4a7c15;
        hash ^= hash >> 32;
    }
    return &directory->sets[hash % RG_DIRECTORY_SETS];
}

static rg_directory_entry *look_up(rg_directory_set *set, const rg_address *source) {
    for (rg_directory_entry *each = set->entries; each < set->entries + RG_DIRECTORY_WAYS; each++)
        if (each->site && rg_address_equal(&each->source, source))
            return each;
    return NULL;
}

/* A handshake may be a recording, so its entry counts as never used until a sealed datagram follows. */
static rg_directory_entry *least_used(rg_directory_set *set) {
    rg_directory_entry *found = set->entries;
    for (rg_directory_entry *each = found; each < set->entries + RG_DIRECTORY_WAYS && found->site; each++)
        if (!each->site || each->used_ns < found->used_ns)
            found = each;
    return found;
}

static rg_pump *search(rg_directory *directory, rg_pump *const *sites, size_t count, const uint8_t *datagram,
                       size_t bytes, int kind, int64_t now_ns) {
    int64_t began_ns = directory->cpu_ns();
    size_t i = 0;
    while (i < count && !directory->is_from(sites[i], datagram, bytes))
        i++;
    int64_t cost_ns = PRICE[kind] * (directory->cpu_ns() - began_ns);
    directory->paid_until_ns[kind] = most(directory->paid_until_ns[kind], now_ns) + cost_ns;
    return i < count ? sites[i] : NULL;
}

rg_sender rg_directory_find(rg_directory *directory, rg_pump *const *sites, size_t count,
                            const rg_address *source, const uint8_t *datagram, size_t bytes, int64_t now_ns) {
    if (!count)
        return (rg_sender){0};
    bool sealed = datagram[0] & RG_SEALED;
    int kind = sealed ? RG_SEARCH_SEALED : RG_SEARCH_HANDSHAKE;
    rg_directory_set *set = set_of(directory, source);
    rg_directory_entry *known = look_up(set, source);
    rg_pump *site = known ? known->site : NULL;
    if (!site || !((sealed && known->trusted) || directory->is_from(site, datagram, bytes))) {
        if (now_ns < set->barred_until_ns[kind] || directory->paid_until_ns[kind] > now_ns + CREDIT_NS)
            return (rg_sender){.unasked = true};
        if (!(site = search(directory, sites, count, datagram, bytes, kind, now_ns))) {
            set->barred_until_ns[kind] = now_ns + AFTER_FAILURE_NS;
            return (rg_sender){0};
        }
        if (!sealed && known && known->trusted) /* a recording must not take another site's address */
            return (rg_sender){.site = site};
        known = known ? known : least_used(set);
        *known = (rg_directory_entry){.source = *source, .site = site};
    }
    if (sealed) {
        known->trusted = true;
        known->used_ns = now_ns;
    }
    return (rg_sender){.site = site};
}

void rg_directory_doubt(rg_directory *directory, const rg_address *source) {
    rg_directory_entry *known = look_up(set_of(directory, source), source);
    if (known)
        known->trusted = false;
}

void rg_directory_forget(rg_directory *directory, const rg_pump *site) {
    for (rg_directory_set *set = directory->sets; set < directory->sets + RG_DIRECTORY_SETS; set++)
        for (rg_directory_entry *each = set->entries; each < set->entries + RG_DIRECTORY_WAYS; each++)
            if (each->site == site)
                each->site = NULL;
}
