#include "crypto/keyring.h"

#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <stdlib.h>
#include <string.h>

#define GRACE_NS (10 * SECOND)
#define MAX_SEALED ((1u << 31) - RG_BURST_DATAGRAMS)
#define LINK_KEY_LABEL "raptor-gw link "

static void wipe(rg_key_set *set) {
    if (!set->serial)
        return;
    for (unsigned link = 0; link < RG_MAX_LINKS; link++) {
        rg_aead_free(set->links[link].sealer);
        rg_aead_free(set->links[link].opener);
        free(set->links[link].replay);
    }
    OPENSSL_cleanse(set, sizeof *set);
}

void rg_keyring_wipe(rg_keyring *ring) {
    for (unsigned i = 0; i < RG_KEY_SETS; i++)
        wipe(&ring->sets[i]);
    ring->current = NULL;
}

static void expire_later(rg_keyring *ring, rg_key_set *set, int64_t now_ns) {
    set->expiry_ns = now_ns + GRACE_NS;
    ring->next_expiry_ns = least(ring->next_expiry_ns, set->expiry_ns);
}

void rg_keyring_expire(rg_keyring *ring, int64_t now_ns, int64_t *deadline_ns) {
    if (!has_come(ring->next_expiry_ns, now_ns, deadline_ns))
        return;
    ring->next_expiry_ns = NEVER;
    for (rg_key_set *set = ring->sets; set < ring->sets + RG_KEY_SETS; set++)
        if (set->serial && has_come(set->expiry_ns, now_ns, &ring->next_expiry_ns))
            wipe(set);
    *deadline_ns = least(*deadline_ns, ring->next_expiry_ns);
}

static void make_current(rg_keyring *ring, rg_key_set *chosen, int64_t now_ns) {
    if (ring->current)
        expire_later(ring, ring->current, now_ns);
    for (rg_key_set *set = ring->sets; set < ring->sets + RG_KEY_SETS; set++)
        if (set->serial < chosen->serial && set->keys.peer != chosen->keys.peer)
            wipe(set);
    chosen->keys.confirmed = true;
    chosen->expiry_ns = NEVER;
    ring->current = chosen;
    ring->changes++;
}

static rg_key_set *find(rg_keyring *ring, uint8_t receive_id) {
    if (ring->current && ring->current->keys.receive_id == receive_id)
        return ring->current;
    for (rg_key_set *set = ring->sets; set < ring->sets + RG_KEY_SETS; set++)
        if (set->serial && set->keys.receive_id == receive_id)
            return set;
    return NULL;
}

/* The oldest slot, sparing the keys that were current last: a flood of hellos must not push those out. */
static rg_key_set *spare_slot(rg_keyring *ring) {
    rg_key_set *previous = NULL, *oldest = NULL;
    for (rg_key_set *set = ring->sets; set < ring->sets + RG_KEY_SETS; set++)
        if (set != ring->current && set->keys.confirmed && (!previous || set->serial > previous->serial))
            previous = set;
    for (rg_key_set *set = ring->sets; set < ring->sets + RG_KEY_SETS; set++)
        if (set != ring->current && set != previous && (!oldest || set->serial < oldest->serial))
            oldest = set;
    return oldest;
}

bool rg_keyring_add(rg_keyring *ring, const rg_keys *keys, int64_t now_ns) {
    rg_key_set *set = find(ring, keys->receive_id);
    if ((set && set == ring->current) || (unsigned)keys->cipher > RG_CIPHER_CHACHA20_POLY1305)
        return false;
    set = set ? set : spare_slot(ring);
    wipe(set);
    set->serial = ++ring->added;
    set->keys = *keys;
    if (keys->confirmed)
        make_current(ring, set, now_ns);
    else
        expire_later(ring, set, now_ns);
    return true;
}

static rg_aead *link_cipher(const rg_keys *keys, uint32_t link, bool sealing) {
    uint8_t label[] = LINK_KEY_LABEL "0", key[RG_KEY_BYTES];
    label[sizeof LINK_KEY_LABEL - 1] += link;
    const uint8_t *secret = sealing ? keys->send : keys->receive;
    bool derived = HMAC(EVP_sha256(), secret, RG_KEY_BYTES, label, sizeof label - 1, key, NULL);
    rg_aead *aead = derived ? rg_aead_new(keys->cipher, key, sealing) : NULL;
    OPENSSL_cleanse(key, sizeof key);
    return aead;
}

/* The outer header is the nonce, which authenticates it. */
static bool transform(rg_aead *aead, uint8_t *datagram, size_t message_bytes) {
    uint8_t nonce[RG_NONCE_BYTES] = {0};
    memcpy(nonce, datagram, RG_OUTER_BYTES);
    return rg_aead_apply(aead, nonce, datagram + RG_OUTER_BYTES, message_bytes);
}

bool rg_keyring_can_seal(rg_keyring *ring, uint32_t link) {
    rg_key_set *set = ring->current;
    if (!set || set->links[link].sealed >= MAX_SEALED)
        return false;
    if (!set->links[link].sealer)
        set->links[link].sealer = link_cipher(&set->keys, link, true);
    return set->links[link].sealer;
}

void rg_keyring_seal(rg_keyring *ring, uint32_t link, uint32_t sequence, uint8_t *datagram,
                     size_t message_bytes) {
    rg_key_set *set = ring->current;
    datagram[0] = RG_SEALED | link;
    datagram[1] = set->keys.send_id;
    rg_store(datagram + 2, sequence, 4);
    set->links[link].sealed++;
    if (!ring->drafting)
        rg_keyring_seal_draft(set->links[link].sealer, datagram, message_bytes);
}

rg_aead *rg_keyring_share_sealer(rg_keyring *ring, uint32_t link) {
    return rg_aead_share(ring->current->links[link].sealer);
}

void rg_keyring_seal_draft(rg_aead *sealer, uint8_t *datagram, size_t message_bytes) {
    /* Should the library ever fail, what leaves is junk, never plain text. */
    if (!transform(sealer, datagram, message_bytes))
        memset(datagram + RG_OUTER_BYTES, 0, message_bytes + RG_TAG_BYTES);
}

static bool refuse(rg_drop_reason *refusal, rg_drop_reason reason) {
    *refusal = reason;
    return false;
}

static bool is_fresh(const rg_key_set *set, uint32_t link, uint32_t sequence) {
    uint64_t earlier = set->keys.opened[link];
    if (!set->links[link].replay && earlier)
        return before((uint32_t)(earlier - 1), sequence);
    return rg_replay_is_fresh(set->links[link].replay, sequence);
}

uint64_t rg_keyring_opened(const rg_keyring *ring, uint32_t link) {
    const rg_key_set *set = ring->current;
    if (!set)
        return 0;
    return set->links[link].replay ? set->links[link].replay->newest + 1ULL : set->keys.opened[link];
}

static bool decrypt(rg_key_set *set, uint32_t link, uint8_t *datagram, size_t bytes) {
    if (!set->links[link].opener)
        set->links[link].opener = link_cipher(&set->keys, link, false);
    return set->links[link].opener && transform(set->links[link].opener, datagram, bytes - RG_SEAL_BYTES);
}

bool rg_keyring_would_open(rg_keyring *ring, const uint8_t *datagram, size_t bytes) {
    if (bytes <= RG_SEAL_BYTES || bytes > RG_MAX_DATAGRAM_BYTES)
        return false;
    uint8_t copy[RG_MAX_DATAGRAM_BYTES];
    uint32_t link = datagram[0] ^ RG_SEALED;
    rg_key_set *set = link < RG_MAX_LINKS ? find(ring, datagram[1]) : NULL;
    return set && is_fresh(set, link, rg_load(datagram + 2, 4)) &&
           decrypt(set, link, memcpy(copy, datagram, bytes), bytes);
}

bool rg_keyring_open(rg_keyring *ring, uint8_t *datagram, size_t bytes, int64_t now_ns, rg_opened *opened,
                     rg_drop_reason *refusal) {
    if (bytes <= RG_SEAL_BYTES || bytes > RG_MAX_DATAGRAM_BYTES)
        return refuse(refusal, RG_DROP_SHORT);
    uint32_t link = datagram[0] ^ RG_SEALED, sequence = rg_load(datagram + 2, 4);
    rg_key_set *set = link < RG_MAX_LINKS ? find(ring, datagram[1]) : NULL;
    if (!set)
        return refuse(refusal, RG_DROP_NO_KEY);
    if (!is_fresh(set, link, sequence))
        return refuse(refusal, RG_DROP_REPLAY);
    if (!decrypt(set, link, datagram, bytes))
        return refuse(refusal, RG_DROP_AUTH);
    if (!set->links[link].replay &&
        !(set->links[link].replay = rg_replay_new(sequence, set->keys.opened[link])))
        return refuse(refusal, RG_DROP_REPLAY);
    rg_replay_note(set->links[link].replay, sequence);
    if (!ring->current || set->serial > ring->current->serial)
        make_current(ring, set, now_ns);
    *opened = (rg_opened){link, sequence, datagram + RG_OUTER_BYTES, bytes - RG_SEAL_BYTES};
    return true;
}
