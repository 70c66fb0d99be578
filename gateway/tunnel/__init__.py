"""The control plane: listeners and peers, with their paths, sessions and quotas.

A *listener* is a link as this host has it: an interface, a socket and a meter. A *peer* is a far end, and a
*path* is one way to it, through a listener. A pair has one peer, and a hub has one for each site.

Nothing polls. A peer is updated when the pump has an event for it, when it is told something, or at a
deadline of its own. All times are those of trio's clock.
"""
