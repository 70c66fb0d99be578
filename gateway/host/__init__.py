"""What the gateway does to its host: the device, the routes and systemd."""
