/* AES-256-GCM from Intel's Multi-Buffer Crypto for IPsec library, which has code for VAES. OpenSSL 3.0 has
 * none. native/extension.py defines RG_WITH_IPSEC_MB where the library is installed. */
#include "crypto/backend.h"

#ifdef RG_WITH_IPSEC_MB
#define LINUX /* without it, the header leaves the keys unaligned */
#include <intel-ipsec-mb.h>
#include <openssl/crypto.h>
#include <pthread.h>
#include <stdlib.h>

typedef struct {
    rg_aead common;
    struct gcm_key_data key;
    struct gcm_context_data context;
} gcm;

/* The table of functions for this processor, or NULL. The direct calls keep no state in it. */
static IMB_MGR *manager;
static pthread_once_t looked = PTHREAD_ONCE_INIT;

/* Without AVX2 the library is no faster than OpenSSL. */
static void look_at_processor(void) {
    if ((imb_get_feature_flags() & IMB_CPUFLAGS_AVX2) != IMB_CPUFLAGS_AVX2 || !(manager = alloc_mb_mgr(0)))
        return;
    init_mb_mgr_auto(manager, NULL);
    if (imb_get_errno(manager)) {
        free_mb_mgr(manager);
        manager = NULL;
    }
}

static const char *offer(rg_cipher cipher) {
    pthread_once(&looked, look_at_processor);
    if (!manager || cipher != RG_CIPHER_AES_256_GCM)
        return NULL;
    bool vaes = (manager->features & IMB_CPUFLAGS_AVX512_T2) == IMB_CPUFLAGS_AVX512_T2;
    return vaes ? "intel-ipsec-mb " IMB_VERSION_STR " with VAES" : "intel-ipsec-mb " IMB_VERSION_STR;
}

static rg_aead *create(rg_cipher cipher, const uint8_t key[RG_KEY_BYTES], bool sealing) {
    (void)cipher;
    gcm *state = aligned_alloc(_Alignof(gcm), sizeof *state);
    if (!state)
        return NULL;
    state->common = (rg_aead){.backend = &rg_ipsec_mb, .sealing = sealing};
    IMB_AES256_GCM_PRE(manager, key, &state->key);
    return &state->common;
}

static void destroy(rg_aead *aead) {
    OPENSSL_cleanse(aead, sizeof(gcm));
    free(aead);
}

static bool apply(rg_aead *aead, const uint8_t nonce[RG_NONCE_BYTES], uint8_t *message, size_t bytes) {
    gcm *state = (gcm *)aead;
    if (aead->sealing) {
        IMB_AES256_GCM_ENC(manager, &state->key, &state->context, message, message, bytes, nonce, NULL, 0,
                           message + bytes, RG_TAG_BYTES);
        return true;
    }
    uint8_t tag[RG_TAG_BYTES];
    IMB_AES256_GCM_DEC(manager, &state->key, &state->context, message, message, bytes, nonce, NULL, 0, tag,
                       RG_TAG_BYTES);
    return CRYPTO_memcmp(tag, message + bytes, RG_TAG_BYTES) == 0;
}

const rg_backend rg_ipsec_mb = {offer, create, destroy, apply};
#endif
