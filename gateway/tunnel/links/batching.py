"""Finds a path that drops every GSO batch, as some virtual network cards do, and stops batching on it.

The kernel reports no error, so the only evidence is loss. When the bytes that are lost are those that left in
batches, the path sends singly for a moment. Ordinary loss goes on as it was. Only if that cures most of the
loss, several times running, were batches the cause.
"""

import math
from typing import NamedTuple

STEP_S = 0.3  # long enough for most of a step's losses to be known
ENOUGH_BATCHED_BYTES = 10_000
ENOUGH_SINGLE_BYTES = 50_000  # of fewer frames, ordinary loss spares most too often
WIRE_PER_PAYLOAD = 1.2  # at most, with the error of a step's edges
CURES_TO_BE_SURE = 3
SINGLY_S = 600  # then batches are tried again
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
        self.due = math.inf  # the end of a trial's step
        self._mark, self._marked_at = Sent(0, 0, 0), -math.inf
        self._wait_until = -math.inf
        self._passed = False  # in the last step, so that one fade starts no trial
        self._batched_loss = 0.0  # the share that was lost in the step before the trial
        self._cures = 0

    def update(self, sent: Sent, now: float, *, dark_s: float) -> None:
        step = Sent(*(after - before for after, before in zip(sent, self._mark, strict=True)))
        enough = step.batched >= ENOUGH_BATCHED_BYTES if self.allowed else step.total >= ENOUGH_SINGLE_BYTES
        if self._marked_at < self._wait_until or dark_s > STEP_S:
            self._mark, self._marked_at = sent, now
        elif enough and now - self._marked_at >= STEP_S:
            self._mark, self._marked_at = sent, now
            (self._judge_batches if self.allowed else self._judge_singles)(step, now)
        is_trying = not self.dropped and (self._cures or not self.allowed)
        self.due = (
            max(self._marked_at + STEP_S, self._wait_until) if is_trying and dark_s <= STEP_S else math.inf
        )

    def _judge_batches(self, step: Sent, now: float) -> None:
        singles = step.total - step.batched
        if not 0.95 * step.batched <= step.lost <= WIRE_PER_PAYLOAD * step.batched + singles / 2:
            self._passed, self._cures, self.dropped = step.lost < step.batched / 2, 0, False
        elif self._passed:
            self._passed = False
        else:
            self.allowed, self._batched_loss, self._wait_until = False, step.lost / step.total, now + STEP_S

    def _judge_singles(self, step: Sent, now: float) -> None:
        if step.lost / step.total > self._batched_loss / 2:
            self.allowed, self.dropped, self._cures, self._wait_until = True, False, 0, now + NO_CURE_S
        elif self._cures + 1 == CURES_TO_BE_SURE:
            self.dropped, self._cures, self._wait_until = True, CURES_TO_BE_SURE, now + SINGLY_S
        else:
            self.allowed, self._cures = True, self._cures % CURES_TO_BE_SURE + 1
