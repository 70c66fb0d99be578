/* Chooses the library behind aead.h and crypto.h. */
#include "crypto/backend.h"
#include "crypto/crypto.h"

static const rg_backend *choose(rg_cipher cipher) {
#ifdef RG_WITH_IPSEC_MB
    if (rg_ipsec_mb.offer(cipher))
        return &rg_ipsec_mb;
#endif
    (void)cipher;
    return &rg_openssl;
}

rg_aead *rg_aead_new(rg_cipher cipher, const uint8_t key[RG_KEY_BYTES], bool sealing) {
    return choose(cipher)->create(cipher, key, sealing);
}

rg_aead *rg_aead_share(rg_aead *aead) {
    aead->borrowers++;
    return aead;
}

void rg_aead_free(rg_aead *aead) {
    if (aead && !aead->borrowers--)
        aead->backend->destroy(aead);
}

bool rg_aead_apply(rg_aead *aead, const uint8_t nonce[RG_NONCE_BYTES], uint8_t *message, size_t bytes) {
    return aead->backend->apply(aead, nonce, message, bytes);
}

const char *rg_cipher_library(rg_cipher cipher) {
    return choose(cipher)->offer(cipher);
}

bool rg_cipher_exercise(rg_cipher cipher, uint32_t bytes, uint32_t count) {
    uint8_t key[RG_KEY_BYTES] = {0}, nonce[RG_NONCE_BYTES] = {0};
    uint8_t message[RG_MAX_DATAGRAM_BYTES + RG_TAG_BYTES] = {0};
    rg_aead *aead = bytes <= RG_MAX_DATAGRAM_BYTES ? rg_aead_new(cipher, key, true) : NULL;
    bool sealed = aead;
    for (uint32_t i = 0; i < count && sealed; i++) {
        rg_store(nonce, i, sizeof i);
        sealed = rg_aead_apply(aead, nonce, message, bytes);
    }
    rg_aead_free(aead);
    return sealed;
}
