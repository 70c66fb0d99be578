"""`raptor-gw guard`."""

import contextlib
from pathlib import Path

from gateway.cli.arguments import Switch
from gateway.config import from_file
from gateway.errors import GatewayError


def guard(config: Path, /, *, down: Switch = False) -> None:
    """Block what a config routes into the tunnel, before the gateway runs. The service does this at boot.

    Parameters
    ----------
    config
        The gateway's config file.
    down
        Take the guard down, once the gateway has stopped.
    """
    from gateway.host import device_lifetime
    from gateway.host.guard import standing

    try:
        if down:
            for device in standing.lower(lambda: from_file(config)):
                with contextlib.suppress(GatewayError):  # systemd still holds it, and calls again
                    device_lifetime.clean(device)
        else:
            standing.raise_guard(lambda: from_file(config))
    except OSError as error:
        raise GatewayError(f"cannot change the guard ({error.strerror}): use sudo.") from None
