"""Records without feedback: coded over seconds and over passes, with a disk at either end."""
