"""Luby's LT code, which is a Raptor code with no precode, and so needs a denser distribution."""

import math

import numpy as np

from gateway.codes import ShortCode

LT = "lt"

_RIPPLE, _FAILURE = 0.03, 0.5  # Luby's c and δ
_EXACT_DEGREES = 64
_BANDS = 48  # into which the higher degrees are gathered, since a code takes at most 128


def robust_soliton(k: int) -> dict[int, float]:
    degrees = np.arange(1, k + 1)
    shares = np.append(1 / k, 1 / (degrees[1:] * degrees[:-1]))
    ripple = _RIPPLE * math.log(k / _FAILURE) * math.sqrt(k)
    spike = min(round(k / ripple), k)
    shares[: spike - 1] += ripple / (k * degrees[: spike - 1])
    shares[spike - 1] += max(ripple * math.log(ripple / _FAILURE) / k, 0)
    edges = np.append(np.arange(_EXACT_DEGREES), np.geomspace(_EXACT_DEGREES, max(k, _EXACT_DEGREES), _BANDS))
    firsts = np.unique(edges[edges < k].astype(int))
    bands, edges_in_bands = np.add.reduceat(shares, firsts), np.add.reduceat(shares * degrees, firsts)
    return {round(sum_ / band): band / bands.sum() for band, sum_ in zip(bands, edges_in_bands, strict=True)}


def lt_code(k: int) -> ShortCode:
    return ShortCode(degrees=robust_soliton(k), parities=0, peeling_only=True)
