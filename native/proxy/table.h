/* Finds streams by their tuples. An entry is a part of its stream. */
#pragma once
#include "proxy/segment.h"

typedef struct rg_entry {
    rg_tuple key;
    struct rg_entry *next, **back; /* `back` is NULL while it is in no table */
    struct rg_stream *stream;
} rg_entry;

typedef struct {
    rg_entry **buckets;
    size_t size, count;
    uint64_t seed;
} rg_table;

/* False if memory ran out. */
bool rg_table_init(rg_table *table, uint64_t seed);
void rg_table_free(rg_table *table);
uint64_t rg_table_hash(const rg_table *table, const rg_tuple *key);
rg_entry *rg_table_find(const rg_table *table, const rg_tuple *key);
/* It takes the place of any entry with that key. */
void rg_table_add(rg_table *table, rg_entry *entry, struct rg_stream *stream, const rg_tuple *key);
/* Does nothing to an entry that is not there. */
void rg_table_remove(rg_table *table, rg_entry *entry);
