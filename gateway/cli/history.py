"""`raptor-gw history`."""

from gateway.cli.arguments import Control, Json, SiteName, Time, parse_option
from gateway.daemon.admin.control import get_history
from gateway.errors import InputError
from gateway.status.past import KEPT_S
from gateway.units import parse_duration


def history(
    site: SiteName = "", *, since: Time = "24h", control: Control = None, as_json: Json = False
) -> None:
    """Show what each link did, and the outages and degradations, up to 30 days back.

    Parameters
    ----------
    since
        How far back, in s, m, h or d.
    """
    seconds = parse_option("--since", parse_duration, since)
    if not 1 <= seconds <= KEPT_S:
        raise InputError(f"--since is out of range: give 1s to {KEPT_S // 86400}d.")
    past = get_history(seconds, control, site)
    if as_json:
        print(past.model_dump_json())
    else:
        from gateway.cli import history_view  # rich is slow to import

        history_view.show(past)
