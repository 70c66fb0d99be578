"""How fast a link is running up its bill."""

import math

MEMORY_S = 3600
STARTING_S = 30  # a new link is measured with padding, which does not come again
ENOUGH_S = 60
MONTH_S = 30 * 86400


class Spending:
    def __init__(self, now: float) -> None:
        self._counted_at = now + STARTING_S
        self._bytes = self._seconds = 0.0

    def add(self, ip_bytes: int, now: float) -> None:
        """Those since the last call."""
        if now < self._counted_at:
            return
        kept = math.exp((self._counted_at - now) / MEMORY_S)
        self._bytes = kept * self._bytes + ip_bytes
        self._seconds = kept * self._seconds + now - self._counted_at
        self._counted_at = now

    def bytes_in(self, seconds: float) -> int | None:
        """At the rate of about the last hour. None while too little time has passed to tell."""
        return round(self._bytes / self._seconds * seconds) if self._seconds >= ENOUGH_S else None
