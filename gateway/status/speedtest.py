"""How a speed test is going, and what it found. `speedtest --json` prints the result."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

MAX_SECONDS = 60  # each way


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class LinkPart(_Part):
    """What arrived over one link during the test: on the wire, so with headers, repair and other traffic."""

    outbound_mbit: float
    inbound_mbit: float
    outbound_loss: float
    inbound_loss: float
    spared: bool  # kept out of the test, as it may be metered


class Result(_Part):
    outbound_mbit: float
    inbound_mbit: float
    links: dict[str, LinkPart]


class Progress(_Part):
    phase: Literal["asking", "outbound", "inbound", "over"] = "over"
    result: Result | None = None
    error: str | None = None
