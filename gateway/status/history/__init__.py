"""What the tunnel did in the last 30 days, worked out from one status to the next. It never steers."""
