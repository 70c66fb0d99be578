"""Puts the far end's problems into words. Its control message has room for their causes alone."""

from gateway.problem import Problem

_STATUS = "run `raptor-gw status` there for the details"
_DOCTOR = "run `raptor-gw doctor` there"
_WORDS = {
    "absent": ("its interface is missing", "plug it in, or correct its name there"),
    "down": ("its interface is down", "bring it up there with `ip link set`"),
    "no-carrier": ("its interface has no carrier", "check the cable and the terminal's power there"),
    "no-address": ("its interface has no address", "give it one there"),
    "duplicate-address": ("another host has its interface's address", "give it another there"),
    "enslaved": ("its interface is a port of a bridge or a bond", "put the link on that one there"),
    "port-in-use": ("its UDP port is in use", "stop what holds it there"),
    "no-descriptors": ("it has no descriptor left", "raise LimitNOFILE there"),
    "old-kernel": ("its kernel is too old", "use Linux 5.7 or later there"),
    "firewall": ("its own firewall stops what it sends", "allow UDP there"),
    "no-route": ("it has no route to this end", "check `ip route` there"),
    "unresolved": ("it finds no address for this end's name", "check peer= and the DNS there"),
    "host-drops": ("its own queue drops the datagrams", "check `tc -s qdisc` there"),
    "rp-filter": ("strict rp_filter drops what this end sends", _DOCTOR),
    "silent": ("it has never heard this end on the link", "check the cable, the port and the firewalls"),
    "wrong-port": ("it finds nothing listening at this end", "match peer= there to the port here"),
    "wrong-key": ("it gets hellos under another key", "give both ends the same key file"),
    "swapped": ("the link reaches one of another name", "swap the cables at one end"),
    "dark": ("nothing that it sends gets through", "check the weather, the aim and its transmitter"),
    "deaf": ("it hears nothing on the link", "check this transmitter, and the receiver and firewall there"),
    "lossy": ("it sees the link lose many frames", "check the weather, aim and cables"),
    "policed": ("a policer limits what it sends", "give the link a rate= there, just under that limit"),
    "small-mtu": ("only its small frames get through", "raise the MTU of the path to 1280 or more"),
    "no-gso": ("the path drops its GSO batches", "update the card's driver there, or set offloads to off"),
    "quota": ("the quota is spent", "raise it and reload, or await the new month"),
    "quota-low": ("most of the quota is used", "send less on the link, or raise the quota"),
    "quota-lost": ("its count of the quota was lost", "see status there"),
    "quota-clock": ("its clock is behind its count of the quota", "set the clock there"),
    "quota-unsaved": ("it cannot save the quota's usage", "check the disk there"),
}


def far_problem(cause: str) -> Problem:
    detail, cure = _WORDS.get(cause, (f"it reports a fault, {cause}", _STATUS))
    return Problem(cause, f"at the far end, {detail}", cure)
