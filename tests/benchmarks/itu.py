"""Our ITU-R models against those of `itur`, too large to be a dependency: `pip install itur` first."""

import sys
from itertools import product

import numpy as np
from itur.models import itu530, itu676, itu838

from gateway.plan import propagation

FREQUENCIES_GHZ = np.arange(5, 90.1, 0.5)
TILTS = {"horizontal": 0, "vertical": 90}
RAINS_MM_H = (1, 5, 25, 60, 150)
RANGES_KM = (0.2, 1, 3, 10, 20)


def specific_rain():
    for ghz, (polarization, tilt), mm_h in product(FREQUENCIES_GHZ, TILTS.items(), RAINS_MM_H):
        k, alpha = propagation.rain_law(ghz, polarization)
        yield k * mm_h**alpha, itu838.rain_specific_attenuation(mm_h, ghz, 0, tilt).value


def rain_on_a_path():
    """itur answers for a share of the year, and at 0.01% scales the path's loss by 0.998."""
    for ghz, (polarization, tilt), mm_h, km in product(FREQUENCIES_GHZ, TILTS.items(), RAINS_MM_H, RANGES_KM):
        theirs = itu530.rain_attenuation(0, 0, km, ghz, 0, 0.01, tilt, R001=mm_h).value
        if theirs > 0:  # in light rain on a long path its factor turns negative, where P.530 says to use 2.5
            yield propagation.rain_db(ghz, polarization, 1e3 * km, mm_h), theirs


def gases():
    for ghz in FREQUENCIES_GHZ:
        yield propagation.gases_db_per_km(ghz), itu676.gamma_exact(ghz, 1013.25, 7.5, 288.15).value


if __name__ == "__main__":
    worst = 0
    for cases in (specific_rain, rain_on_a_path, gases):
        with np.errstate(invalid="ignore"):
            errors = [abs(float(ours) / float(theirs) - 1) for ours, theirs in cases()]
        print(f"{cases.__name__}: {len(errors)} cases, at most {max(errors):.3%} apart")
        worst = max(worst, *errors)
    sys.exit(bool(worst > 0.02))
