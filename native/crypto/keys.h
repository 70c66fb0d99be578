/* What a handshake hands to the datapath. */
#pragma once
#include "wire/limits.h"

typedef enum { RG_CIPHER_AES_256_GCM, RG_CIPHER_CHACHA20_POLY1305 } rg_cipher;

/* The outcome of a handshake. Each link's key is derived from these. */
typedef struct {
    rg_cipher cipher;
    uint8_t send[RG_KEY_BYTES], receive[RG_KEY_BYTES];
    uint8_t send_id, receive_id; /* each end picks its receive_id, unlike that of any keys it still holds */
    uint64_t peer;  /* random for each run of the far end: when it changes, what was in flight is dropped */
    bool confirmed; /* the far end has them, so use them now; else wait for a datagram sealed with them */
    uint64_t opened[RG_MAX_LINKS]; /* an earlier run's statistics of these keys, which it takes no more of */
} rg_keys;
