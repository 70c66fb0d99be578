"""Keeps the host's routes and firewall as `route`, `bypass`, `exit` and `publish` ask.

Two layers each keep traffic from leaking, since other programs undo one or the other: a network manager
deletes routing rules, a DHCP server adds routes, and a reload of the firewall flushes its tables. The gateway
puts back at once what was undone.

    wishes      what the settings ask for
    survey      what the host's network is like now
    routing     the routes and rules that follow from both
    clear       the firewall's chains that say what may leave in the clear
    onward      those of an exit
    table       loads the chains, and keeps them loaded
    forwarding  the kernel's switch for passing traffic on, and other firewalls' consent
    evidence    tells from counters why traffic is not passed on
    guard       joins these
    standing    the guard of a service, which stands while no gateway runs
"""
