"""What the far end has told of a link's cost, which this end obeys too."""

import math

from gateway.tunnel.control_message import Metering, QuotaReport, Role
from gateway.tunnel.metering.meter import NOTICE_S

SILENT_AFTER_S = NOTICE_S + 2
SPENT_CALL_INTERVAL_S = 60


class FarMeter:
    """What was told outlasts an outage, and a restart of the far end."""

    def __init__(self) -> None:
        self._told = Metering()
        self._told_at = self._called_at = -math.inf
        self.spent = False

    @property
    def role(self) -> Role:
        if self.spent:
            return "drained"
        return "overflow" if self._told.overflow else "reserve" if self._told.reserve else "active"

    @property
    def has_quota(self) -> bool:
        return self._told.quota is not None

    def hear(self, told: Metering | None, told_at: float) -> None:
        self._told, self._told_at = told or Metering(), told_at

    def update(self, heard_at: float, now: float) -> None:
        """`heard_at` is when the far end last sent on this link."""
        # With no other link, only its sending again can tell that it has raised its quota.
        quota = self.report(now)
        self.spent = (
            bool(quota and quota.used_bytes >= quota.limit_bytes)
            and heard_at < self._told_at + SILENT_AFTER_S
        )

    def take_call(self, now: float) -> bool:
        """Whether a handshake may go. A far end that restarted with a higher quota needs one to say so."""
        if self.spent and now - self._called_at < SPENT_CALL_INTERVAL_S:
            return False
        self._called_at = now
        return True

    def report(self, now: float) -> QuotaReport | None:
        if not (told := self._told.quota):
            return None
        left_s = max(told.renews_in_s - (now - self._told_at), 0)
        used = told.used_bytes if left_s else 0
        return QuotaReport(limit_bytes=told.limit_bytes, used_bytes=used, renews_in_s=round(left_s))
