"""`raptor-gw drain`."""

from typing import Annotated

from cyclopts import Parameter

from gateway.cli.arguments import Control, SiteName, Time, parse_option
from gateway.daemon.admin.control import drain as ask_to_drain
from gateway.textfile import printable
from gateway.units import parse_duration


def drain(
    link: str,
    /,
    *,
    duration: Annotated[Time, Parameter(name="--for")] = "10m",
    site: SiteName = "",
    control: Control = None,
) -> None:
    """Take a link out of use at both ends, with no lost packet. It comes back by itself.

    Parameters
    ----------
    link
        The link's name, as status shows it.
    duration
        For how long, in s, m or h. 0 puts the link back now.
    """
    seconds = 0 if duration.strip() == "0" else parse_option("--for", parse_duration, duration)
    ask_to_drain(link, seconds, control, site)
    name = printable(link)
    if not seconds:
        print(f"The drain of {name} is over.")
        return
    undo = f"raptor-gw drain {name}{f' --site {printable(site)}' if site else ''} --for 0"
    print(f"{name} is drained for {printable(duration)}. To end that sooner: {undo}")
