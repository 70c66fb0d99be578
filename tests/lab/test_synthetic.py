"""The made-up links, and the benchmark that draws bonds of them."""

import pytest

from gateway.lab.pair import SimulatedPair
from gateway.lab.synthetic import KINDS, draw_link
from tests.benchmarks import draws


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_fixes_a_link_that_the_emulator_can_play(kind):
    link, again, other = (draw_link(kind, seed, ms=2000) for seed in (1, 1, 2))
    assert link == again != other
    net = SimulatedPair(1, {kind: link})
    net.run(2000)
    for wire in net.links[kind].forward, net.links[kind].back:
        assert sum(step.ms for step in wire.conditions.weather) == 2000
        assert wire.statistics().air_bits == pytest.approx(2e6 * wire.conditions.mbps)


def test_a_low_satellite_stalls_and_changes_its_delay_every_fifteen_seconds():
    at_ms, stalls, delays = 0, [], set()
    for step in draw_link("leo", 1, ms=45_000)[0].weather:
        stalls += [at_ms] * step.stalled
        delays.add(step.delay_ms)
        at_ms += step.ms
    assert [ms - stalls[0] for ms in stalls] == [0, 15_000, 30_000]
    assert len(delays) == 4


def test_a_draw_replays_from_its_seed():
    result = draws.measure(3, ["cellular"], seconds=2)
    assert result == draws.measure(3, ["cellular"], seconds=2)
    assert 10 < result.share_pct < 110
    assert min(result.ping_p95_ms, result.tcp_rtt_ms) > 24  # the shortest cellular round trip
