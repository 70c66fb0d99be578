/* Bursts that are sealed after they have left the datapath. */
#include "datapath/datapath.h"
#include "datapath/state.h"

bool rg_datapath_draft(rg_datapath *datapath, rg_burst *burst, int64_t drained_ns, int64_t now_ns) {
    datapath->keyring.drafting = true;
    bool filled = rg_datapath_emit(datapath, burst, drained_ns, now_ns);
    datapath->keyring.drafting = false;
    burst->sealer = filled ? rg_keyring_share_sealer(&datapath->keyring, burst->link) : NULL;
    return filled;
}

void rg_burst_seal(rg_burst *burst) {
    for (size_t i = 0, at = 0; burst->sealer && i < burst->count; at += burst->lengths[i++])
        rg_keyring_seal_draft(burst->sealer, burst->bytes + at, burst->lengths[i] - RG_SEAL_BYTES);
}

void rg_burst_release(rg_burst *burst) {
    rg_aead_free(burst->sealer);
    burst->sealer = NULL;
}

size_t rg_burst_bytes(const rg_burst *burst) {
    size_t bytes = 0;
    for (size_t i = 0; i < burst->count; i++)
        bytes += burst->lengths[i];
    return bytes;
}
