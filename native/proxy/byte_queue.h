/* Bytes that wait for a socket. It holds no memory while it is empty. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    struct rg_chunk *head, *tail;
    size_t bytes;
} rg_byte_queue;

/* False if memory ran out, and only a part was added. */
bool rg_byte_queue_add(rg_byte_queue *queue, const uint8_t *data, size_t bytes);
/* The first bytes, and how many of them lie together. The queue must not be empty. */
const uint8_t *rg_byte_queue_peek(const rg_byte_queue *queue, size_t *bytes);
void rg_byte_queue_drop(rg_byte_queue *queue, size_t bytes);
