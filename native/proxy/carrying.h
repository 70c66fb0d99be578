/* How an open stream moves bytes, and how it ends. */
#pragma once
#include "proxy/state.h"

/* Any record but those of opening.h. False if it makes no sense, or the stream cannot hold it. */
bool rg_carrying_take_record(rg_stream *stream, rg_record record, const uint8_t *data, size_t bytes);
/* Notes what a packet of the host says, and the socket will not. */
void rg_carrying_watch(rg_stream *stream, const rg_segment *segment, const uint8_t *packet, size_t bytes);
void rg_carrying_tick(rg_stream *stream);
/* Serves all of a proxy's sockets. Returns when it is due again. */
int64_t rg_carrying_work(rg_proxy *proxy);
