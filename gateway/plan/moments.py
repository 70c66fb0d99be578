"""An hour's weather is not steady: its rain comes in bursts, and a long radio path fades now and then."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gateway.plan.air import Air
from gateway.plan.turbulence import Floats

# The mildest half of the time, the next quarter, and so on, to a hundredth of a second in an hour.
_HALVINGS = 18
SHARES = 0.5 ** np.minimum(np.arange(1, _HALVINGS + 2), _HALVINGS)
_WORSE = 0.5 ** np.arange(_HALVINGS + 1)  # the share of the time that is this bad or worse
_LAST_MINUTE = 6  # 1/64 of an hour. P.530 is for rates over a minute, so rain is divided no further


def _bursts() -> Floats:
    """The rain in each part over the hour's mean, if the rate from minute to minute is exponential."""
    water_beyond = _WORSE * (1 - np.log(_WORSE))
    bursts = -np.diff(water_beyond, append=0) / SHARES
    bursts[_LAST_MINUTE:] = water_beyond[_LAST_MINUTE] / _WORSE[_LAST_MINUTE]
    return np.asarray(bursts)


BURSTS = _bursts()


@dataclass(frozen=True)
class Moments:
    """Each state of the weather, cut into the parts of SHARES. The arrays run through one state's first."""

    air: Air
    rarity: Floats  # the share of its state's time that is worse, at the middle of the part

    @classmethod
    def of(cls, states: Air) -> Self:
        air = states.take(np.arange(len(states)).repeat(len(SHARES)))
        rain = np.outer(states.rain_mm_h, BURSTS).ravel()
        return cls(replace(air, rain_mm_h=rain), np.tile(_WORSE / np.sqrt(2), len(states)))
