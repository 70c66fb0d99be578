/* Session keys: sealing, opening, and the change from one set to the next.
 *
 * One set is current and seals. A newer set waits until it is confirmed, by the caller or by a datagram that
 * it opens, so a replayed handshake disturbs nothing. An older set of the same peer still opens for a while,
 * so that a change loses nothing in flight.
 *
 * No nonce comes twice: each link and direction has its own key, the nonce holds the link's sequence number,
 * and a set stops sealing long before that number could come round.
 */
#pragma once
#include "crypto/aead.h"
#include "crypto/replay.h"

enum { RG_KEY_SETS = 16 };

typedef struct {
    uint64_t serial; /* in order of adding; 0 for an empty slot */
    rg_keys keys;
    int64_t expiry_ns;
    struct {
        rg_aead *sealer, *opener; /* made on first use */
        rg_replay *replay;        /* NULL until a datagram has been opened */
        uint32_t sealed;
    } links[RG_MAX_LINKS];
} rg_key_set;

typedef struct {
    rg_key_set sets[RG_KEY_SETS];
    rg_key_set *current;
    uint64_t added, changes;
    int64_t next_expiry_ns;
    bool drafting; /* rg_keyring_seal writes only the header, and leaves the rest to rg_keyring_seal_draft */
} rg_keyring;

/* False if the cipher is unknown or the receive_id is that of the current keys. */
bool rg_keyring_add(rg_keyring *ring, const rg_keys *keys, int64_t now_ns);
void rg_keyring_expire(rg_keyring *ring, int64_t now_ns, int64_t *deadline_ns);
void rg_keyring_wipe(rg_keyring *ring);

/* Whether a burst may be sealed for this link. */
bool rg_keyring_can_seal(rg_keyring *ring, uint32_t link);
/* Seals the message that lies RG_OUTER_BYTES into `datagram`, in place. */
void rg_keyring_seal(rg_keyring *ring, uint32_t link, uint32_t sequence, uint8_t *datagram,
                     size_t message_bytes);
/* The link's current key, which stays valid until the caller frees it. */
rg_aead *rg_keyring_share_sealer(rg_keyring *ring, uint32_t link);
void rg_keyring_seal_draft(rg_aead *sealer, uint8_t *datagram, size_t message_bytes);

typedef struct {
    uint32_t link, sequence; /* the far end's */
    const uint8_t *message;
    size_t bytes;
} rg_opened;

/* One more than the newest sequence number that the current keys have opened on this link, or 0. */
uint64_t rg_keyring_opened(const rg_keyring *ring, uint32_t link);
/* Whether rg_keyring_open would take it. The datagram, the keys and the replay window stay as they are. */
bool rg_keyring_would_open(rg_keyring *ring, const uint8_t *datagram, size_t bytes);
/* Opens a datagram in place, or says why not. May change the current keys. */
bool rg_keyring_open(rg_keyring *ring, uint8_t *datagram, size_t bytes, int64_t now_ns, rg_opened *opened,
                     rg_drop_reason *refusal);
