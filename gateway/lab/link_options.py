"""An emulated link as it is typed: `rate=96M,rate_back=10M,delay=1ms,loss=1%`."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from gateway import units
from gateway.config.values import HostPort, Service
from gateway.errors import InputError
from gateway.lab.neighbours import MOST_FLOWS
from gateway.lab.traces import playing, read_trace
from gateway.lab.wire import Conditions, Step
from gateway.textfile import printable

_BACK = "_back"
_STALL_EVERY_MS = 5000


def _milliseconds(text: str) -> float:
    return units.parse_duration(text) * 1e3


def _plain(kind: Callable[[str], float], example: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            return kind(text)
        except ValueError:
            raise ValueError(f"{text!r} will not do: write it like {example}") from None

    return parse


def _address(text: str) -> HostPort:
    try:
        return TypeAdapter(Service).validate_python(text)
    except ValidationError as error:
        raise error.errors()[0]["ctx"]["error"] from None


def _flows(text: str) -> int:
    if not text.isdecimal() or float(text) > MOST_FLOWS:
        raise ValueError(f"give a number of flows from 0 to {MOST_FLOWS}")
    return int(text)


# option -> (field of Conditions, parser)
_CONDITIONS: dict[str, tuple[str, Callable[[str], float]]] = {
    "rate": ("mbps", lambda text: units.parse_rate(text) / 1e6),
    "delay": ("delay_ms", _milliseconds),
    "jitter": ("jitter_ms", _milliseconds),
    "jitter_hold": ("jitter_hold_ms", _milliseconds),
    "aggregate": ("aggregate_bytes", units.parse_size),
    "slot": ("tick_ms", _milliseconds),
    "buffer": ("buffer_bytes", units.parse_size),
    "burst": ("buffer_bytes", units.parse_size),
    "mtu": ("mtu", _plain(int, "1400")),
    "loss": ("loss", units.parse_share),
    "ber": ("ber", _plain(float, "1e-6")),
    "reorder": ("reorder", units.parse_share),
    "duplicate": ("duplicate", units.parse_share),
    "corrupt": ("corrupt", units.parse_share),
}
_OF_A_DIRECTION = (*_CONDITIONS, "stall", "stall_every", "trace", "cubic")
_OF_THE_LINK = ("through", "listen", "to")
_BESIDE_THROUGH = ("delay", "loss", "ber", "mtu", *_OF_THE_LINK)  # the rest are the bottleneck's


class LinkOptions(NamedTuple):
    forward: Conditions
    back: Conditions
    listen: HostPort | None = None
    to: HostPort | None = None
    cubic_flows: tuple[int, int] = (0, 0)  # forward and back


def parse_link(name: str, text: str, defaults: Conditions) -> LinkOptions:
    """Raises InputError."""
    typed = _TypedLink(name, text)
    if through := typed.read("through", str):
        typed.check_beside_through()
        defaults = defaults.but(through=through, delay_ms=0)
    return LinkOptions(
        typed.direction(defaults, back=False),
        typed.direction(defaults, back=True),
        typed.read("listen", _address),
        typed.read("to", _address),
        (typed.read("cubic", _flows) or 0, typed.read("cubic" + _BACK, _flows) or 0),
    )


class _TypedLink:
    def __init__(self, name: str, text: str) -> None:
        self._name = name
        self._parts: dict[str, str] = {}  # by option
        self._read_trace = functools.cache(read_trace)
        for part in filter(str.strip, text.split(",")):
            option, _, value = (each.strip() for each in part.partition("="))
            option = option.lower().replace("-", "_")
            with self._blaming(part):
                if not value or not (option in _OF_THE_LINK or option.removesuffix(_BACK) in _OF_A_DIRECTION):
                    raise ValueError(
                        f"write OPTION=VALUE, with one of {', '.join((*_OF_A_DIRECTION, *_OF_THE_LINK))}"
                    )
                setting = option.replace("burst", "buffer")
                if setting in (each.replace("burst", "buffer") for each in self._parts):
                    raise ValueError(f"the {setting} is already set: keep one")
            self._parts[option] = part

    def read(self, option: str, parse: Callable[[str], Any]) -> Any:
        """None if the option was not given."""
        if option not in self._parts:
            return None
        with self._blaming(self._parts[option]):
            return parse(self._parts[option].partition("=")[2].strip())

    def check_beside_through(self) -> None:
        for option, part in self._parts.items():
            with self._blaming(part):
                if option.removesuffix(_BACK) not in _BESIDE_THROUGH:
                    raise ValueError("that belongs to the link that this one goes through: move it there")

    def direction(self, link: Conditions, *, back: bool) -> Conditions:
        def chosen(option: str) -> str:
            return option + _BACK if back and option + _BACK in self._parts else option

        for suffix in ("", _BACK) if back else ("",):
            for option in _CONDITIONS:
                link = self.read(option + suffix, functools.partial(_with_condition, link, option)) or link
        if steps := self.read(chosen("trace"), lambda path: self._read_trace(Path(path))[back]):
            link = playing(link, steps)
        every_ms = self.read(chosen("stall_every"), _milliseconds)
        if every_ms is not None and not {"stall", "stall" + _BACK} & self._parts.keys():
            with self._blaming(self._parts[chosen("stall_every")]):
                raise ValueError("that does nothing alone: add stall=200ms")
        every_ms = _STALL_EVERY_MS if every_ms is None else every_ms
        return self.read(chosen("stall"), functools.partial(_with_stalls, link, every_ms)) or link

    @contextmanager
    def _blaming(self, part: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise InputError(
                f"link {printable(self._name)}: {printable(part)}: {printable(error, 300)}."
            ) from None


def _with_condition(link: Conditions, option: str, value: str) -> Conditions:
    setting, parse = _CONDITIONS[option]
    changes: dict[str, Any] = {setting: parse(value)}
    if setting == "buffer_bytes":
        changes["policer"] = option == "burst"
    return link.but(**changes)


def _with_stalls(link: Conditions, every_ms: float, value: str) -> Conditions:
    if not (stall_ms := _milliseconds(value)):
        return link
    if link.weather:
        raise ValueError("the link already has a trace or modelled weather: keep one")
    if stall_ms >= every_ms:
        raise ValueError(f"the stalls come every {every_ms:g} ms, and would never end: raise stall_every")
    weather = Step(every_ms - stall_ms), Step(stall_ms, stalled=True)
    for step in weather:
        step.check()
    return link.but(weather=weather)
