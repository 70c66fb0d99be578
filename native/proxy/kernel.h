/* A host whose sockets are the kernel's, on a TUN. */
#pragma once
#include "proxy/proxy.h"

/* Keeps its own copy of the TUN's descriptor. NULL, with errno set, if it cannot. */
rg_host *rg_kernel_new(int device);
/* After its proxies. */
void rg_kernel_free(rg_host *host);
/* Readable while a socket has news. */
int rg_kernel_descriptor(const rg_host *host);
/* Tells the proxies of that news. */
void rg_kernel_poll(rg_host *host);
/* Looks again at the device's MTU. */
void rg_kernel_review(rg_host *host);
