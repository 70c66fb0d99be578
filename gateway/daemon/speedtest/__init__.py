"""Measures what one TCP flow gets through the tunnel, each way, between the two gateways.

The ends agree in their control messages: one `asks`, with a random number, and the other listens on its
device for as long as it does, and `answers` with its addresses. docs/dev/protocol.md has the rest.
"""
