"""An rx that serves many sites from one device and one port."""

from gateway.service.hub.hub import Hub

__all__ = ["Hub"]
