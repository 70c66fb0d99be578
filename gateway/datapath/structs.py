"""Turns settings into C structs and C structs into snapshots, for the wrappers that drive a datapath."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from enum import Enum
from typing import Any, TypeVar

from gateway.datapath.settings import (
    MAX_LINKS,
    MAX_RULES,
    ClassRule,
    Keys,
    LinkRole,
    LinkSettings,
    Settings,
    TrafficClass,
)
from gateway.datapath.statistics import ClassStatistics, Drop, LinkStatistics, Statistics
from gateway.native import ffi, lib

Snapshot = TypeVar("Snapshot")

_STRUCTS = {Settings: "rg_settings *", LinkSettings: "rg_link_settings *", Keys: "rg_keys *"}
_KINDS: dict[type[Enum], str] = {LinkRole: "LINK", TrafficClass: "CLASS"}


def constant(member: Enum) -> int:
    """The C constant of the same name: Feedback.BIT is RG_FEEDBACK_BIT."""
    kind = _KINDS.get(type(member), type(member).__name__.upper())
    return int(getattr(lib, f"RG_{kind}_{member.name}"))


def to_struct(settings: Settings | LinkSettings | Keys) -> Any:
    """A pointer that owns its struct."""
    return fill(ffi.new(_STRUCTS[type(settings)]), settings)


def fill(struct: Any, settings: object, **converted: Any) -> Any:
    """Gives the struct a dataclass's fields of the same names, apart from those given as `converted`."""
    for name, value in (vars(settings) | converted).items():
        try:
            if name == "rules":
                _write_rules(struct, value)
            elif name == "links":
                for each, link in zip(struct.links, value, strict=True):
                    fill(each, link)
            elif dataclasses.is_dataclass(value):
                fill(getattr(struct, name), value)
            else:
                setattr(struct, name, constant(value) if isinstance(value, Enum) else value)
        except OverflowError:
            raise ValueError(f"{name} is out of range: {value}") from None
    return struct


def _write_rules(settings: Any, rules: tuple[ClassRule, ...]) -> None:
    if len(rules) > MAX_RULES:
        raise ValueError(f"{len(rules)} rules are given: the limit is {MAX_RULES}")
    settings.rule_count = len(rules)
    for struct, rule in zip(settings.rules, rules, strict=False):
        struct.traffic_class, struct.protocol = constant(rule.traffic_class), rule.protocol or 0
        struct.first_port, struct.last_port = rule.ports or (0, 0)
        if network := rule.network:
            struct.ip_version, struct.prefix_bits = network.version, network.prefixlen
            struct.network = network.network_address.packed


def from_struct(kind: type[Snapshot], struct: Any, **converted: object) -> Snapshot:
    """A dataclass with the struct's fields of the same names, apart from those given as `converted`."""
    names, read = _reader(kind, *converted)  # type: ignore[arg-type]
    snapshot = object.__new__(kind)  # a frozen class's own way takes four times as long
    vars(snapshot).update(zip(names, read(struct), strict=True), **converted)
    return snapshot


@functools.cache
def _reader(kind: type, *converted: str) -> tuple[list[str], Callable[[Any], Any]]:
    names = [name for name in kind.__annotations__ if name not in converted]
    return names, operator.attrgetter(*names)


def contents(array: Any) -> list[bytes]:
    """Of each struct, to key a cache with: the links and classes that are not in use are all alike."""
    whole = ffi.buffer(array)[:]
    size = len(whole) // len(array)
    return [whole[start : start + size] for start in range(0, len(whole), size)]


@functools.lru_cache(maxsize=MAX_LINKS + 1)
def _read_link(content: bytes) -> LinkStatistics:
    struct = ffi.from_buffer("rg_link_statistics *", content)
    return from_struct(LinkStatistics, struct, fades=tuple(struct.fades))


@functools.lru_cache(maxsize=len(TrafficClass) + 1)
def _read_class(content: bytes) -> ClassStatistics:
    return from_struct(ClassStatistics, ffi.from_buffer("rg_class_statistics *", content))


_DROPS = sorted(Drop, key=constant)
_CLASSES = sorted(TrafficClass, key=constant)


def read_statistics(struct: Any) -> Statistics:
    """Copies an rg_statistics."""
    drops = dict(zip(_DROPS, struct.drops, strict=True))
    classes = dict(zip(_CLASSES, map(_read_class, contents(struct.classes)), strict=True))
    links = tuple(map(_read_link, contents(struct.links)))
    return from_struct(
        Statistics, struct, drops=drops, classes=classes, links=links, opened=tuple(struct.opened)
    )
