/* The rate that a live stream can be sent at now, for an encoder to follow. */
#pragma once
#include "send/scheduler.h"

/* In bytes of packets. */
double rg_live_rate(const rg_scheduler *scheduler, int64_t now_ns);
