"""The handshakes, and the session keys that they give to the pump."""
