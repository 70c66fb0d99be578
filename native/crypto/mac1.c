#include "crypto/mac1.h"

#include <openssl/opensslv.h>
#if OPENSSL_VERSION_NUMBER < 0x30000000L
#error "raptor-gw needs OpenSSL 3.0 or later"
#endif

#include <openssl/core_names.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <stdlib.h>
#include <string.h>

enum {
    SEEN_SETS = 2048,
    SEEN_WAYS = 8,          /* with fewer, a handful of recordings could evict each other for ever */
    INTERVAL_NS = 20000000, /* 50 a second cost Python about 1% of a core */
    BURST = 16,
};

struct rg_mac1 {
    EVP_MAC_CTX *keys[RG_MAX_MAC1_KEYS];
    uint64_t seen[SEEN_SETS][SEEN_WAYS];    /* newest first */
    int64_t paid_until_ns[RG_MAX_LINKS][2]; /* for strangers, and for the peer */
};

static EVP_MAC_CTX *new_mac(const uint8_t *key) {
    EVP_MAC *algorithm = EVP_MAC_fetch(NULL, OSSL_MAC_NAME_BLAKE2SMAC, NULL);
    EVP_MAC_CTX *context = algorithm ? EVP_MAC_CTX_new(algorithm) : NULL;
    EVP_MAC_free(algorithm);
    size_t bytes = RG_MAC_BYTES;
    const OSSL_PARAM parameters[] = {OSSL_PARAM_size_t(OSSL_MAC_PARAM_SIZE, &bytes), OSSL_PARAM_END};
    if (context && EVP_MAC_init(context, key, RG_KEY_BYTES, parameters))
        return context;
    EVP_MAC_CTX_free(context);
    return NULL;
}

static bool compute_mac(EVP_MAC_CTX *context, const uint8_t *message, size_t bytes, uint8_t *mac) {
    return EVP_MAC_init(context, NULL, 0, NULL) && EVP_MAC_update(context, message, bytes) &&
           EVP_MAC_final(context, mac, &(size_t){0}, RG_MAC_BYTES);
}

bool rg_handshake_mac(const uint8_t *key, const uint8_t *message, size_t bytes, uint8_t *mac) {
    EVP_MAC_CTX *context = new_mac(key);
    bool done = context && compute_mac(context, message, bytes, mac);
    EVP_MAC_CTX_free(context);
    return done;
}

rg_mac1 *rg_mac1_new(void) {
    return calloc(1, sizeof(rg_mac1));
}

static void free_keys(EVP_MAC_CTX **keys) {
    for (size_t i = 0; i < RG_MAX_MAC1_KEYS; i++)
        EVP_MAC_CTX_free(keys[i]);
}

void rg_mac1_free(rg_mac1 *mac1) {
    if (mac1)
        free_keys(mac1->keys);
    free(mac1);
}

bool rg_mac1_set_keys(rg_mac1 *mac1, const uint8_t *keys, size_t count) {
    if (count > RG_MAX_MAC1_KEYS)
        return false;
    EVP_MAC_CTX *fresh[RG_MAX_MAC1_KEYS] = {0};
    for (size_t i = 0; i < count; i++) {
        fresh[i] = new_mac(keys + i * RG_KEY_BYTES);
        if (!fresh[i]) {
            free_keys(fresh);
            return false;
        }
    }
    free_keys(mac1->keys);
    memcpy(mac1->keys, fresh, sizeof fresh);
    return true;
}

bool rg_mac1_is_authentic(rg_mac1 *mac1, const uint8_t *datagram, size_t bytes) {
    if (bytes <= RG_MAC_BYTES || bytes > RG_MAX_HANDSHAKE_BYTES + RG_MAC_BYTES)
        return false;
    const uint8_t *mac = datagram + bytes - RG_MAC_BYTES;
    uint8_t expected[RG_MAC_BYTES];
    for (size_t i = 0; i < RG_MAX_MAC1_KEYS && mac1->keys[i]; i++)
        if (compute_mac(mac1->keys[i], datagram, bytes - RG_MAC_BYTES, expected) &&
            CRYPTO_memcmp(expected, mac, RG_MAC_BYTES) == 0)
            return true;
    return false;
}

/* False if it was remembered already. One hello may be sent on every link, so each link counts apart. */
static bool remember(rg_mac1 *mac1, uint32_t link, const uint8_t *mac) {
    uint64_t halves[2];
    memcpy(halves, mac, sizeof halves);
    uint64_t *set = mac1->seen[(halves[0] + link) % SEEN_SETS];
    for (size_t way = 0; way < SEEN_WAYS; way++)
        if (set[way] == halves[1])
            return false;
    memmove(set + 1, set, (SEEN_WAYS - 1) * sizeof *set);
    set[0] = halves[1];
    return true;
}

static bool take_token(int64_t *paid_until_ns, int64_t now_ns) {
    int64_t until_ns = (*paid_until_ns > now_ns ? *paid_until_ns : now_ns) + INTERVAL_NS;
    if (until_ns - now_ns > (int64_t)BURST * INTERVAL_NS)
        return false;
    *paid_until_ns = until_ns;
    return true;
}

rg_mac1_verdict rg_mac1_check(rg_mac1 *mac1, uint32_t link, bool from_peer, const uint8_t *datagram,
                              size_t bytes, int64_t now_ns) {
    if (!rg_mac1_is_authentic(mac1, datagram, bytes))
        return RG_MAC1_WRONG_MAC;
    /* Remembered even if it is limited, so that a flood of recordings is spent at once. */
    if (!remember(mac1, link, datagram + bytes - RG_MAC_BYTES))
        return RG_MAC1_REPEATED;
    return take_token(&mac1->paid_until_ns[link][from_peer], now_ns) ? RG_MAC1_PASSED : RG_MAC1_LIMITED;
}
