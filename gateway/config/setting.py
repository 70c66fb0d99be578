"""How a setting is declared, so that its flag, its help and its row of the reference follow from it."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


def setting(default: object, metavar: str, description: str, unset: str | None = None) -> Any:
    """`unset` tells what leaving the setting out means, where the default is no plain value."""
    extra = {"metavar": metavar, "default_text": unset or str(default)}
    return Field(default, description=description, json_schema_extra=dict(extra))


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True, defer_build=True)
