/* Datagrams for one link, end to end, so that each run of equal lengths is one GSO call. */
#pragma once
#include "wire/limits.h"

typedef struct {
    uint32_t link, count;
    struct rg_aead *sealer; /* of a draft */
    uint16_t lengths[RG_BURST_DATAGRAMS];
    uint8_t bytes[RG_BURST_BYTES];
} rg_burst;
