"""Counts what a host is asked to pass on, and names the cause where none of it gets through."""

from collections.abc import Mapping

from gateway.host.guard import forwarding
from gateway.host.guard.survey import Survey
from gateway.host.guard.table import Contents, addressed, quoted
from gateway.host.guard.wishes import PRIVATE
from gateway.host.linux import sysctl
from gateway.problem import Problem

LOOK_INTERVAL_S = 2
_ENOUGH_PACKETS = 3
_REMEMBERED_LOOKS = 30

_USE_EXIT = "set exit to the interface that faces the internet"
# Each with the counter of packets that went wrong, and that of packets that show all is well.
_FAULTS = (
    (
        "unforwarded",
        "passed",
        Problem(
            "not-forwarding",
            "traffic comes to be passed on, and forwarding is off",
            f"{_USE_EXIT}, or turn forwarding on with sysctl",
        ),
    ),
    (
        "entered",
        "passed",
        Problem(
            "forward-dropped",
            "this host's firewall drops the tunnel's forwarded traffic",
            "`raptor-gw doctor` tells what to allow",
        ),
    ),
    (
        "untranslated",
        "answered",
        Problem(
            "no-nat", "traffic goes on to the internet from private addresses, and nothing answers", _USE_EXIT
        ),
    ),
)


class Evidence:
    def __init__(self) -> None:
        self._before: Mapping[str, int] | None = None
        self._wrong = dict.fromkeys((wrong for wrong, _, _ in _FAULTS), 0)  # since any went well
        self._quiet_looks = dict(self._wrong)

    def judge(self, counters: Mapping[str, int]) -> Problem | None:
        """Call it at each look. The newest packets do not count yet: an answer may be on its way."""
        before, self._before = self._before or counters, counters
        found = None
        for wrong, well, problem in _FAULTS:
            more_wrong, more_well = (counters.get(name, 0) - before.get(name, 0) for name in (wrong, well))
            self._quiet_looks[wrong] = 0 if more_wrong else self._quiet_looks[wrong] + 1
            if more_well or more_wrong < 0 or self._quiet_looks[wrong] > _REMEMBERED_LOOKS:
                self._wrong[wrong] = 0
                continue
            if self._wrong[wrong] >= _ENOUGH_PACKETS:
                found = found or problem
            self._wrong[wrong] += more_wrong
        return found


def add_counters(contents: Contents, survey: Survey) -> None:
    wishes, device = survey.wishes, quoted(survey.wishes.device)
    contents.objects += [
        f"counter {name} {{}}" for name in (*(each[0] for each in _FAULTS), "passed", "answered")
    ]
    onward = f"{'oifname' if wishes.defaults else 'iifname'} {device}"
    contents.chain("count_entered", [f"{onward} counter name entered"], "forward", -9)
    contents.chain("count_passed", [f"{onward} counter name passed"], "forward", 1000)
    if wishes.defaults:
        return
    off = (version for version in forwarding.FAMILIES if not sysctl.read(forwarding.setting(version)))
    for_others = "fib daddr type != { local, broadcast, multicast, anycast }"
    unforwarded = (f"{onward} meta nfproto ipv{each} {for_others} counter name unforwarded" for each in off)
    contents.chain("count_unforwarded", unforwarded, "prerouting")
    if not wishes.exit:
        private, public = addressed("saddr", PRIVATE), addressed("daddr !=", PRIVATE)
        rules = [
            f"{onward} oifname != {device} {source} {to} counter name untranslated"
            for source, to in zip(private, public, strict=True)
        ]
        answers = addressed("saddr !=", PRIVATE)
        rules += [f"oifname {device} meta iif != 0 {source} counter name answered" for source in answers]
        contents.chain("count_untranslated", rules, "postrouting", 1000)
