/* This calls the provider that EVP would call (provider-cipher(7)). For each message, EVP 3.0 asks it for the
 * nonce's length by name, which is a fifth of the time for a full datagram and nearly half for a small one.
 */
#include "crypto/backend.h"

#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/provider.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    rg_aead common;
    EVP_CIPHER *cipher; /* keeps its provider loaded */
    void *context;
    OSSL_FUNC_cipher_newctx_fn *new_context;
    OSSL_FUNC_cipher_freectx_fn *free_context;
    OSSL_FUNC_cipher_encrypt_init_fn *begin;
    OSSL_FUNC_cipher_update_fn *update;
    OSSL_FUNC_cipher_final_fn *finish;
    OSSL_FUNC_cipher_get_ctx_params_fn *get_parameters;
} provided;

static void take_function(provided *aead, const OSSL_DISPATCH *entry) {
    if (entry->function_id == OSSL_FUNC_CIPHER_NEWCTX)
        aead->new_context = OSSL_FUNC_cipher_newctx(entry);
    else if (entry->function_id == OSSL_FUNC_CIPHER_FREECTX)
        aead->free_context = OSSL_FUNC_cipher_freectx(entry);
    else if (entry->function_id == OSSL_FUNC_CIPHER_ENCRYPT_INIT && aead->common.sealing)
        aead->begin = OSSL_FUNC_cipher_encrypt_init(entry);
    else if (entry->function_id == OSSL_FUNC_CIPHER_DECRYPT_INIT && !aead->common.sealing)
        aead->begin = OSSL_FUNC_cipher_decrypt_init(entry);
    else if (entry->function_id == OSSL_FUNC_CIPHER_UPDATE)
        aead->update = OSSL_FUNC_cipher_update(entry);
    else if (entry->function_id == OSSL_FUNC_CIPHER_FINAL)
        aead->finish = OSSL_FUNC_cipher_final(entry);
    else if (entry->function_id == OSSL_FUNC_CIPHER_GET_CTX_PARAMS)
        aead->get_parameters = OSSL_FUNC_cipher_get_ctx_params(entry);
}

/* A fetched cipher goes by the first of its algorithm's names, which are joined by colons. */
static bool implements(const OSSL_ALGORITHM *algorithm, const EVP_CIPHER *cipher) {
    const char *name = EVP_CIPHER_get0_name(cipher);
    size_t length = strcspn(algorithm->algorithm_names, ":");
    return length == strlen(name) && memcmp(algorithm->algorithm_names, name, length) == 0;
}

static bool make_context(provided *aead) {
    const OSSL_PROVIDER *provider = EVP_CIPHER_get0_provider(aead->cipher);
    const OSSL_ALGORITHM *all = OSSL_PROVIDER_query_operation(provider, OSSL_OP_CIPHER, &(int){0});
    for (const OSSL_ALGORITHM *each = all; each && each->algorithm_names && !aead->new_context; each++)
        if (implements(each, aead->cipher))
            for (const OSSL_DISPATCH *entry = each->implementation; entry->function_id; entry++)
                take_function(aead, entry);
    OSSL_PROVIDER_unquery_operation(provider, OSSL_OP_CIPHER, all);
    if (aead->new_context && aead->free_context && aead->begin && aead->update && aead->finish &&
        aead->get_parameters)
        aead->context = aead->new_context(OSSL_PROVIDER_get0_provider_ctx(provider));
    return aead->context;
}

static const char *offer(rg_cipher cipher) {
    (void)cipher;
    return OpenSSL_version(OPENSSL_VERSION);
}

static void destroy(rg_aead *common) {
    provided *aead = (provided *)common;
    if (aead->context)
        aead->free_context(aead->context);
    EVP_CIPHER_free(aead->cipher);
    free(aead);
}

static rg_aead *create(rg_cipher cipher, const uint8_t key[RG_KEY_BYTES], bool sealing) {
    provided *aead = calloc(1, sizeof *aead);
    if (!aead)
        return NULL;
    aead->common = (rg_aead){.backend = &rg_openssl, .sealing = sealing};
    aead->cipher =
        EVP_CIPHER_fetch(NULL, cipher == RG_CIPHER_AES_256_GCM ? "AES-256-GCM" : "ChaCha20-Poly1305", NULL);
    if (aead->cipher && make_context(aead) && aead->begin(aead->context, key, RG_KEY_BYTES, NULL, 0, NULL))
        return &aead->common;
    destroy(&aead->common);
    return NULL;
}

static bool apply(rg_aead *common, const uint8_t nonce[RG_NONCE_BYTES], uint8_t *message, size_t bytes) {
    provided *aead = (provided *)common;
    OSSL_PARAM tag[] = {OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, message + bytes, RG_TAG_BYTES),
                        OSSL_PARAM_END};
    size_t written;
    return aead->begin(aead->context, NULL, 0, nonce, RG_NONCE_BYTES, common->sealing ? NULL : tag) &&
           aead->update(aead->context, message, &written, bytes, message, bytes) &&
           aead->finish(aead->context, message + bytes, &written, 0) &&
           (!common->sealing || aead->get_parameters(aead->context, tag));
}

const rg_backend rg_openssl = {offer, create, destroy, apply};
