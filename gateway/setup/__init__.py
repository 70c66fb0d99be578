"""Makes a host one end of a tunnel: its files, its service, and the line that sets up the far end."""
