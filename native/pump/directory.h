/* Tells which of a hub's sites a datagram is from. Nothing on the wire says so: only a site's keys can.
 *
 * So the directory remembers which site was last proved to be at each address, and for any other address it
 * tries every site's keys. Such searches have a budget of processor time, and a failed one leaves nothing
 * behind. Handshakes have a budget of their own: after a restart, all sites send under keys that are gone.
 */
#pragma once
#include "pump/pump.h"

enum { RG_DIRECTORY_SETS = 4096, RG_DIRECTORY_WAYS = 8 };
enum { RG_SEARCH_HANDSHAKE, RG_SEARCH_SEALED, RG_SEARCH_KINDS };

typedef struct {
    rg_address source;
    rg_pump *site; /* NULL for an empty entry */
    bool trusted;  /* its last sealed datagram was that site's */
    int64_t used_ns;
} rg_directory_entry;

typedef struct {
    rg_directory_entry entries[RG_DIRECTORY_WAYS];
    int64_t barred_until_ns[RG_SEARCH_KINDS];
} rg_directory_set;

/* Zeroed, but for the first three fields. */
typedef struct {
    /* Whether the site's keys made this datagram. It must change neither. */
    bool (*is_from)(rg_pump *site, const uint8_t *datagram, size_t bytes);
    int64_t (*cpu_ns)(void); /* the clock by which searches are paid for */
    uint64_t seed;           /* keys the hash of addresses */
    int64_t paid_until_ns[RG_SEARCH_KINDS];
    rg_directory_set sets[RG_DIRECTORY_SETS];
} rg_directory;

typedef struct {
    rg_pump *site; /* that should get the datagram; NULL for none */
    bool unasked;  /* no key was tried, for want of budget */
} rg_sender;

rg_sender rg_directory_find(rg_directory *directory, rg_pump *const *sites, size_t count,
                            const rg_address *source, const uint8_t *datagram, size_t bytes, int64_t now_ns);
/* The site refused a datagram from there, so the next must be proved. */
void rg_directory_doubt(rg_directory *directory, const rg_address *source);
void rg_directory_forget(rg_directory *directory, const rg_pump *site);
