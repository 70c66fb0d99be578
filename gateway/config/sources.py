"""Gathers settings from flags, the environment and a file, which win in that order, and words the errors."""

import difflib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gateway.config.link import Link
from gateway.config.model import Config, Transport
from gateway.config.sites import Site
from gateway.errors import InputError
from gateway.textfile import printable, read_toml

ENVIRONMENT_PREFIX = "RAPTOR_GW_"
LINK_SYNTAX = "IFACE[,peer=HOST:PORT][,listen=HOST:PORT][,rate=96M][,mtu=1400][,role=backup][,quota=20GB]"
LINK_FLAGS = ("fso", "rf", "link")
_PATHS = ("key_file", "control", "state_dir", "send", "receive")

Model = TypeVar("Model", bound=Transport)
Place = Sequence[int | str]


def option_names(model: type[Transport]) -> list[str]:
    """The settings that are one flag each."""
    return [name for name in model.model_fields if name not in ("role", "links", "sites")]


def gather_flags(model: type[Transport], role: str, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags and the environment in the shape of a config file, not yet validated."""
    inherited = _environment([*option_names(model), *LINK_FLAGS])
    typed = {name: value for name, value in flags.items() if value is not None}
    if "link" in typed:
        inherited.pop("link", None)
    links = _parse_links(_take_links(inherited)) | _parse_links(_take_links(typed))
    return {"role": role} | inherited | typed | {"links": links}


def from_flags(model: type[Model], role: str, flags: Mapping[str, Any]) -> Model:
    """`flags` holds what was typed, as text, by the settings' names and `fso`, `rf` and `link`."""

    def name_place(place: Place) -> str:
        if place[0] == "links":
            return " ".join(["link", *map(str, place[1:])])
        name = str(place[0])
        return _variable(name) if flags.get(name) is None else f"--{name.replace('_', '-')}"

    return _validate(model, gather_flags(model, role, flags), name_place, "")


def from_file(path: Path) -> Config:
    """Relative paths in the file start at its folder."""
    return from_table(read_toml(path), path)


def from_table(table: Mapping[str, Any], path: Path) -> Config:
    """As if the file at `path` held this."""
    values = _normalise(table, path)
    for kind in "links", "sites":
        if isinstance(tables := values.get(kind), dict):
            values[kind] = {
                name: _normalise(each, path) if isinstance(each, dict) else each
                for name, each in tables.items()
            }
    inherited = _environment(option_names(Config))

    def name_place(place: Place) -> str:
        dotted = ".".join(part for part in place if isinstance(part, str))
        return _variable(place[0]) if place[0] in inherited else dotted

    return _validate(Config, values | inherited, name_place, f"{printable(path)}: ")


def _variable(name: int | str) -> str:
    return ENVIRONMENT_PREFIX + str(name).upper()


def _environment(names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := os.environ.get(_variable(name)))}


def _normalise(table: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Takes `key-file`, as the flag is spelled, and `Key_File` for `key_file`. Makes paths absolute."""
    values: dict[str, Any] = {}
    for key, value in table.items():
        if (name := key.strip().lower().replace("-", "_")) in values:
            raise InputError(f"{printable(path)}: {printable(name)} is set twice: keep one.")
        is_relative = name in _PATHS and isinstance(value, str) and value.strip()[:1] not in ("", "~")
        values[name] = path.absolute().parent / value.strip() if is_relative else value
    return values


def _take_links(values: dict[str, Any]) -> list[str]:
    """Removes the link flags from `values`, and returns each as NAME=LINK."""
    more = values.pop("link", [])
    short = [f"{name}={values.pop(name)}" for name in ("fso", "rf") if name in values]
    return short + (more.split() if isinstance(more, str) else list(more))


def _parse_links(specs: Iterable[str]) -> dict[str, dict[str, str]]:
    links: dict[str, dict[str, str]] = {}
    for spec in specs:
        name, _, rest = spec.partition("=")
        interface, *options = rest.split(",")
        pairs = [option.partition("=") for option in options if option.strip()]
        if not interface or "=" in interface or "," in name or not all(equals for _, equals, _ in pairs):
            raise InputError(f"{printable(spec)} is not a link: write NAME={LINK_SYNTAX}.")
        if name in links:
            raise InputError(f"link {printable(name)} is given twice: give each link its own name.")
        settings = {key.strip().lower().replace("-", "_"): value for key, _, value in pairs}
        links[name] = {"interface": interface} | settings
        if len(links[name]) <= len(pairs):
            raise InputError(f"link {printable(name)} has an option twice: keep one.")
    return links


def _validate(
    model: type[Model], values: Mapping[str, Any], name_place: Callable[[Place], str], prefix: str
) -> Model:
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        # A misspelt name also shows as a missing one, so it is told first.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    place = [part for part in error["loc"] if part != "[key]"]
    where = f"{printable(name_place(place))}: " if place else ""
    raise InputError(f"{prefix}{where}{printable(_explain(model, error), 400)}.")


def _explain(model: type[Transport], error: ErrorDetails) -> str:
    name, context = str(error["loc"][-1]) if error["loc"] else "", error.get("ctx", {})
    in_sites = error["loc"][:1] == ("sites",)
    match error["type"]:
        case "extra_forbidden" if in_sites:
            return f"a site has only {' and '.join(Site.model_fields)}: put the rest at the top of the file"
        case "missing" | "dict_type" | "model_type" if in_sites:
            return 'write [sites.van1], and under it key_file = "van1.key" and networks = ["10.99.0.1/32"]'
        case "value_error":
            return str(context["error"])
        case "extra_forbidden":
            return _explain_unknown(model, name, in_link=len(error["loc"]) > 1)
        case "missing":
            example = '"tx" or role = "rx"' if name == "role" else '"eth1"'
            return f"it is missing: add {name} = {example}"
        case "literal_error":
            return f"{error['input']!r} is not a choice: use {context['expected']}"
        case "dict_type" | "model_type":
            return 'write each link as a table: [links.fso], and under it interface = "eth1"'
        case "tuple_type":
            return 'write a list, like ["10.99.0.1/24"]'
        case "bool_type" | "bool_parsing":
            return "write true or false"
    return error["msg"]


def _explain_unknown(model: type[Transport], name: str, *, in_link: bool) -> str:
    known = list((Link if in_link else model).model_fields)
    if in_link and name in model.model_fields:
        return "it is a setting of the whole gateway: put it before the first link"
    if not in_link and name in Link.model_fields:
        return "it is a setting of a link: put it under [links.NAME]"
    if nearest := difflib.get_close_matches(name[:100], known, n=1, cutoff=0.5):
        return f"there is no such setting: the nearest is {nearest[0]}"
    return f"there is no such setting: use {', '.join(known)}"
