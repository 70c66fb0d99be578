"""LT against Raptor, and what decoding costs as k grows."""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from gateway.codes import Decoder, Encoder, ShortCode
from gateway.lab.simulate.findings import Findings, Row, figure, progress
from gateway.lab.simulate.lt import LT, lt_code
from gateway.lab.simulate.overhead import PAPERS_CODE, run_trials
from gateway.lab.simulate.published import DECODING_MBIT, XORS_A_PACKET
from gateway.plan.exhibits import Chart, Curve, Table

_NO_PRECODE = "no-precode"
_CODES = (LT, _NO_PRECODE, PAPERS_CODE, "short", "r10", "raptorq")
_PACKET_BYTES = 128  # the papers' 1024 bits
_TIMED_BLOCKS = 20


def study_cost(blocks: Sequence[int], trials: int, seed: int) -> Findings:
    rows = [_row(name, k, trials, seed) for name, k in progress(list(product(_CODES, blocks)), "Decoding")]
    measures = (
        ("overhead", "Mean overhead", ".3f"),
        ("xors_a_packet", "XORs for each packet sent", ".2f"),
        ("xors_a_symbol", "XORs to decode each symbol of the message", ".1f"),
        ("decoding_mbit", "Decoding speed on this machine, in Mbit/s", ".0f"),
    )
    findings = Findings(
        data={"cost": rows},
        notes=[
            "lt has Luby's robust soliton distribution and no precode. no-precode is the papers' code with "
            "only its precode left out. Both are decoded by peeling, as short-published is.",
            "A packet costs its degree in XORs, and its share of the precode's. Peeling does at most one XOR "
            "for each of those in the packets received. The other codes also solve equations, so only their "
            "speed is shown.",
            f"The speed is for symbols of {_PACKET_BYTES} bytes, half of them lost, on one core, called from "
            "Python. No other figure depends on the machine. The published ones are for a 2 GHz PC.",
        ],
    )
    for key, title, style in measures:
        series = {name: [row[key] for row in rows if row["code"] == name] for name in _CODES}
        series = {name: values for name, values in series.items() if None not in values}
        curves = [Curve(name, blocks, values) for name, values in series.items()]
        published = {"xors_a_packet": XORS_A_PACKET, "decoding_mbit": DECODING_MBIT}.get(key, {})
        if published.keys() & blocks:
            series["as published"] = [published.get(k) for k in blocks]
            dots = Curve("as published", list(published), list(published.values()), "dots")
            curves.insert(_CODES.index(PAPERS_CODE) + 1, dots)
        cells = [[name, *(figure(value, style) for value in values)] for name, values in series.items()]
        findings.tables.append(Table(title, ["Code", *(f"k={k}" for k in blocks)], cells))
        findings.charts.append(Chart(title, "k", "", curves, "log2", "log" if "mbit" in key else "linear"))
    return findings


def _row(name: str, k: int, trials: int, seed: int) -> Row:
    papers = ShortCode(published_precode=True, peeling_only=True)
    peeled = {LT: lt_code(k), _NO_PRECODE: replace(papers, parities=0), PAPERS_CODE: papers}.get(name)
    overhead = run_trials(peeled or name, k, trials, seed).overhead
    row: Row = {"code": name, "k": k, "overhead": overhead, "xors_a_packet": None, "xors_a_symbol": None}
    if peeled:
        design = peeled.for_length(k)
        degree = sum(degree * share for degree, share in (design.degrees or {}).items())
        parities = design.parities or 0
        precode = parities * (design.check_degree or 0)
        row["xors_a_packet"] = degree + precode / (k + parities)
        row["xors_a_symbol"] = degree * (1 + overhead) + precode / k
    return row | {"decoding_mbit": _decoding_mbit(peeled or name, k, seed)}


def _decoding_mbit(code: str | ShortCode, k: int, seed: int) -> float:
    """The median over some blocks, which a busy machine disturbs less than the mean."""
    rng = np.random.default_rng([seed, k])
    data = rng.bytes(k * _PACKET_BYTES)
    sent, seconds = Encoder(data, _PACKET_BYTES, code).symbols(0, 12 * k), []
    for _ in range(_TIMED_BLOCKS):
        esis = np.flatnonzero(rng.random(len(sent)) < 0.5)
        symbols, decoder = sent[esis], Decoder(len(data), _PACKET_BYTES, code)
        start = time.perf_counter()
        is_whole = decoder.add_many(esis, symbols) and decoder.data()
        seconds.append(time.perf_counter() - start if is_whole else np.inf)
    return 8e-6 * len(data) / float(np.median(seconds))
