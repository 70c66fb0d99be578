"""What is wrong with a gateway, and which of a hub's sites is worst. For the page and the terminal."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import get_args

from gateway.status.snapshot import Health, Status


@dataclass(frozen=True)
class Finding:
    where: str  # a link's name, or "" for the whole gateway
    detail: str
    cure: str = ""


@dataclass(frozen=True)
class SiteLine:
    name: str
    health: Health
    state_s: float
    links: str  # as in "1/2": so many work
    rtt_ms: float | None
    sending_mbit: float
    receiving_mbit: float
    trouble: str


def findings(status: Status) -> Iterator[Finding]:
    """The gravest first. A fault that both ends see is told once."""
    own = {"": status.problem} | {name: link.problem for name, link in status.links.items()}
    yield from (Finding(name, each.detail, each.cure) for name, each in own.items() if each)
    for name, each in status.far.problems.items() if status.far else ():
        if not ((here := own.get(name)) and here.cause == each.cause):
            yield Finding(name, each.detail, each.cure)
    if status.metrics_error:
        yield Finding("", status.metrics_error.removesuffix("."))
    if status.reload_error:
        yield Finding("", "the last reload was refused", status.reload_error.removesuffix("."))


def worst_first(sites: Mapping[str, Status]) -> dict[str, Status]:
    """Of two that are up, the worse is the one that loses the larger share of all its links."""

    def rank(name: str) -> tuple[int, float, str]:
        site = sites[name]
        lost = [
            max(each.outbound.loss or 0, each.inbound.loss or 0, not each.up) for each in site.links.values()
        ]
        is_degraded = site.health == "degraded"  # the others keep their places from one look to the next
        return get_args(Health).index(site.health), -is_degraded * sum(lost) / max(len(lost), 1), name

    return {name: sites[name] for name in sorted(sites, key=rank)}


def site_line(name: str, site: Status) -> SiteLine:
    working = [link for link in site.links.values() if link.up]
    first = next(findings(site), Finding("", ""))
    return SiteLine(
        name=name,
        health=site.health,
        state_s=site.state_s,
        links=f"{len(working)}/{len(site.links)}",
        rtt_ms=min((link.rtt_ms for link in working if link.rtt_ms), default=None),
        sending_mbit=site.sending_mbit,
        receiving_mbit=site.receiving_mbit,
        trouble=": ".join(filter(None, (first.where, first.detail))),
    )
