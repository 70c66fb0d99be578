/* What `bench` and `doctor` tell of the ciphers, and what a handshake is made of. */
#pragma once
#include "crypto/keys.h"

/* The library that runs the cipher on this processor, and its version. */
const char *rg_cipher_library(rg_cipher cipher);
/* Seals `count` messages of up to RG_MAX_DATAGRAM_BYTES under a throwaway key. False if it could not. */
bool rg_cipher_exercise(rg_cipher cipher, uint32_t bytes, uint32_t count);

/* All are of RG_KEY_BYTES. `out` is the shared secret or, without `far_public`, the public key. False for a
 * point of low order, or if the library refuses. */
bool rg_x25519(const uint8_t *secret, const uint8_t *far_public, uint8_t *out);
/* Seals or opens in place, with a nonce of 12 bytes. The tag of 16 follows the message. */
bool rg_chacha20_poly1305(bool sealing, const uint8_t *key, const uint8_t *nonce, const uint8_t *associated,
                          int associated_bytes, uint8_t *message, int bytes);
