"""The process around a tunnel: its endpoint, its signals, and systemd."""

import contextlib
import gc
import resource
import signal
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

import structlog
import trio

from gateway.config import Config, read_keyring
from gateway.daemon.admin import logs
from gateway.daemon.gateway import Gateway, open_gateway
from gateway.daemon.reloader import Reloader
from gateway.errors import GatewayError
from gateway.host.device_lifetime import discard_stored, drop_stored_carrier, open_device
from gateway.host.endpoint import Carried, Endpoint
from gateway.host.guard import standing
from gateway.host.linux import notify
from gateway.host.ports import keep_ports_up
from gateway.host.udp import open_udp_forward, open_udp_listen
from gateway.host.wire import open_wire
from gateway.tunnel.links.listener import require_an_interface

# Stops a tunnel like SIGTERM, but leaves its device and routes for the run that follows.
RESTART_SIGNAL = signal.SIGUSR2

log = structlog.get_logger()


def run_until_signal(
    main: Callable[[], Awaitable[object]], on_stop: Callable[[int], None] | None = None
) -> bool:
    """Runs `main` under trio. False if SIGINT, SIGTERM or a SIGHUP that is not ignored cancelled it.

    `on_stop` is first told which signal came. With it, RESTART_SIGNAL is one of them.
    """
    restart = (RESTART_SIGNAL,) if on_stop else ()
    hangup = () if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else (signal.SIGHUP,)

    async def stop_on_signal(signals: AsyncIterator[int], scope: trio.CancelScope) -> None:
        number = await anext(signals)
        if on_stop:
            on_stop(number)
        notify.stopping()
        log.info("stopping", signal=signal.Signals(number).name)
        scope.cancel()

    async def supervise() -> bool:
        finished = False
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, *hangup, *restart) as signals:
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
    finally:
        logs.flush()


def run_tunnel(read_config: Callable[[], Config], path: Path | None = None) -> None:
    """Runs until a signal. SIGHUP, which must be ignored so far, reads the settings and the keys again."""
    try:
        _run_tunnel(read_config, path)
    except (GatewayError, OSError):
        drop_stored_carrier()
        standing.hold_after_failure(read_config)
        raise


def _run_tunnel(read_config: Callable[[], Config], path: Path | None) -> None:
    _, most_descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_descriptors, most_descriptors))
    config = read_config()
    # Told before a lack of privilege would be, and before a device is made.
    read_keyring(config)
    require_an_interface(config)
    logs.configure(config)
    discard_stored(config)
    running: tuple[Gateway, Endpoint] | None = None

    def on_stop(number: int) -> None:
        if running:
            gateway, endpoint = running
            gateway.restarting = number == RESTART_SIGNAL
            endpoint.stays = number == RESTART_SIGNAL

    async def serve() -> None:
        nonlocal running
        carries, opening = _endpoint(config)
        with trio.open_signal_receiver(signal.SIGHUP) as hangups:
            async with opening as endpoint, open_gateway(config, endpoint, carries) as gateway:
                running = gateway, endpoint
                endpoint.keep()
                gc.freeze()  # what start-up made lives for good, and need not be walked again
                async with trio.open_nursery() as nursery:
                    gateway.reloader = reloader = Reloader(gateway, read_config, path, nursery)
                    nursery.start_soon(notify.feed_watchdog, lambda: gateway.pump.io_statistics().heartbeat)
                    nursery.start_soon(endpoint.serve, gateway.pump, lambda: gateway.config)
                    nursery.start_soon(keep_ports_up, lambda: gateway.config)
                    notify.ready("waiting for the far end")
                    async for _ in hangups:
                        with contextlib.suppress(GatewayError):  # the log and the status tell of it
                            await reloader.reload()

    run_until_signal(serve, on_stop)


def _endpoint(config: Config) -> tuple[Carried, contextlib.AbstractAsyncContextManager[Endpoint]]:
    if config.folder:
        from gateway.files.transfer import open_service  # a tunnel needs no numpy

        return "send" if config.send else "receive", open_service(config)
    if config.wire:
        return "wire", open_wire(config.wire)
    if config.udp_listen:
        return "udp-listen", open_udp_listen(*config.udp_listen, config.multicast_interface)
    if config.udp_forward:
        return "udp-forward", open_udp_forward(*config.udp_forward)
    return "tap" if config.tap else "tun", open_device(config)


def _expected_error(group: BaseExceptionGroup[BaseException]) -> BaseException:
    """The first error of the user or the host, unless there is also one of ours, which needs a traceback."""
    expected, unexpected = group.split((GatewayError, OSError))
    error: BaseException = group if unexpected or not expected else expected
    while not unexpected and isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
