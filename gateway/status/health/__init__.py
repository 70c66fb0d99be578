"""Describes the tunnel and names its faults. It reads the links and the session, and never steers them."""
