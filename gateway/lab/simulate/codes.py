"""Overhead and failure curves."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from gateway.codes import ShortCode
from gateway.errors import InputError
from gateway.lab.papers.schemes import PUBLISHED_OVERHEAD
from gateway.lab.simulate.findings import Findings, Row, figure, progress
from gateway.lab.simulate.overhead import PAPERS_CODE, Trials, run_trials
from gateway.plan.exhibits import Chart, Curve, Table

_EXTRAS_SHOWN = (0, 1, 2, 4, 8, 16)


def study_codes(
    codes: Mapping[str, str | ShortCode], blocks: Sequence[int], trials: int, seed: int
) -> Findings:
    cases = progress(list(product(codes, blocks)), "Decoding")
    rows = [_row(name, run_trials(codes[name], k, trials, seed)) for name, k in cases]
    for row in rows:
        is_papers = codes[row["code"]] == PAPERS_CODE
        row["published_overhead"] = PUBLISHED_OVERHEAD.get(row["k"]) if is_papers else None
    charted = dict.fromkeys([blocks[0], blocks[len(blocks) // 2], blocks[-1]])
    return Findings(
        data={"overhead": rows},
        tables=[_overhead_table(rows), _failure_table(rows)],
        charts=[_overhead_chart(rows), *(_failure_chart(rows, k) for k in charted)],
        notes=[
            f"{trials} blocks for each row. Overhead is the mean number of symbols received, over k, less 1.",
            "raptorq and r10 lose half their symbols, independently. short-published is the papers' code and "
            "peeling decoder; short puts every symbol in a precode check and decodes by inactivation.",
            "The papers print the overhead for k = 1024, and Zhang's thesis that for k = 16.",
        ],
    )


def _row(name: str, trials: Trials) -> Row:
    if trials.undecoded:
        raise InputError(
            f"{name} with k = {trials.k} left {trials.undecoded} blocks undecoded: "
            "give --degrees a share for degree 1, and higher degrees to cover every symbol."
        )
    median, rare = np.quantile(trials.needed, [0.5, 0.99], method="higher")
    return {
        "code": name,
        "k": trials.k,
        "overhead": trials.overhead,
        "standard_error": trials.standard_error,
        "median_symbols": int(median),
        "p99_symbols": int(rare),
        # By the number of symbols beyond k, up to the first with no failure.
        "failure": [trials.failure(extra) for extra in range(int(trials.needed.max()) - trials.k + 1)],
    }


def _overhead_table(rows: Sequence[Row]) -> Table:
    return Table(
        "Overhead, and the symbols that decode half and 99% of the blocks",
        ["Code", "k", "Overhead", "Std. error", "Published", "Half", "99%"],
        [
            [
                row["code"],
                str(row["k"]),
                *(figure(row[key], ".4f") for key in ("overhead", "standard_error")),
                figure(row["published_overhead"], "g"),
                *(str(row[key]) for key in ("median_symbols", "p99_symbols")),
            ]
            for row in rows
        ],
    )


def _failure_table(rows: Sequence[Row]) -> Table:
    def failure(row: Row, extra: int) -> str:
        return figure(row["failure"][min(extra, len(row["failure"]) - 1)], ".4f")

    return Table(
        "Share of blocks not decoded by so many symbols",
        ["Code", "k", *(f"k+{extra}" for extra in _EXTRAS_SHOWN)],
        [[row["code"], str(row["k"]), *(failure(row, extra) for extra in _EXTRAS_SHOWN)] for row in rows],
    )


def _overhead_chart(rows: Sequence[Row]) -> Chart:
    curves = []
    for name in dict.fromkeys(row["code"] for row in rows):
        own = [row for row in rows if row["code"] == name]
        curves.append(Curve(name, [row["k"] for row in own], [row["overhead"] for row in own]))
        if printed := {row["k"]: row["published_overhead"] for row in own if row["published_overhead"]}:
            curves.append(Curve("as published", list(printed), list(printed.values()), "dots"))
    return Chart("Mean overhead", "k", "Overhead", curves, "log2")


def _failure_chart(rows: Sequence[Row], k: int) -> Chart:
    curves = [
        Curve(row["code"], 1 + np.arange(len(row["failure"])) / k, row["failure"])
        for row in rows
        if row["k"] == k
    ]
    return Chart(
        f"Failure at k = {k}", "Symbols received, over k", "Share not decoded", curves, y_scale="log"
    )
