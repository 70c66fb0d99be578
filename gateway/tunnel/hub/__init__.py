"""An rx that serves many sites from one device and one port."""

from gateway.tunnel.hub.hub import Hub

__all__ = ["Hub"]
