"""A link whose interface has a `*` stands for one link on each interface that matches it now."""

import socket
from collections.abc import Mapping

from gateway.config import MAX_LINKS, Link
from gateway.config.values import is_name


def present_links(written: Mapping[str, Link]) -> dict[str, Link]:
    """Raises OSError.

    An interface belongs to the link that names it outright, or else to the first pattern that matches it.
    Where there are too many, the newest are left out, so that none takes the place of a link in use.
    """
    links = {name: link for name, link in written.items() if not link.is_pattern}
    patterns = [link for link in written.values() if link.is_pattern]
    named = {"lo", *links, *(link.interface for link in links.values())}
    for _, name in sorted(socket.if_nameindex()) if patterns else ():
        pattern = next((each for each in patterns if each.is_on(name)), None)
        if pattern and name not in named and is_name(name) and len(links) < MAX_LINKS:
            links[name] = pattern.model_copy(update={"interface": name})
    return links
