/* Decides which handshakes are worth waking Python for. No I/O, and no memory per sender.
 *
 * A handshake ends in a keyed BLAKE2s of the rest. Strangers fail that. Whoever replays recorded ones gets
 * each past at most once for as long as it is remembered, and then only at the strangers' rate, which is
 * kept apart from that of the link's current peer.
 */
#pragma once
#include "wire/limits.h"

enum {
    RG_MAC_BYTES = 16,
    RG_MAX_HANDSHAKE_BYTES = 1216, /* with its MAC, a base datagram */
    RG_MAX_MAC1_KEYS = 2,          /* the old and the new, while a pre-shared key is changed */
};

typedef enum {
    RG_MAC1_PASSED,
    RG_MAC1_WRONG_MAC,
    RG_MAC1_REPEATED,
    RG_MAC1_LIMITED,
} rg_mac1_verdict;

typedef struct rg_mac1 rg_mac1;

/* A handshake is a message without the RG_SEALED bit, followed by this MAC under a mac1 key. */
bool rg_handshake_mac(const uint8_t *key, const uint8_t *message, size_t bytes, uint8_t *mac);

/* It has no keys at first, so nothing passes. */
rg_mac1 *rg_mac1_new(void);
void rg_mac1_free(rg_mac1 *mac1);
/* False, with the keys as they were, if there are too many or memory ran out. */
bool rg_mac1_set_keys(rg_mac1 *mac1, const uint8_t *keys, size_t count);
/* Whether one of the keys made this handshake. Nothing is remembered. */
bool rg_mac1_is_authentic(rg_mac1 *mac1, const uint8_t *datagram, size_t bytes);
/* What passes has a message of 1 to RG_MAX_HANDSHAKE_BYTES before its MAC. */
rg_mac1_verdict rg_mac1_check(rg_mac1 *mac1, uint32_t link, bool from_peer, const uint8_t *datagram,
                              size_t bytes, int64_t now_ns);
