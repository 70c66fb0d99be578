"""How many symbols the real decoders need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gateway.codes import Decoder, Encoder, ShortCode
from gateway.errors import GatewayError
from gateway.lab.simulate.findings import progress
from gateway.lab.simulate.lt import LT, lt_code
from gateway.plan.turbulence import Floats

PAPERS_BLOCKS = (16, 32, 64, 128, 256, 512, 1024)
PAPERS_CODE = "short-published"

_SYMBOL_BYTES = 4  # the count does not depend on it, and this is enough to catch a wrong result
# The short code's overhead does not depend on the loss. Heavy loss spreads each trial over its finite table,
# so that trials share few symbols.
_SHORT_SURVIVAL = 1 / 16
_SHORT_PATIENCE = 12  # in multiples of k
_STRIDE = 8


@dataclass(frozen=True)
class Trials:
    k: int
    needed: Floats  # symbols received by each trial
    undecoded: int  # trials that were given up, which make the overhead a lower bound

    @property
    def overhead(self) -> float:
        return float(self.needed.mean() / self.k - 1)

    @property
    def standard_error(self) -> float:
        return float(self.needed.std(ddof=1) / np.sqrt(len(self.needed)) / self.k)

    def failure(self, extra: int) -> float:
        """The share of blocks that k + extra symbols do not decode."""
        return float(np.mean(self.needed > self.k + extra))


def run_trials(code: str | ShortCode, k: int, trials: int, seed: int, loss: float = 0.5) -> Trials:
    """Sends symbols in order through independent loss until the block decodes, and checks each block."""
    rng = np.random.default_rng([seed, k])
    code = lt_code(k) if code == LT else code
    data = rng.bytes(k * _SYMBOL_BYTES)
    encoder = Encoder(data, _SYMBOL_BYTES, code)
    new_decoder = partial(Decoder, len(data), _SYMBOL_BYTES, code)
    systematic = code in ("raptorq", "r10")
    survival, most = (1 - loss, k + 100) if systematic else (_SHORT_SURVIVAL, _SHORT_PATIENCE * k + 100)
    symbols = encoder.symbols(0, min(encoder.last_esi + 1, round(2 * most / survival)))
    # Each trial takes its own stretch of one run of losses, so a seed gives every code the same ones.
    arrivals = rng.geometric(survival, most + _STRIDE * trials).cumsum()
    starts = np.zeros(trials, int) if systematic else rng.integers(len(symbols), size=trials)
    needed, undecoded = np.empty(trials), 0
    for trial, start in enumerate(starts):
        decoder, stretch = new_decoder(), arrivals[_STRIDE * trial :][: most + 1]
        for batch in stretch[1 : 2 * k], stretch[2 * k :]:  # the first is mostly enough
            esis = (batch + (start - stretch[0] - 1)) % len(symbols)
            if decoder.add_many(esis, symbols.take(esis, axis=0)):
                if decoder.data() != data:
                    raise GatewayError(f"{code} with k = {k} decoded wrongly, with seed {seed}: report this.")
                break
        else:
            undecoded += 1
        needed[trial] = decoder.used
    return Trials(k, needed, undecoded)


def measure_overheads(code: str, blocks: Sequence[int], trials: int, seed: int) -> dict[int, float]:
    return {k: run_trials(code, k, trials, seed).overhead for k in progress(blocks, f"Decoding {code}")}
