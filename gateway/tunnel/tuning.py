"""The pump's settings, from the config."""

import os

from gateway.config import Config, Transport
from gateway.datapath import (
    BASE_WINDOW_BYTES,
    ClassRule,
    Code,
    Feedback,
    Framing,
    PumpSettings,
    Settings,
    Switching,
    Terms,
    TrafficClass,
)
from gateway.host.endpoint import Endpoint
from gateway.host.linux import tun

HUB_WINDOWS_BYTES = 1 << 30  # of all its sites together, unless `window` is set
BUSY_SITES_PER_S = (
    120  # that a hub reports on. With more sites, each is reported on less often than each second
)

_MAY_JOIN = not tun.mishandles_joined_udp(os.uname().release)


def datapath_settings(config: Transport, endpoint: Endpoint) -> Settings:
    rules = config.classify if isinstance(config, Config) else ()
    share_bytes = HUB_WINDOWS_BYTES // _peers(config)
    return Settings(
        framing=endpoint.framing,
        feedback=Feedback(config.feedback),
        switching=Switching(config.switching),
        code=Code(config.code),
        block_symbols=config.block or 0,
        window_bytes=config.window or (share_bytes if share_bytes < BASE_WINDOW_BYTES else 0),
        max_delay_ns=round(config.max_delay * 1e9),
        overhead=config.overhead,
        max_overhead=config.max_overhead,
        rules=tuple(ClassRule(TrafficClass(rule.traffic_class), *rule[1:]) for rule in rules),
    )


def pump_settings(
    config: Transport, datapath: Settings, terms: Terms, mac1_keys: tuple[bytes, ...]
) -> PumpSettings:
    joins = config.offloads == "on" and (_MAY_JOIN or datapath.framing is Framing.WIRE)
    return PumpSettings(
        datapath=datapath,
        terms=terms,
        mac1_keys=mac1_keys,
        threads=config.threads or 0,
        joins=joins,
        proxy=isinstance(config, Config) and config.proxy,
    )


def busy_interval_ns(config: Transport) -> int:
    return (1 + _peers(config) // BUSY_SITES_PER_S) * 1_000_000_000


def _peers(config: Transport) -> int:
    return len(config.sites) if isinstance(config, Config) and config.sites else 1
