/* Reads all frames of an Ethernet port as packets of RG_FRAMING_WIRE.
 *
 * Control frames have a ring of their own, so that a flood which outruns the processor does not push them
 * out.
 */
#pragma once
#include "pump/frame_ring.h"

enum { RG_DATA_RING, RG_CONTROL_RING, RG_FRAME_RINGS };

typedef struct {
    rg_frame_ring rings[RG_FRAME_RINGS];
    unsigned last_ring;
} rg_frame_reader;

/* False, with errno set and nothing to close, if it cannot. */
bool rg_frame_reader_open(rg_frame_reader *reader, int interface);
void rg_frame_reader_close(rg_frame_reader *reader);
/* As rg_port_read. */
ssize_t rg_frame_reader_read(rg_frame_reader *reader, uint8_t **packet);
/* The frames so far that came faster than they were read. */
uint64_t rg_frame_reader_overflows(rg_frame_reader *reader);
