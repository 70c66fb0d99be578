/* A library that can run a cipher. ciphers.c takes the first that has the cipher on this processor. */
#pragma once
#include "crypto/aead.h"

typedef struct rg_backend rg_backend;

/* The start of each backend's own state. */
struct rg_aead {
    const rg_backend *backend;
    bool sealing;
    unsigned borrowers;
};

struct rg_backend {
    /* The library's name and version, or NULL if it cannot run this cipher here. */
    const char *(*offer)(rg_cipher cipher);
    rg_aead *(*create)(rg_cipher cipher, const uint8_t key[RG_KEY_BYTES], bool sealing);
    void (*destroy)(rg_aead *aead);
    bool (*apply)(rg_aead *aead, const uint8_t nonce[RG_NONCE_BYTES], uint8_t *message, size_t bytes);
};

extern const rg_backend rg_ipsec_mb, rg_openssl;
