"""The process around a tunnel: its endpoint, its signals, and systemd."""

import contextlib
import gc
import signal
from collections.abc import AsyncIterator, Awaitable, Callable

import structlog
import trio

from gateway.config import Config, read_keys
from gateway.errors import GatewayError, InputError
from gateway.service.admin import logs
from gateway.service.endpoints import Endpoint
from gateway.service.endpoints.device import open_device
from gateway.service.endpoints.udp import open_udp_forward, open_udp_listen
from gateway.service.gateway import Gateway, open_gateway
from gateway.service.links.link_set import require_an_interface
from gateway.service.linux import notify
from gateway.service.status.snapshot import Carried

# A reload cannot change these.
FIXED = (
    "role",
    "control",
    "one_way",
    "device",
    "address",
    "mtu",
    "tap",
    "udp_listen",
    "udp_forward",
    "state_dir",
    "send",
    "receive",
    "overwrite",
    "repeat",
)

log = structlog.get_logger()


def run_until_signal(main: Callable[[], Awaitable[object]]) -> bool:
    """Runs `main` under trio. False if SIGINT, SIGTERM or a SIGHUP that is not ignored cancelled it."""
    hangup = () if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else (signal.SIGHUP,)

    async def stop_on_signal(signals: AsyncIterator[int], scope: trio.CancelScope) -> None:
        number = await anext(signals)
        notify.stopping()
        log.info("stopping", signal=signal.Signals(number).name)
        scope.cancel()

    async def supervise() -> bool:
        finished = False
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, *hangup) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(stop_on_signal, signals, nursery.cancel_scope)
                await main()
                finished = True
                nursery.cancel_scope.cancel()
        return finished

    try:
        return trio.run(supervise)
    except BaseExceptionGroup as group:
        raise _expected_error(group) from None


def run_tunnel(read_config: Callable[[], Config]) -> None:
    """Runs until a signal. SIGHUP, which must be ignored so far, reads the settings and the keys again."""
    config = read_config()
    # Told before a lack of privilege would be, and before a device is made.
    read_keys(config.key_file)
    require_an_interface(config)
    logs.configure(config)

    async def serve() -> None:
        carries, opening = _endpoint(config)
        with trio.open_signal_receiver(signal.SIGHUP) as hangups:
            async with opening as endpoint, open_gateway(config, endpoint, carries) as gateway:
                gc.freeze()  # what start-up made lives for good, and need not be walked again
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(notify.feed_watchdog, lambda: gateway.pump.io_statistics().heartbeat)
                    nursery.start_soon(endpoint.serve, gateway.pump, lambda: gateway.config)
                    notify.ready("waiting for the far end")
                    async for _ in hangups:
                        await _reload(gateway, read_config)

    run_until_signal(serve)


def _endpoint(config: Config) -> tuple[Carried, contextlib.AbstractAsyncContextManager[Endpoint]]:
    if config.folder:
        from gateway.service.endpoints.files.transfer import open_service  # a tunnel needs no numpy

        return "send" if config.send else "receive", open_service(config)
    if config.udp_listen:
        return "udp-listen", open_udp_listen(*config.udp_listen)
    if config.udp_forward:
        return "udp-forward", open_udp_forward(*config.udp_forward)
    device = open_device(
        name=config.device, addresses=config.device_addresses, mtu=config.mtu, tap=config.tap
    )
    return "tap" if config.tap else "tun", device


async def _reload(gateway: Gateway, read_config: Callable[[], Config]) -> None:
    notify.reloading()
    try:
        config = read_config()
        for name in FIXED:
            if getattr(config, name) != getattr(gateway.config, name):
                setting = "feedback to or from none" if name == "one_way" else name
                raise InputError(f"a change of {setting} needs a restart: undo it, or restart the gateway.")
        require_an_interface(config)
        await _configure(gateway, config)
    except GatewayError as error:
        gateway.monitor.reload_error = str(error)
        log.error("reload refused, and the old settings stay", detail=str(error))
        notify.ready(f"running with the old settings: {error}")
    else:
        gateway.monitor.reload_error = None
        logs.configure(config)
        log.info("reloaded", links=",".join(config.links))
        notify.ready(gateway.monitor.summary)


async def _configure(gateway: Gateway, config: Config) -> None:
    try:
        await gateway.configure(config, read_keys(config.key_file))
    except ExceptionGroup as group:
        raise _expected_error(group) from None


def _expected_error(group: BaseExceptionGroup[BaseException]) -> BaseException:
    """The first GatewayError, unless the group also holds a fault of ours, which deserves its traceback."""
    expected, unexpected = group.split(GatewayError)
    error: BaseException = group if unexpected or not expected else expected
    while not unexpected and isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
