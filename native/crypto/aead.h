/* One key of AES-256-GCM or ChaCha20-Poly1305, for one direction. */
#pragma once
#include "crypto/keys.h"
#include "wire/message.h"

enum { RG_NONCE_BYTES = 12 };

typedef struct rg_aead rg_aead;

/* NULL if the library lacks the cipher, or memory ran out. */
rg_aead *rg_aead_new(rg_cipher cipher, const uint8_t key[RG_KEY_BYTES], bool sealing);
/* Returns `aead`, which must then be freed once more. */
rg_aead *rg_aead_share(rg_aead *aead);
/* The last of these wipes the key. NULL is allowed. */
void rg_aead_free(rg_aead *aead);
/* Seals or opens in place, as `aead` was made to. The tag follows the message. */
bool rg_aead_apply(rg_aead *aead, const uint8_t nonce[RG_NONCE_BYTES], uint8_t *message, size_t bytes);
