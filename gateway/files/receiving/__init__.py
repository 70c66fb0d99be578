"""How records become files, and what is kept of those that are not whole yet."""
