"""`raptor-gw status`."""

from gateway.cli.arguments import Control, Json, SiteName, Switch
from gateway.daemon.admin.control import get_aim, get_status
from gateway.errors import InputError


def status(
    site: SiteName = "", *, control: Control = None, as_json: Json = False, watch: Switch = False
) -> int:
    """Show both ends of a running tunnel, or a line for each site of a hub. Exits 1 when it is down.

    Parameters
    ----------
    watch
        Redraw ten times a second, with a meter to aim a beam by, until Ctrl-C.
    """
    if as_json and watch:
        raise InputError("--json and --watch do not go together: keep one.")
    now = get_status(control, site)
    if as_json:
        print(now.model_dump_json(indent=2))
    else:
        from gateway.cli import status_view  # rich takes longer to import than the rest takes to run

        if watch:
            status_view.watch(lambda: get_status(control, site), lambda: get_aim(control, site))
            return 0
        status_view.show(now)
    return 0 if now.up else 1
