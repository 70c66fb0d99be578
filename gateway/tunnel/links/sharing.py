"""Finds the listening links that several of the far end's links call at once."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence

from gateway.datapath import Caller


def shared_listeners(far_numbers: Iterable[int], callers: Sequence[Caller]) -> dict[int, list[int]]:
    """The far end's numbers, by listener. One link that has taken another's place shares nothing."""
    groups = defaultdict(list)
    for number in sorted(far_numbers):
        if callers[number].heard_ns:
            groups[callers[number].listener].append(number)
    return {
        listener: group
        for listener, group in groups.items()
        if any(_overlap(callers[one], callers[other]) for one, other in itertools.combinations(group, 2))
    }


def _overlap(one: Caller, other: Caller) -> bool:
    return min(one.heard_ns, other.heard_ns) > max(one.since_ns, other.since_ns)
