"""What a gateway says of itself: counters, problems and history. It reads the tunnel, and never steers it."""
