"""What a gateway remembers. `history --json` prints it, and the status page draws it."""

from datetime import datetime

from pydantic import BaseModel, ConfigDict

KEPT_S = 30 * 86400
# These are counted apart from the other kinds, so that no number of fades pushes one out.
MAJOR_KINDS = "outage", "away", "start", "stop"

# By figure, a list with a value for each `time`. history/samples.py names the figures.
Series = dict[str, list[int | float | None]]


class Event(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    time: datetime  # of its start
    link: str | None  # None for the whole tunnel
    kind: str
    message: str
    seconds: float = 0  # from its start to its end
    ongoing: bool = False


class Past(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    since: datetime
    until: datetime
    step_s: int  # what each value of a series averages over
    events: list[Event]  # the oldest first
    omitted_events: int = 0  # older ones, for want of room
    tunnel: Series
    links: dict[str, Series]
    storage_error: str | None = None  # why this would not outlast a restart
