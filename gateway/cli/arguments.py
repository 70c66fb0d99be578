"""The kinds of argument that several commands share. It imports little, so that help stays quick."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

from cyclopts import Parameter

from gateway.errors import InputError
from gateway.textfile import printable

Value = TypeVar("Value")

Switch = Annotated[bool, Parameter(negative=(), show_default="off")]
Json = Annotated[Switch, Parameter(name="--json", help="Print one JSON value.")]
Time = Annotated[str, Parameter(metavar="TIME")]
SiteName = Annotated[str, Parameter(help="At a hub: the site.", metavar="NAME", show_default="none")]
Control = Annotated[
    Path | None,
    Parameter(
        help="The control socket of the gateway.",
        metavar="SOCK",
        show_default="that of the one that runs",
        env_var="RAPTOR_GW_CONTROL",
    ),
]


def parse_option(option: str, parse: Callable[[str], Value], text: str) -> Value:
    try:
        return parse(text)
    except ValueError as error:
        raise InputError(f"{option}: {printable(error)}.") from None


def check_within(option: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise InputError(f"{option} {value} is out of range: give {least} to {most}.")


def check_seed(seed: int) -> None:
    check_within("--seed", seed, 0, 2**63)
