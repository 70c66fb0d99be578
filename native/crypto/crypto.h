/* What `bench` and `doctor` tell of the ciphers. */
#pragma once
#include "crypto/keys.h"

/* The library that runs the cipher on this processor, and its version. */
const char *rg_cipher_library(rg_cipher cipher);
/* Seals `count` messages of up to RG_MAX_DATAGRAM_BYTES under a throwaway key. False if it could not. */
bool rg_cipher_exercise(rg_cipher cipher, uint32_t bytes, uint32_t count);
