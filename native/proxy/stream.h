/* A stream's beginning and end, and what its other parts share. */
#pragma once
#include "proxy/state.h"

/* `tuple` is that of the host's packets. NULL if memory ran out. */
rg_stream *rg_stream_new(rg_proxy *proxy, uint32_t number, const rg_tuple *tuple);
rg_stream *rg_stream_find(const rg_proxy *proxy, uint32_t number);
void rg_stream_enter(rg_stream *stream, rg_phase phase);
/* Whether a packet is due again: after 0.5, 1.5, 3.5 s and so on. */
bool rg_stream_repeats(rg_stream *stream);
/* From the host: the socket may be read or written, or has ended. */
void rg_stream_notify(rg_stream *stream, bool readable, bool failed);

void rg_stream_write_header(const rg_stream *stream, rg_record_kind kind, uint32_t value, uint8_t *header);
/* `syn` may be NULL. */
void rg_stream_send(const rg_stream *stream, rg_record_kind kind, uint32_t value, const rg_syn *syn);
/* Answers a record of a stream that this end does not have. */
void rg_stream_turn_down(rg_proxy *proxy, rg_record record);
/* Counts what it has sent, or what the reader has taken of that. */
void rg_stream_account(rg_stream *stream, uint64_t sent, uint64_t credited);
/* False if that is more than the far end may send, or memory ran out. */
bool rg_stream_hold(rg_stream *stream, const uint8_t *data, size_t bytes);
void rg_stream_release(rg_stream *stream, size_t bytes);

/* Closes the socket and sends `last`, unless that is done. A stream that has carried nothing leaves its
 * connection to go on as packets. */
void rg_stream_close(rg_stream *stream, rg_record_kind last);
/* The far end has sent its last record. */
void rg_stream_far_closed(rg_stream *stream);
/* Resets it, for a far end that no longer knows of it. */
void rg_stream_orphan(rg_stream *stream);
/* For an orphan, in each tick: has the far host find out. */
void rg_stream_rouse(rg_stream *stream);
/* Frees the streams that ended long enough ago. */
void rg_streams_expire(rg_proxy *proxy);
/* Resets it, also if the socket's own packets will not come back to this proxy. */
void rg_stream_cut(rg_stream *stream);
/* Resets and frees it, in a proxy that is about to go. */
void rg_stream_discard(rg_stream *stream);
