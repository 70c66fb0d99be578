"""`raptor-gw bench`."""

import json
from dataclasses import asdict
from typing import Annotated, Literal

from cyclopts import Parameter

from gateway.cli.arguments import Json, Time, parse_option
from gateway.codes import kernel
from gateway.datapath import Cipher, cipher_library, sealing_mbit
from gateway.errors import InputError
from gateway.lab.bench import Workload, check_block
from gateway.units import parse_duration

Code = Literal["raptorq", "r10", "short"]
CODES: tuple[Code, ...] = ("raptorq", "r10", "short")
BLOCKS = (16, 64, 256, 1024)
LONGEST_S = 60


def bench(
    *,
    code: Annotated[tuple[Code, ...], Parameter(negative=(), show_default="all")] = CODES,
    block: Annotated[
        tuple[int, ...], Parameter(negative=(), show_default=", ".join(map(str, BLOCKS)))
    ] = BLOCKS,
    symbol_size: int = 1400,
    time: Time = "100ms",
    as_json: Json = False,
) -> None:
    """Measure the speed of the codes and the ciphers on one core, in bits of source data.

    Parameters
    ----------
    code
        A code to measure. Repeat it for several.
    block
        K, the symbols in a block. Repeat it for several.
    symbol_size
        The bytes in a symbol.
    time
        How long to spend on each figure.
    """
    cases = [(name, k) for name in code for k in block]
    if (seconds := parse_option("--time", parse_duration, time)) > LONGEST_S:
        raise InputError(f"--time is too long: give at most {LONGEST_S}s.")
    for name, k in cases:
        check_block(name, k, symbol_size)

    speeds = (Workload(name, k, symbol_size).measure(seconds) for name, k in cases)
    if as_json:
        results = list(map(asdict, speeds))
        ciphers = [
            {"cipher": cipher, "library": cipher_library(cipher), "seal_mbit": sealing_mbit(cipher, seconds)}
            for cipher in Cipher
        ]
        print(
            json.dumps(
                {"kernel": kernel(), "symbol_size": symbol_size, "results": results, "ciphers": ciphers}
            )
        )
        return
    print(f"Kernel {kernel()}, symbols of {symbol_size} bytes, one core, Gbit/s of source data\n")
    print(f"{'code':8}{'K':>6}{'encode':>9}{'decode':>9}")
    for speed in speeds:
        print(
            f"{speed.code:8}{speed.k:6}{speed.encode_mbit / 1e3:9.2f}{speed.decode_mbit / 1e3:9.2f}",
            flush=True,
        )
    print(f"\n{'cipher, on full datagrams':26}{'seal':>6}  run by")
    for cipher in Cipher:
        print(f"{cipher:26}{sealing_mbit(cipher, seconds) / 1e3:6.2f}  {cipher_library(cipher)}")
