/* Hands each datagram that arrives to the pump and the link that it is for. */
#pragma once
#include "pump/state.h"

void rg_intake_init(rg_loop *loop);
void rg_intake(rg_loop *loop, uint32_t listener, const rg_arrival *arrival);
