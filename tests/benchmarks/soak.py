"""Full load through changing weather, with new keys every few seconds and gateways killed on the way.

One TCP flow fills the tunnel and has every byte compared; numbered datagrams go the other way. rx is
restarted in the first half and tx in the second, so that each runs long enough to show a leak.

    sudo .venv/bin/python -m tests.benchmarks.soak --minutes 30 --restarts 50
"""

import argparse
import itertools
import json
import random
import statistics
import sys
import time
from typing import NamedTuple

from gateway.lab.skies import TOUR
from gateway.lab.wire import LASER, RADIO, Step
from gateway.units import parse_rate
from tests.benchmarks.load import Load, descriptors, memory_mb, new_site
from tests.network import INNER_B
from tests.traffic import Stream

SAMPLE_S = 0.5
WEATHER_S = 5
MOST_MEMORY_MB = 150
LEVEL_WITHIN_MB = 10  # from the second quarter of a gateway's long life to the last


class Sample(NamedTuple):
    memory_mb: float
    descriptors: int


def change_weather(links, radio_mbps, rng):
    blinking = [Step(rng.uniform(1, 500), loss=dark) for _ in range(10) for dark in (0, 1)]
    drizzle = [Step(1000, loss=rng.uniform(0, 0.3))]
    modelled = [phase.weather(WEATHER_S / phase.share, rng.getrandbits(32)) for phase in TOUR]
    links["fso"].change(weather=rng.choice([blinking, drizzle, *modelled]))
    links["rf"].change(loss=rng.choice([0, 0, 0.01]), mbps=radio_mbps * rng.choice([1, 1, 0.25]))
    if rng.random() < 0.1:
        for link in links.values():
            link.black_out(for_ms=rng.uniform(1, 1000))


def restart(end, stream):
    """Returns the seconds from its new start until datagrams arrive again."""
    end.kill()
    began_s, sent = time.monotonic(), stream.sent
    end.start()
    while not stream.received or stream.received[-1] <= sent:
        assert time.monotonic() - began_s < 30, "no traffic in 30 s after a restart"
        time.sleep(0.005)
    return time.monotonic() - began_s


def describe(life):
    """Of an end's samples in the half of the run in which it is not restarted."""
    early, late = life[len(life) // 4 : len(life) // 2], life[3 * len(life) // 4 :]
    return {
        "memory_mb": [round(max(sample.memory_mb for sample in part), 1) for part in (early, late)],
        # The least, since a status request or a look at the interfaces holds one for a moment.
        "descriptors": [min(sample.descriptors for sample in part) for part in (early, late)],
    }


def soak(seconds, restarts, laser_mbps, rekey, seed):
    rng, scale = random.Random(seed), laser_mbps / LASER.mbps
    conditions = {
        name: each.but(mbps=each.mbps * scale, buffer_bytes=round(each.buffer_bytes * scale) + 20_000)
        for name, each in (("fso", LASER), ("rf", RADIO))
    }
    restart_times = [seconds * (number + 0.5) / restarts for number in range(restarts)]
    lives, key_changes, recoveries, peak_mb = {"tx": [], "rx": []}, {}, [], 0
    with new_site() as site:
        links = site.emulate(conditions, seed=seed)
        ends = dict(zip(("tx", "rx"), site.tunnel(tx=f"--rekey {rekey}"), strict=True))
        with Load(site, INNER_B) as load, Stream(site, per_second=200, backwards=True) as stream:
            began_s, weather_due_s = time.monotonic(), 0
            while (now_s := time.monotonic() - began_s) < seconds or restart_times:
                lasting, restarted = ("tx", "rx") if now_s < seconds / 2 else ("rx", "tx")
                if now_s >= weather_due_s:
                    change_weather(links, conditions["rf"].mbps, rng)
                    weather_due_s += WEATHER_S
                    print(f"{now_s:.0f} s, {load.received_bytes / 1e9:.1f} GB", end="\r", file=sys.stderr)
                if restart_times and now_s >= restart_times[0]:
                    del restart_times[0]
                    recoveries.append(restart(ends[restarted], stream))
                assert load.alive, "the TCP connection broke"
                key_changes[lasting] = ends[lasting].status().handshakes
                assert ends[restarted].child.poll() is None, f"{restarted} ended by itself"
                lives[lasting].append(Sample(memory_mb(ends[lasting]), descriptors(ends[lasting])))
                peak_mb = max(peak_mb, *map(memory_mb, ends.values()))
                time.sleep(SAMPLE_S)
            stream.flows()
            elapsed_s = time.monotonic() - began_s
    return {
        "seconds": round(elapsed_s),
        "checked_bytes": load.received_bytes,
        "mbit": round(8e-6 * load.received_bytes / elapsed_s),
        "wrong_reads": load.wrong_reads,
        "datagrams": len(stream.received),
        "misordered_datagrams": sum(
            later <= earlier for earlier, later in itertools.pairwise(stream.received)
        ),
        "key_changes": sum(key_changes.values()),
        "restarts": len(recoveries),
        "median_recovery_s": round(statistics.median(recoveries or [0]), 2),
        "worst_recovery_s": round(max(recoveries, default=0), 2),
        "peak_memory_mb": round(peak_mb, 1),
        "early_and_late": {role: describe(life) for role, life in lives.items()},
    }


def faults(result):
    if result["wrong_reads"] or result["misordered_datagrams"]:
        yield "what was delivered was wrong"
    if result["peak_memory_mb"] > MOST_MEMORY_MB:
        yield f"memory passed {MOST_MEMORY_MB} MB"
    for role, life in result["early_and_late"].items():
        if life["memory_mb"][1] > life["memory_mb"][0] + LEVEL_WITHIN_MB:
            yield f"{role}'s memory grows"
        if life["descriptors"][1] > life["descriptors"][0]:
            yield f"{role}'s descriptors grow"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--restarts", type=int, default=50)
    parser.add_argument("--rate", type=parse_rate, default="1G", help="the laser's; the radio's follows it")
    parser.add_argument("--rekey", default="3s")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if not 0 <= options.restarts <= 20 * options.minutes or options.minutes < 0.25:
        parser.error("give at least 0.25 minutes, and at most 20 restarts for each minute")
    result = soak(60 * options.minutes, options.restarts, options.rate / 1e6, options.rekey, options.seed)
    print(json.dumps(result, indent=2))
    if found := list(faults(result)):
        sys.exit(f"Failed: {'; '.join(found)}.")


if __name__ == "__main__":
    main()
