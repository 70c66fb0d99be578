"""Finds a path that drops every GSO batch, as some virtual network cards do, and stops batching on it.

The kernel reports no error, so the only evidence is loss. When the bytes that are lost are those that left in
batches, the link sends singly for a moment. If that cures the loss twice running, batches were the cause.
"""

import math
from typing import NamedTuple

STEP_S = 0.4  # long enough for most of a step's losses to be known
ENOUGH_BYTES = 10_000
WIRE_PER_PAYLOAD = 1.2  # at most, with the error of a step's edges
CURES_TO_BE_SURE = 2
SINGLY_S = 600  # then batches are tried again, in case weather only looked like this
NO_CURE_S = 60  # before the next trial, after one that did not help


class Sent(NamedTuple):
    """In bytes: `batched` of UDP payload, the others on the wire."""

    total: int
    batched: int
    lost: int


class Batching:
    def __init__(self) -> None:
        self.allowed = True
        self.dropped = False  # the path is known to drop batches
        self._mark, self._marked_at = Sent(0, 0, 0), -math.inf
        self._wait_until = -math.inf
        self._passed = False  # in the last step, so that one fade starts no trial
        self._cures = 0

    def update(self, sent: Sent, now: float, *, lit: bool) -> None:
        """`lit` says that something gets through."""
        step = Sent(*(after - before for after, before in zip(sent, self._mark, strict=True)))
        if now < self._wait_until or not lit:
            self._mark, self._marked_at = sent, now
        elif (
            now - self._marked_at >= STEP_S and (step.batched if self.allowed else step.total) >= ENOUGH_BYTES
        ):
            self._mark, self._marked_at = sent, now
            (self._judge_batches if self.allowed else self._judge_singles)(step, now)

    def _judge_batches(self, step: Sent, now: float) -> None:
        singles = step.total - step.batched
        if not 0.95 * step.batched <= step.lost <= WIRE_PER_PAYLOAD * step.batched + singles / 2:
            self._passed, self._cures, self.dropped = step.lost < step.batched / 2, 0, False
        elif self._passed:
            self._passed = False
        else:
            self.allowed, self._wait_until = False, now + STEP_S

    def _judge_singles(self, step: Sent, now: float) -> None:
        if step.lost > step.total / 2:
            self.allowed, self.dropped, self._cures, self._wait_until = True, False, 0, now + NO_CURE_S
        elif self._cures + 1 == CURES_TO_BE_SURE:
            self.dropped, self._cures, self._wait_until = True, CURES_TO_BE_SURE, now + SINGLY_S
        else:
            self.allowed, self._cures = True, 1
