"""Lu's two questions for the standard codes: how long a packet, and how many extra symbols."""

from collections.abc import Iterator, Sequence

import numpy as np

from gateway.lab.papers import optics, terrestrial
from gateway.lab.papers.terminal import Laser
from gateway.lab.simulate.findings import Findings, Row, figure, progress
from gateway.lab.simulate.overhead import run_trials
from gateway.lab.simulate.published import ONE_TRY, PACKET_CAPACITY
from gateway.plan.air import Precipitation
from gateway.plan.exhibits import Chart, Curve, Table

HEADER_BITS = 448  # Ethernet, IPv4, UDP and a symbol number
RANGE_M = 1870

_SYMBOL_BITS, _LINE_MBIT = 8192, 1000
_SIZES_BITS = np.arange(512, 8 * 1518, 128)
_RAIN_VISIBILITIES_KM = (0.8, 0.9, 1, 1.2, 2)
# Lu's measured trace is not public. Its mean loss is: that of the packet nearest in size to the trial's.
_RAIN_SURVIVAL = PACKET_CAPACITY[_SYMBOL_BITS][0]


def useful_share(survival: float, bits: int) -> float:
    return survival * (bits - HEADER_BITS) / bits


def study_packets(laser: Laser, *, trials: int, seed: int) -> Findings:
    sizes: list[Row] = [
        {
            "bits": bits,
            "clear": useful_share(1, bits),
            "published_clear": clear,
            "rain": useful_share(survival, bits),
            "published_rain": rain,
        }
        for bits, (survival, rain, clear) in PACKET_CAPACITY.items()
    ]
    optima = [_optimum(laser, km) for km in _RAIN_VISIBILITIES_KM]
    tries = [
        row for code, k in progress(list(ONE_TRY), "Decoding") for row in _one_try(code, k, trials, seed)
    ]
    best_bits = max(sizes, key=lambda row: row["rain"])["bits"]
    return Findings(
        data={"packet_size": sizes, "best_bits": best_bits, "modelled_rain": optima, "one_try": tries},
        tables=[_size_table(sizes), _optimum_table(optima), _failure_table(tries)],
        charts=[_size_chart(sizes, optima), _failure_chart(tries)],
        notes=[
            f"The first table starts from Lu's measured survival in rain, where {best_bits} bits is best. "
            "The second follows the same equations over the modelled channel, with an adaptive threshold.",
            f"Failures are of {trials} blocks, with {1 - _RAIN_SURVIVAL:.0%} of the packets lost "
            "independently. That is the mean loss of Lu's measured trace, whose bursts are not modelled.",
        ],
    )


def _optimum(laser: Laser, visibility_km: float) -> Row:
    amplitude = terrestrial.amplitude(laser, RANGE_M, visibility_km, Precipitation.RAIN)
    fading = terrestrial.fading(laser, RANGE_M, float(terrestrial.cn2(laser, visibility_km)))
    useful = {
        bits: useful_share(float(optics.packet_survival(amplitude, fading, "adaptive", bits)), bits)
        for bits in _SIZES_BITS.tolist()
    }
    return {
        "visibility_km": visibility_km,
        "best_bits": max(useful, key=useful.__getitem__),
        "useful": useful,
    }


def _one_try(code: str, k: int, trials: int, seed: int) -> Iterator[Row]:
    """The receiver gathers k + extra symbols and tries once; then the sender moves on."""
    result = run_trials(code, k, trials, seed, loss=1 - _RAIN_SURVIVAL)
    carried_mbit = _LINE_MBIT * useful_share(_RAIN_SURVIVAL, _SYMBOL_BITS + HEADER_BITS)
    for extra, (failure, mbit) in ONE_TRY[code, k].items():
        yield {
            "code": code,
            "k": k,
            "extra": extra,
            "failure": result.failure(extra),
            "published_failure": failure,
            "mbit": carried_mbit * (1 - result.failure(extra)) * k / (k + extra),
            "published_mbit": mbit,
        }


def _size_table(rows: Sequence[Row]) -> Table:
    cells = [[str(row["bits"]), *(figure(value, ".3f") for value in list(row.values())[1:])] for row in rows]
    return Table("Useful share of the line", ["Bits", "Clear", "Published", "Rain", "Published"], cells)


def _optimum_table(rows: Sequence[Row]) -> Table:
    cells = [
        [f"{row['visibility_km']:g} km", str(row["best_bits"]), figure(max(row["useful"].values()), ".3f")]
        for row in rows
    ]
    title = f"Best packet of up to {_SIZES_BITS[-1]} bits, in modelled rain over {RANGE_M} m"
    return Table(title, ["Visibility", "Bits", "Useful share"], cells)


def _failure_table(rows: Sequence[Row]) -> Table:
    cells = [
        [
            *(str(row[key]) for key in ("code", "k", "extra")),
            *(figure(row[key], ".4f") for key in ("failure", "published_failure")),
            *(figure(row[key]) for key in ("mbit", "published_mbit")),
        ]
        for row in rows
    ]
    header = ["Code", "k", "Extra", "Failure", "Published", "Mbit/s", "Published"]
    return Table("One try with k and so many extra symbols", header, cells)


def _size_chart(sizes: Sequence[Row], optima: Sequence[Row]) -> Chart:
    bits = [row["bits"] for row in sizes]
    curves = [
        Curve("Lu's measured rain", bits, [row["rain"] for row in sizes]),
        Curve("as published", bits, [row["published_rain"] for row in sizes], "dots"),
        *(
            Curve(f"Rain, {row['visibility_km']:g} km", _SIZES_BITS, list(row["useful"].values()))
            for row in optima
        ),
    ]
    return Chart("Useful share of the line", "Packet (bits)", "Share", curves, "log2")


def _failure_chart(rows: Sequence[Row]) -> Chart:
    curves = []
    for code, k in ONE_TRY:
        own = [row for row in rows if (row["code"], row["k"]) == (code, k)]
        extras = [row["extra"] for row in own]
        curves.append(Curve(f"{code}, k={k}", extras, [row["failure"] for row in own]))
        curves.append(Curve("as published", extras, [row["published_failure"] for row in own], "dots"))
    return Chart("Failure of one try", "Extra symbols", "Share not decoded", curves, y_scale="log")
