import random

import pytest

from gateway.tunnel.links.batching import Batching, Sent


def run(loss, seconds=120):
    """`loss(now)` gives the shares of batches and of singles that are lost. Returns the time spent singly."""
    batching, sent, singly_s = Batching(), Sent(0, 0, 0), 0
    for step in range(2 * seconds):
        batched, singles = (1_000_000, 10_000) if batching.allowed else (0, 1_000_000)
        of_batches, of_singles = loss(step / 2)
        lost = round(batched * of_batches + singles * of_singles)
        sent = Sent(sent.total + batched + singles, sent.batched + batched, sent.lost + lost)
        batching.update(sent, step / 2, dark_s=float(of_singles == 1))
        singly_s += 0.5 * (not batching.allowed)
    return batching.dropped, singly_s


@pytest.mark.parametrize("since", [0, 30])
@pytest.mark.parametrize("weather", [0, 0.3])
def test_a_path_that_drops_batches_is_found_within_seconds(since, weather):
    dropped, singly_s = run(lambda now: (1 if now >= since else weather, weather))
    assert dropped
    assert singly_s > 120 - since - 3


@pytest.mark.parametrize("loss", [0, 0.3, 0.8, 0.98, 1])
def test_steady_loss_is_not_blamed_on_batches(loss):
    dropped, singly_s = run(lambda _: (loss, loss))
    assert not dropped
    assert singly_s < 3


@pytest.mark.parametrize("seed", range(10))
def test_nor_are_fades(seed):
    draw = random.Random(seed)
    dropped, singly_s = run(lambda _: (draw.choice([0, 0, 0, 0.1, 0.5, 0.9, 1]),) * 2)
    assert not dropped
    assert singly_s < 6
