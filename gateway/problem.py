"""Why something does not work, and what to do about it."""

from pydantic import AliasChoices, ConfigDict, Field, computed_field
from pydantic.dataclasses import dataclass


@dataclass(frozen=True, config=ConfigDict(defer_build=True))
class Problem:
    """`detail` and `cure` are clauses, with no final stop."""

    cause: str  # a code that programs can match: docs/operating.md lists them
    detail: str = Field(validation_alias=AliasChoices("detail", "message"))  # a status may have only that
    cure: str = ""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def message(self) -> str:
        return f"{self.detail}: {self.cure}." if self.cure else self.detail
