/* How a connection becomes a stream. Each function that is shown a packet returns whether it took it. */
#pragma once
#include "proxy/state.h"

/* A SYN from a client on this side. `is_reused` if the far end may still have a stream with its tuple. */
bool rg_opening_call(rg_proxy *proxy, const uint8_t *packet, size_t bytes, bool is_reused);
/* OPEN or OPEN_EARLY. Unless `allowed`, its SYN goes on as a packet. */
void rg_opening_take_call(rg_proxy *proxy, rg_record record, const uint8_t *packet, size_t bytes,
                          bool allowed);
/* ACCEPT or CONFIRM. False if it makes no sense. */
bool rg_opening_take_record(rg_stream *stream, rg_record record, const uint8_t *packet, size_t bytes);
/* The far end has closed it. If that came in place of an answer, the next is not answered early. */
void rg_opening_far_closed(rg_stream *stream);

/* These are for a stream that is not yet RG_CARRYING. */
bool rg_opening_from_host(rg_stream *stream, const rg_segment *segment, const uint8_t *packet, size_t bytes);
bool rg_opening_from_far_host(rg_stream *stream, const rg_segment *segment);
void rg_opening_from_socket(rg_stream *stream, const rg_segment *segment);
void rg_opening_tick(rg_stream *stream);
