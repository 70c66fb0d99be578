#include "proxy/table.h"

#include <stdlib.h>
#include <string.h>

enum { FIRST_SIZE = 64 };

bool rg_table_init(rg_table *table, uint64_t seed) {
    *table = (rg_table){calloc(FIRST_SIZE, sizeof *table->buckets), FIRST_SIZE, .seed = seed};
    return table->buckets;
}

void rg_table_free(rg_table *table) {
    free(table->buckets);
}

uint64_t rg_table_hash(const rg_table *table, const rg_tuple *key) {
    uint32_t words[sizeof *key / sizeof(uint32_t)];
    memcpy(words, key, sizeof words);
    uint64_t hash = table->seed;
    for (size_t i = 0; i < sizeof words / sizeof *words; i++) {
        hash = (hash ^ words[i]) * 0x9e3779b97f4a7c15;
        hash ^= hash >> 29;
    }
    return hash;
}

static rg_entry **bucket_of(const rg_table *table, const rg_tuple *key) {
    return &table->buckets[rg_table_hash(table, key) & (table->size - 1)];
}

rg_entry *rg_table_find(const rg_table *table, const rg_tuple *key) {
    rg_entry *entry = *bucket_of(table, key);
    while (entry && !rg_tuple_equal(&entry->key, key))
        entry = entry->next;
    return entry;
}

static void insert(rg_table *table, rg_entry *entry) {
    entry->back = bucket_of(table, &entry->key);
    if ((entry->next = *entry->back))
        entry->next->back = &entry->next;
    *entry->back = entry;
}

/* If memory ran out, the chains grow instead. */
static void grow(rg_table *table) {
    rg_table former = *table;
    rg_entry **buckets = calloc(2 * former.size, sizeof *buckets);
    if (!buckets)
        return;
    table->buckets = buckets;
    table->size *= 2;
    for (size_t i = 0; i < former.size; i++)
        for (rg_entry *entry = former.buckets[i], *next; entry; entry = next) {
            next = entry->next;
            insert(table, entry);
        }
    free(former.buckets);
}

void rg_table_add(rg_table *table, rg_entry *entry, struct rg_stream *stream, const rg_tuple *key) {
    rg_entry *former = rg_table_find(table, key);
    if (former)
        rg_table_remove(table, former);
    if (++table->count > table->size)
        grow(table);
    *entry = (rg_entry){*key, .stream = stream};
    insert(table, entry);
}

void rg_table_remove(rg_table *table, rg_entry *entry) {
    if (!entry->back)
        return;
    if ((*entry->back = entry->next))
        entry->next->back = entry->back;
    entry->back = NULL;
    table->count--;
}
