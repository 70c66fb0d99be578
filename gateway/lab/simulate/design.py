"""Designs a short code as the papers did: a linear program for a start, then simulation to improve it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from gateway.codes import ShortCode
from gateway.errors import GatewayError
from gateway.lab.simulate.findings import Findings, Row, figure, progress
from gateway.lab.simulate.overhead import run_trials
from gateway.lab.simulate.published import RIPPLE_CONSTANT
from gateway.plan.exhibits import Chart, Curve, Table

# Those of Shokrollahi's long code, and the middle ones that the papers add.
_DEGREES = (1, 2, 3, 4, 5, 8, 9, 11, 13, 16, 19, 25, 65, 66)
_LEFT_TO_PRECODE = 0.01  # the papers' delta
_SHIFTS = (0.08, 0.04, 0.02, 0.01)
_PLACES = 4


def linear_program(k: int, parities: int) -> tuple[dict[int, float], float]:
    """The distribution that meets the ripple inequality with the least eta, and that eta.

    The papers fix eta at 0.05, which no distribution meets at small k. With w = (1 + eta) Omega the
    inequality is linear in w, and the sum of w is 1 + eta.
    """
    from scipy.optimize import linprog

    degrees = np.array([degree for degree in _DEGREES if degree <= k // 4])
    ripple = np.interp(k, list(RIPPLE_CONSTANT), list(RIPPLE_CONSTANT.values()))
    x = np.arange(0, 1 - _LEFT_TO_PRECODE + 1e-9, 0.001)
    least_slope = -np.log(np.maximum(1 - x - ripple * np.sqrt((1 - x) / (k + parities)), 1e-6))
    slopes = degrees * x[:, np.newaxis] ** (degrees - 1)
    solution = linprog(np.ones(len(degrees)), A_ub=-slopes, b_ub=-least_slope)
    if solution.x is None:
        raise GatewayError(f"the linear program for k = {k} failed: {solution.message} Try another --block.")
    return _normalised(dict(zip(degrees.tolist(), solution.x.tolist(), strict=True))), solution.x.sum() - 1


class _Search:
    """Keeps the best code so far. Every candidate meets the same losses, so small gains show."""

    def __init__(self, code: ShortCode, k: int, trials: int, seed: int) -> None:
        self._k, self._trials, self._seed = k, trials, seed
        self.best, self.history = code, [run_trials(code, k, trials, seed).overhead]

    def shift_degrees(self, share: float) -> None:
        before = None
        while before != self.best:
            before = self.best
            for target in _DEGREES:
                while any(map(self._try, self._shifted(target, share))):
                    pass

    def raise_check_degree(self) -> None:
        degree = self.best.check_degree or 1
        # One fixed precode is a noisy guide, so go on past a step that does not help.
        while (degree := math.ceil(degree * 1.5)) <= self._k:
            self._try(replace(self.best, check_degree=degree))

    def _shifted(self, target: int, share: float) -> Iterator[ShortCode]:
        """The best code with `share` moved down to `target`: from all higher degrees, or from one.

        A negative share moves back up, which the papers do not do. It undoes a first step that went too far.
        """
        degrees = dict(self.best.degrees or {})
        higher = [degree for degree in degrees if degree > target]
        for sources in dict.fromkeys([tuple(higher), tuple(higher[:1]), tuple(higher[-1:])]):
            available = sum(degrees[degree] for degree in sources)
            if sources and -degrees.get(target, 0) <= share <= available:
                moved = {degree: degrees[degree] * (1 - share / available) for degree in sources}
                moved[target] = degrees.get(target, 0) + share
                yield replace(self.best, degrees=_normalised(degrees | moved))

    def _try(self, code: ShortCode) -> bool:
        overhead = run_trials(code, self._k, self._trials, self._seed).overhead
        if better := overhead < self.history[-1]:
            self.best = code
        self.history.append(min(overhead, self.history[-1]))
        return better


def study_design(k: int, trials: int, seed: int) -> Findings:
    papers = ShortCode(published_precode=True, peeling_only=True).for_length(k)
    degrees, eta = linear_program(k, papers.parities or 0)
    start = replace(papers, degrees=degrees, check_degree=round(math.log2(k)))
    search = _Search(start, k, trials, seed)
    for share in progress(
        [*_SHIFTS, None, *(sign * share for share in _SHIFTS for sign in (-1, 1))], f"Designing for k = {k}"
    ):
        if share:
            search.shift_degrees(share)
        else:
            search.raise_check_degree()
    stages = {"published": papers, "linear_program": start, "simulation": search.best}
    # The search favours its own losses, so the figures come from other ones.
    rows = {stage: _row(code, k, 4 * trials, seed + 1) for stage, code in stages.items()}
    history = np.array(search.history)
    curves = [
        Curve("Best so far", np.arange(len(history)), history),
        Curve("The papers' design", [0, len(history) - 1], [rows["published"]["overhead"]] * 2, "dashes"),
    ]
    best = " ".join(f"{degree}:{share:g}" for degree, share in rows["simulation"]["degrees"].items())
    return Findings(
        data={"k": k, "eta": float(eta), "designs": rows},
        tables=[_table(k, rows)],
        charts=[Chart(f"Search for k = {k}", "Designs tried", "Overhead", curves, y_scale="log")],
        notes=[
            f"The linear program meets the ripple inequality with eta = {eta:.3f}; the papers aim for 0.05.",
            f"Each candidate decoded {trials} blocks, with the papers' precode and peeling decoder. "
            f"The table is from {4 * trials} other blocks.",
            f"To measure the result: raptor-gw simulate codes --code short-published --block {k} "
            f"--check-degree {search.best.check_degree} --degrees '{best}'",
        ],
    )


def _normalised(weights: Mapping[int, float]) -> dict[int, float]:
    total = sum(weights.values())
    rounded = {degree: round(weight / total, _PLACES) for degree, weight in sorted(weights.items())}
    return {degree: share for degree, share in rounded.items() if share > 0}


def _row(code: ShortCode, k: int, trials: int, seed: int) -> Row:
    result, degrees = run_trials(code, k, trials, seed), code.degrees or {}
    return {
        "degrees": degrees,
        "mean_degree": sum(degree * share for degree, share in degrees.items()),
        "parities": code.parities,
        "check_degree": code.check_degree,
        "overhead": result.overhead,
        "standard_error": result.standard_error,
        "undecoded": result.undecoded,
    }


def _table(k: int, rows: Mapping[str, Row]) -> Table:
    degrees = sorted({degree for row in rows.values() for degree in row["degrees"]})
    totals = {
        "Mean degree": ("mean_degree", ".2f"),
        "Check degree D": ("check_degree", "d"),
        "Overhead": ("overhead", ".3f"),
        "Std. error": ("standard_error", ".3f"),
        "Blocks given up": ("undecoded", "d"),
    }
    return Table(
        f"Degree distributions for k = {k}",
        ["Degree", "Published", "Linear program", "After simulation"],
        [[str(each), *(figure(row["degrees"].get(each), ".4f") for row in rows.values())] for each in degrees]
        + [
            [name, *(figure(row[key], style) for row in rows.values())]
            for name, (key, style) in totals.items()
        ],
    )
