/* The two primitives of a handshake, from the OpenSSL that is loaded anyway. */
#include <openssl/err.h>
#include <openssl/evp.h>

#include "crypto/crypto.h"
#include "wire/message.h"

static bool exchange(EVP_PKEY *own, const uint8_t *far_public, uint8_t *shared) {
    EVP_PKEY *far = EVP_PKEY_new_raw_public_key(EVP_PKEY_X25519, NULL, far_public, RG_KEY_BYTES);
    EVP_PKEY_CTX *context = EVP_PKEY_CTX_new(own, NULL);
    bool done = far && context && EVP_PKEY_derive_init(context) > 0 &&
                EVP_PKEY_derive_set_peer(context, far) > 0 &&
                EVP_PKEY_derive(context, shared, &(size_t){RG_KEY_BYTES}) > 0;
    EVP_PKEY_CTX_free(context);
    EVP_PKEY_free(far);
    return done;
}

bool rg_x25519(const uint8_t *secret, const uint8_t *far_public, uint8_t *out) {
    EVP_PKEY *own = EVP_PKEY_new_raw_private_key(EVP_PKEY_X25519, NULL, secret, RG_KEY_BYTES);
    bool done = own && (far_public ? exchange(own, far_public, out)
                                   : EVP_PKEY_get_raw_public_key(own, out, &(size_t){RG_KEY_BYTES}) > 0);
    EVP_PKEY_free(own);
    ERR_clear_error();
    return done;
}

bool rg_chacha20_poly1305(bool sealing, const uint8_t *key, const uint8_t *nonce, const uint8_t *associated,
                          int associated_bytes, uint8_t *message, int bytes) {
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    uint8_t *tag = message + bytes;
    int written;
    bool done = context &&
                EVP_CipherInit_ex(context, EVP_chacha20_poly1305(), NULL, key, nonce, sealing) > 0 &&
                (sealing || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, RG_TAG_BYTES, tag) > 0) &&
                EVP_CipherUpdate(context, NULL, &written, associated, associated_bytes) > 0 &&
                EVP_CipherUpdate(context, message, &written, message, bytes) > 0 &&
                EVP_CipherFinal_ex(context, tag, &written) > 0 &&
                (!sealing || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, RG_TAG_BYTES, tag) > 0);
    EVP_CIPHER_CTX_free(context);
    ERR_clear_error();
    return done;
}
