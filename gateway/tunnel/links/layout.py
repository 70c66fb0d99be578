"""Which paths a peer should have, by the datapath's number for each."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from gateway.datapath import MAX_LINKS, Caller
from gateway.tunnel.links.listener import Listener


class Place(NamedTuple):
    name: str
    listener: Listener
    caller: int | None


def of_site(
    listeners: Mapping[int, Listener], callers: Sequence[Caller], names: Mapping[int, str]
) -> dict[int, Place]:
    """A hub's site has one for each of its links, under its own numbers and names."""
    first = next(iter(listeners.values()))
    return {n: Place(name, listeners.get(callers[n].listener, first), n) for n, name in names.items()}


def of_pair(
    listeners: Mapping[int, Listener], callers: Sequence[Caller], names: Mapping[int, str]
) -> dict[int, Place]:
    """A pair has one for each listener. Where several of the far end's links call one, each has its own."""
    places = {number: Place(listener.name, listener, None) for number, listener in listeners.items()}
    own_names = {listener.name for listener in listeners.values()}
    spare = [number for number in range(MAX_LINKS) if number not in listeners]
    for number, group in shared_listeners(names, callers).items():
        listener = listeners.get(number)
        if listener and listener.end.role == "rx" and listener.config.searches:
            del places[number]
            spare.insert(0, number)
            for caller in group[: len(spare)]:
                name = names[caller]
                if name != listener.name and name in own_names:
                    name = f"{listener.name}.{name}"
                places[spare.pop(0)] = Place(name, listener, caller)
    return places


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
