/* Fills a burst for one link. */
#pragma once
#include "datapath/burst.h"
#include "datapath/state.h"

/* False if the link has nothing to send. */
bool rg_transmit(rg_datapath *datapath, uint32_t link, rg_burst *burst, int64_t drained_ns, int64_t now_ns);
