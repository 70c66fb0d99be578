"""What the gateway asks of the kernel and of systemd."""
