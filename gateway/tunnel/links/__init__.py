"""Listeners and paths, and what mends them."""
