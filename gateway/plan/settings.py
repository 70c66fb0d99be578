"""One table of a terminal file: its checks, and messages that name the setting at fault."""

import unicodedata
from typing import Annotated, ClassVar, TypeVar, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from gateway.errors import InputError
from gateway.textfile import printable

Rate = Annotated[float, Field(ge=0.001, le=1e6)]
Divergence = Annotated[float, Field(ge=0.001, le=1000)]
Gain = Annotated[float, Field(ge=-50, le=100)]
Milliseconds = Annotated[int, Field(ge=1, le=10_000)]


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    other_settings: ClassVar[str] = ""  # for the message on a misspelt one

    @field_validator("*", mode="before")
    @classmethod
    def _as_typed(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, bool) and cls.model_fields[info.field_name or ""].annotation is not bool:
            raise ValueError("true and false do not suit it")
        if not isinstance(value, str):
            return value
        text = unicodedata.normalize("NFKC", value).strip().lower().replace("\u2212", "-")
        return int(text) if text.isdecimal() and len(text) < 10 else text


Model = TypeVar("Model", bound=Settings)


def validated(model: type[Model], settings: object, origin: str, table: str) -> Model:
    """Raises InputError, which names the file, the table and the setting."""
    try:
        return model.model_validate(settings)
    except ValidationError as error:
        faults = error.errors()
    fault = next((each for each in faults if each["type"] == "extra_forbidden"), faults[0])  # a misspelling

    def named(path: tuple[int | str, ...]) -> str:
        parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)
        return printable(table + "".join(parts))

    place, kind = named(fault["loc"]), fault["type"]
    if kind == "extra_forbidden":
        outer, *inner = fault["loc"]
        owner = get_args(model.model_fields[str(outer)].annotation)[0] if inner else model
        names = ", ".join(owner.model_fields) + owner.other_settings
        raise InputError(f"{origin}: {place} is not a setting. Use one of {names}.")
    if kind == "missing":
        missing = ", ".join(named(each["loc"]) for each in faults[:8] if each["type"] == "missing")
        raise InputError(f"{origin}: missing {missing}. Take each from the data sheet.")
    if kind == "value_error":
        raise InputError(f"{origin}: {place}: {fault['ctx']['error']}.")
    cure = (
        f"write it as a table, under [{table}]" if kind == "model_type" and not fault["loc"] else fault["msg"]
    )
    raise InputError(
        f"{origin}: {place} is {printable(repr(fault['input']), 40)}: {cure[0].lower()}{cure[1:]}."
    )
