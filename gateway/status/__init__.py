"""The models of what a gateway says of itself: to its operator, and to the far end."""
