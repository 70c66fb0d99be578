"""Gives a running gateway its new settings and keys: all of them, or none."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import structlog
import trio

from gateway.config import Config, Keyring, Transport, read_keyring
from gateway.daemon.admin import logs
from gateway.daemon.admin.reloading import check_reload
from gateway.errors import GatewayError, InputError
from gateway.host.linux import notify
from gateway.tunnel.peer import Peer
from gateway.units import span

if TYPE_CHECKING:
    from gateway.daemon.gateway import Gateway

log = structlog.get_logger()


class Reloader:
    def __init__(
        self, gateway: "Gateway", read_config: Callable[[], Config], path: Path | None, tasks: trio.Nursery
    ) -> None:
        self._gateway, self._read_config, self._tasks = gateway, read_config, tasks
        self.config_file = str(path.resolve()) if path else None
        self.error: str | None = None  # why the last reload was refused, or undone
        self._trial: trio.Event | None = None  # set when a reload has been confirmed or undone

    async def reload(self, confirm_s: float = 0) -> None:
        """With `confirm_s`, it is undone unless the far end is reached in that time. Raises GatewayError."""
        gateway = self._gateway
        old, peers = (gateway.config, gateway.keys), gateway.tunnel.peers
        were_up = [name for name, peer in peers.items() if peer.up or not name]
        notify.reloading()
        try:
            if self._trial is not None:
                raise GatewayError(
                    "an earlier reload still waits for the far end: try again when it has ended."
                )
            if confirm_s and gateway.config.one_way:
                raise InputError("one-way, nothing can confirm a reload: leave out --confirm.")
            config = self._read_config()
            check_reload(config, gateway.snapshot(sites=False))
            self._apply(config, read_keyring(config))
        except (GatewayError, OSError) as error:
            self._fail("reload refused, and the old settings stay", str(error))
            raise error if isinstance(error, GatewayError) else GatewayError(str(error)) from None
        self.error = None
        log.info("reloaded", links=",".join(config.links))
        notify.ready(gateway.summary)
        if confirm_s:
            # In a task of its own, since the change may well cut off whoever asked for it.
            trial = self._trial = trio.Event()
            self._tasks.start_soon(
                self._confirm, [peers[name] for name in were_up if name in peers], confirm_s, old, trial
            )
            await trial.wait()
            if self.error:
                raise GatewayError(self.error)

    async def _confirm(
        self, peers: list[Peer], seconds: float, old: tuple[Transport, Keyring], trial: trio.Event
    ) -> None:
        """A fresh handshake shows that both ways work, under the new keys."""
        began = trio.current_time()
        for peer in peers:
            peer.session.wants_keys = True
            peer.update()
        with trio.move_on_after(seconds) as waited:
            for peer in peers:
                await peer.wait_until(lambda: peer.up and peer.session.keyed_at > began)  # noqa: B023
        if not waited.cancelled_caught:
            self.error = None
            log.info("reload confirmed")
        else:
            who = f"site {peer.site}" if peer.site else "the far end"
            try:
                self._apply(*old)
                outcome = "so the old settings and keys are back: mend the files before the next restart"
            except GatewayError as error:
                outcome = f"and the old settings cannot be put back: {str(error).removesuffix('.')}"
            self._fail("reload undone", f"{who} was not reached in {span(seconds)}, {outcome}.")
        self._trial = None
        trial.set()

    def _apply(self, config: Transport, keys: Keyring) -> None:
        self._gateway.configure(config, keys)
        logs.configure(config)

    def _fail(self, event: str, error: str) -> None:
        self.error = error
        log.error(event, detail=error)
        notify.ready(f"running with the old settings: {error}")
