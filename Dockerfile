# BASE is any image of Debian 12 or later, or of a derivative with Python 3.11 or later.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS build
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev libssl-dev python3-dev python3-venv \
        $([ "$(dpkg --print-architecture)" != amd64 ] || echo libipsec-mb-dev)
COPY . /src
# Later wheels of numpy need x86-64-v2, which many rented servers lack.
RUN python3 -m venv /opt/raptor-gw \
    && /opt/raptor-gw/bin/pip install --no-cache-dir /src 'numpy<2.4'

FROM ${BASE}
# Python brings OpenSSL's libcrypto, the one library that the extension needs. libnftables is for the guard.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends libnftables1 python3 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/raptor-gw /opt/raptor-gw
ENV PATH=/opt/raptor-gw/bin:$PATH

# Docker gives added capabilities to root alone, so it stays root: drop all of them but NET_ADMIN.
HEALTHCHECK --interval=30s --timeout=5s --start-period=10s CMD ["raptor-gw", "status"]
ENTRYPOINT ["raptor-gw"]
CMD ["run", "/etc/raptor-gw/roof.toml"]
