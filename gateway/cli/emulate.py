"""`raptor-gw emulate`."""

import json
import math
import sys
import threading
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Group, Parameter
from pydantic import TypeAdapter, ValidationError

from gateway.cli import lab_io
from gateway.cli.arguments import Json, Switch, check_seed, parse_option
from gateway.cli.lab_io import ReadingOptions, TerminalFiles
from gateway.config.values import InterfaceName
from gateway.errors import InputError
from gateway.lab import skies
from gateway.lab.emulate import between_namespaces, between_sockets, link_address
from gateway.lab.link_options import LinkOptions, parse_link
from gateway.lab.neighbours import Neighbours
from gateway.lab.papers.hardware import load_hardware
from gateway.lab.wire import LASER, RADIO, Conditions, Link
from gateway.plan.air import Air, Precipitation
from gateway.plan.exhibits import Table
from gateway.plan.sheets import DataSheets
from gateway.plan.weather import Reading, read_weather
from gateway.textfile import printable
from gateway.units import parse_length

_LINKS = Group(
    "Links",
    help="LINK is a list such as `rate=96M,delay=1ms,loss=1%`. It also takes trace=FILE, jitter, "
    "jitter_hold, stall, stall_every, aggregate, slot, buffer, burst, mtu, ber, reorder, duplicate, corrupt "
    "and cubic=FLOWS. Add `_back` to set the way back alone, as in `rate_back=10M`. `through=NAME` shares an "
    "earlier link's bottleneck. Between sockets, add listen=HOST:PORT,to=HOST:PORT.",
    sort_key=0,
)
_Link = Annotated[str | None, Parameter(group=_LINKS, metavar="LINK", show_default="as described")]


@dataclass(frozen=True)
class Sky:
    visibility: Annotated[str | None, Parameter(metavar="DISTANCE", show_default="no fades")] = None
    """Fade as between two roofs in this visibility, such as 20km."""
    precipitation: Annotated[Literal["dry", "rain", "snow"] | None, Parameter(show_default="dry")] = None
    """What limits that visibility. `dry` is haze or fog."""
    weather: Annotated[Path | None, Parameter(show_default="none")] = None
    """Take the visibility from a weather file, as `plan` reads it."""
    hour: Annotated[str | None, Parameter(show_default="that of the lowest visibility")] = None
    """That file's hour, such as 2007-01-05T06:00."""
    range: Annotated[str | None, Parameter(metavar="DISTANCE", show_default="2km")] = None
    """The distance between the roofs."""
    uav: Switch = False
    """Fade as on the way to a circling aircraft."""
    terminal: TerminalFiles = None


def emulate(
    *,
    between: Annotated[
        tuple[str, str] | None,
        Parameter(group=_LINKS, metavar="A B", negative=(), show_default="UDP sockets"),
    ] = None,
    fso: _Link = None,
    rf: _Link = None,
    link: Annotated[
        list[str] | None,
        Parameter(group=_LINKS, metavar="NAME=LINK", negative=(), json_list=False, show_default="none"),
    ] = None,
    sky: Annotated[Sky | None, Parameter(name="*", group=Group("Weather", sort_key=1))] = None,
    reading: ReadingOptions = None,
    seconds: Annotated[float | None, Parameter(show_default="at Ctrl-C")] = None,
    seed: int = 1,
    as_json: Json = False,
) -> None:
    """Put weather on real datagrams, between two network namespaces or between UDP sockets.

    Parameters
    ----------
    between
        Two network namespaces. Each link becomes a device in both. Without --link they get fso and rf.
    fso
        The laser: 1 Gbit/s, in the weather chosen below.
    rf
        The radio: 96 Mbit/s and 1 ms.
    link
        Any other link, which starts out as the radio; repeat it for up to 8 in all.
    seconds
        Stop after this long.
    seed
        The same seed gives the same fades.
    """
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"--seconds {seconds:g} is no duration: give a number above zero.")
    check_seed(seed)
    typed = _typed_links(fso, rf, link or [], both_by_default=bool(between))
    modelled = _modelled_links(sky or Sky(), reading, seed)
    if between and not link:
        typed |= {name: "" for name in modelled if name not in typed}  # a second radio
    if modelled and "fso" not in typed:
        raise InputError("the weather acts on the laser, and there is none: add --fso.")
    defaults = modelled or {"fso": LASER}
    options = {name: parse_link(name, text, defaults.get(name, RADIO)) for name, text in typed.items()}
    if modelled and any(way.weather is not modelled["fso"].weather for way in options["fso"][:2]):
        raise InputError("the laser has both a trace and modelled weather: keep one.")
    for name in modelled.keys() & options.keys():
        forward, back = (skies.scaled(way, modelled[name]) for way in options[name][:2])
        options[name] = options[name]._replace(forward=forward, back=back)

    neighbours = Neighbours({name: each.cubic_flows for name, each in options.items()})
    with _join(between, options, seed, neighbours) as links, suppress(KeyboardInterrupt):
        for number, (name, each) in enumerate(options.items()):
            ends = [link_address(number, side) for side in (0, 1)] if between else [each.listen, each.to]
            print(f"{name}: {ends[0]} to {ends[1]}, {_describe(each)}", file=sys.stderr)
        print("Ready.", file=sys.stderr, flush=True)
        threading.Event().wait(seconds and min(seconds, threading.TIMEOUT_MAX))
    _report(links, neighbours, as_json)


def _describe(link: LinkOptions) -> str:
    if link.forward.through:
        return f"through {link.forward.through}"
    back = f" and {link.back.mbps:g} back" if link.back.mbps != link.forward.mbps else ""
    return f"{link.forward.mbps:g} Mbit/s{back}"


def _typed_links(
    fso: str | None, rf: str | None, more: list[str], *, both_by_default: bool
) -> dict[str, str]:
    always = both_by_default and not more
    typed = {name: text or "" for name, text in (("fso", fso), ("rf", rf)) if always or text is not None}
    for spec in more:
        name, _, text = spec.partition("=")
        try:
            name = TypeAdapter(InterfaceName).validate_python(name)
        except ValidationError:
            raise InputError(
                f"--link {printable(spec)} has no usable name: write it like lte=rate=50M,delay=25ms."
            ) from None
        if name in typed:
            raise InputError(f"link {name} is given twice: keep one.")
        typed[name] = text
    if not typed:
        raise InputError(
            "there is nothing to join: give --between A B, or --fso listen=HOST:PORT,to=HOST:PORT."
        )
    return typed


def _modelled_links(sky: Sky, reading: Reading | None, seed: int) -> dict[str, Conditions]:
    roofs = sky.visibility is not None or sky.weather is not None
    if (sky.visibility is not None) + (sky.weather is not None) + sky.uav > 1:
        raise InputError("--visibility, --weather and --uav each set the weather: keep one.")
    for given, option, needed, needs in (
        (sky.precipitation, "--precipitation", sky.visibility, "--visibility"),
        (sky.hour, "--hour", sky.weather, "--weather"),
        (reading and reading != Reading(), "an option for reading a file", sky.weather, "--weather"),
        (sky.range, "--range", roofs, "--visibility or --weather"),
        (sky.terminal, "--terminal", roofs or sky.uav, "--visibility, --weather or --uav"),
    ):
        if given and not needed:
            raise InputError(f"{option} does nothing alone: add {needs}.")
    terminal = load_hardware(sky.terminal)
    if sky.uav:
        if isinstance(terminal, DataSheets):
            raise InputError("--uav plays the papers' laser, not a data sheet's: leave out --terminal.")
        return skies.to_aircraft(terminal, seed)
    if not roofs:
        return {}

    range_m, *others = lab_io.ranges_m([sky.range or "2km"])
    if others:
        raise InputError("--range names several distances: give one.")
    if sky.weather:
        reports = skies.reports_of_hour(read_weather([sky.weather], reading), _hour(sky.hour))
    else:
        visibility_km = parse_option("--visibility", parse_length, sky.visibility or "") / 1e3
        reports = Air.seen(visibility_km, Precipitation[(sky.precipitation or "dry").upper()])
    print(f"Visibility {printable(reports.describe())}, over {range_m:g} m.", file=sys.stderr)
    return skies.between_roofs(terminal, range_m, reports, seed)


def _hour(text: str | None) -> datetime | None:
    try:
        return None if text is None else datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"--hour {printable(text)} is not a time: write it like 2007-01-05T06:00.") from None


def _join(
    between: tuple[str, str] | None, options: Mapping[str, LinkOptions], seed: int, neighbours: Neighbours
) -> AbstractContextManager[dict[str, Link]]:
    conditions = {name: (each.forward, each.back) for name, each in options.items()}
    routes = {}
    for name, each in options.items():
        if between and (each.listen or each.to):
            raise InputError(f"link {name} has a socket's address: leave it out, or leave out --between.")
        if each.listen and each.to and each.listen != each.to:
            routes[name] = each.listen, each.to
        elif not between:
            raise InputError(f"link {name} needs two addresses: add listen=HOST:PORT,to=HOST:PORT.")
    if not between:
        return between_sockets(routes, conditions, seed=seed, neighbours=neighbours)
    if between[0] == between[1]:
        raise InputError("--between names one namespace twice: give two.")
    mtu = max(1500, *(way.mtu for both in conditions.values() for way in both))
    return between_namespaces(*between, conditions, seed=seed, mtu=mtu, neighbours=neighbours)


def _report(links: Mapping[str, Link], neighbours: Neighbours, as_json: bool) -> None:
    counts = ("offered", "arrived", "erased", "overflowed", "too_large")
    found: dict[str, dict[str, dict[str, object]]] = {name: {} for name in links}
    rows, notes = [], []
    for name, link in links.items():
        for direction, wire in ("forward", link.forward), ("back", link.back):
            totals = asdict(wire.statistics())
            air = getattr(links[wire.conditions.through or name], direction).statistics()
            spared = air.capacity_bits / air.air_bits if air.air_bits else 0
            found[name][direction] = {count: totals[count] for count in counts} | {"spared": round(spared, 4)}
            rows.append([name, direction, *(str(totals[count]) for count in counts), f"{spared:.1%}"])
            if rates := [round(mbps, 2) for mbps in neighbours.goodput_mbps(name, back=wire is link.back)]:
                found[name][direction]["cubic_mbit"] = rates
                notes.append(
                    f"The CUBIC flows on {name}, {direction}, got {', '.join(map(str, rates))} Mbit/s."
                )
    if as_json:
        print(json.dumps({"links": found}, indent=2))
    else:
        header = ["link", "direction", *(count.replace("_", " ") for count in counts), "spared"]
        lab_io.print_table(
            Table("Frames, and the share of the capacity that the weather spared", header, rows, 2)
        )
        for note in notes:
            print(note)
