"""What the tunnel did in the last 30 days, worked out from a status each second. It never steers."""
