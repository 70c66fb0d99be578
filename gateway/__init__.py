"""raptor-gw: a Raptor-coded tunnel over fading optical and steady radio links."""

__version__ = "1.1.0"
