"""Seeded storms for two datapaths: any mode, links, traffic, fades, restarts and new keys.

`make test` runs the first few. To run thousands, or to replay one:

    python -m tests.lab.storms --count 5000
    python -m tests.lab.storms --first 1234 --count 1 --verbose
"""

import argparse
import math
import random
import sys
from functools import partial

from gateway.datapath import Cipher, Code, Drop, Feedback, Framing, LinkRole, Settings, Switching
from gateway.lab.end import Verdict
from gateway.lab.pair import Host, SimulatedPair
from gateway.lab.wire import Conditions, Step

STORM_MS = 1500
CALM_MS = 3000
PACKET_DROPS = (Drop.CODEL, Drop.THINNED, Drop.OVERFLOW, Drop.EXPIRED)


class Storm:
    def __init__(self, seed, log=lambda *_: None):
        self.random, self.log = random.Random(seed), log
        feedback = self.random.choice([Feedback.COUNTS] * 4 + [Feedback.BIT, Feedback.NONE])
        self.one_way = feedback == Feedback.NONE
        # One way, a stream's caller does the coding.
        framings = [each for each in Framing if not (self.one_way and each == Framing.STREAM)]
        self.fastest_mbps = 1000 if self.chance(0.1) else 100  # slow links find as much, for less work
        settings = Settings(framing=self.random.choice(framings), feedback=feedback, **self.draw_settings())
        links = {f"link{n}": self.draw_link() for n in range(self.random.choice([1, 2, 2, 2, 3, 4, 8]))}
        options = {
            "hosts": (self.draw_host(), self.draw_host()),
            "cipher": self.random.choice(list(Cipher)),
            "told": self.chance(0.3),
            "crossed": self.chance(0.2),
        }
        log(settings, *links.items(), options)
        self.net = SimulatedPair(seed, links, settings, **options)
        self.ends = [self.net.a, self.net.b]
        self.restarted = False
        self.nonces, self.recording = set(), []
        self.net.tap(self.observe)

    def chance(self, share):
        return self.random.random() < share

    def spread(self, least, most):
        return math.exp(self.random.uniform(math.log(least), math.log(most)))

    def sometimes(self, share, least, most):
        return self.spread(least, most) if self.chance(share) else 0

    def draw_mbps(self):
        return self.spread(1, self.fastest_mbps)

    def draw_settings(self):
        baselines = [] if self.one_way else [Switching.HARD, Switching.ARQ]
        return {
            "switching": self.random.choice([Switching.SOFT] * 8 + baselines),
            "code": self.random.choice([Code.RAPTORQ, *Code]),
            "block_symbols": round(self.sometimes(0.3, 4, 2000)),
            "window_bytes": round(self.spread(262_144, 32e6)),
            "max_delay_ns": round(self.spread(5e6, 2e9)),
            "overhead": self.spread(0.1, 1),
            "max_overhead": self.sometimes(0.8, 0.05, 2),
        }

    def draw_weather(self):
        scale_ms, dark = self.spread(0.5, 300), self.random.random() * 0.7
        losses = (1 if self.chance(dark) else self.sometimes(0.2, 0.01, 0.7) for _ in range(40))
        return [Step(0.01 + self.random.expovariate(1 / scale_ms), loss) for loss in losses]

    def draw_link(self):
        forward = Conditions(
            mbps=(mbps := self.draw_mbps()),
            delay_ms=self.spread(0.01, 300 if self.chance(0.2) else 10),
            jitter_ms=self.sometimes(0.3, 0.01, 10),
            buffer_bytes=round(20_000 + 125 * mbps * self.spread(1, 500)),
            policer=self.chance(0.1),
            # One way, nothing tells the sender of a small MTU.
            mtu=self.random.randrange(1280, 1500) if self.chance(0.15) and not self.one_way else 0,
            loss=self.sometimes(0.3, 0.001, 0.5),
            ber=self.sometimes(0.15, 1e-7, 1e-4),
            reorder=self.sometimes(0.2, 0.001, 0.3),
            reorder_ms=self.spread(0.1, 30),
            duplicate=self.sometimes(0.2, 0.001, 0.3),
            corrupt=self.sometimes(0.2, 0.001, 0.1),
            tick_ms=self.sometimes(0.3, 0.05, 2),
            weather=self.draw_weather() if self.chance(0.6) else (),
        )
        back = forward.but(mbps=self.draw_mbps(), weather=self.draw_weather())
        return forward, back if self.chance(0.3) else forward

    def draw_host(self):
        return Host(
            wake_ms=self.spread(0.005, 0.5),
            stall_every_ms=self.sometimes(0.3, 50, 1000),
            stall_ms=self.spread(0.5, 30),
            drift_ppm=self.random.uniform(-200, 200),
        )

    def observe(self, datagram):
        # The header is the nonce and names the key; no key id comes round within a storm.
        nonce = datagram.sender, datagram.data[:6]
        assert nonce not in self.nonces, f"a nonce was used twice: {nonce}"
        self.nonces.add(nonce)
        if len(self.nonces) % 16 == 0:
            self.recording.append(datagram)

    def add_flow(self):
        end = self.net.a if self.one_way else self.random.choice(self.ends)
        after_ms = self.random.uniform(0, STORM_MS / 2) * self.chance(0.5)
        options = {
            "after_ms": after_ms,
            "for_ms": STORM_MS - after_ms,
            "dscp": self.random.choice([0, 0, 0, 46, 48]),
            "ecn": self.chance(0.3),
            "ipv6": self.chance(0.3),
        }
        size = (1, round(self.spread(200, 65535)))
        kinds = [partial(end.offer, mbps=self.spread(0.1, min(size[1] / 10, 200)), size=size)]
        if end.settings.framing == Framing.STREAM:
            kinds = [partial(end.stream, size=(1, max(size[1], 5000)))]
            options["for_ms"] *= self.spread(0.02, 100 / self.fastest_mbps)
        elif not self.one_way:
            kinds += [
                partial(end.tcp, window_bytes=round(self.spread(2e4, 1e6))),
                partial(end.ping, every_ms=5),
            ]
        kind = self.random.choice(kinds)
        self.log("ab"[end is self.net.b], kind.func.__name__, kind.keywords, options)
        kind(**options)

    def strike(self):
        net, end = self.net, self.random.choice(self.ends)
        name, link = self.random.choice(list(net.links.items()))
        wires = self.random.choice([link, link.forward, link.back])
        strikes = [
            partial(wires.black_out, for_ms=self.spread(0.5, 1000)),
            partial(wires.change, mbps=self.draw_mbps()),
            partial(wires.change, delay_ms=self.spread(0.01, 50)),
            partial(self.darken_all, self.spread(1, 1500)),
            partial(net.rekey, reply_ms=self.sometimes(0.7, 0.1, 100)),
            partial(self.restart, end, self.sometimes(0.7, 1, 500)),
            partial(end.configure, **self.draw_settings()),
            partial(end.stall, for_ms=self.spread(1, 300)),
            partial(end.pause_reader, for_ms=self.spread(1, 500)),
            partial(self.replay, name),
        ]
        if not self.one_way:
            strikes += [
                partial(end.set_link, name, role=self.random.choice(list(LinkRole))),
                partial(wires.change, mtu=self.random.randrange(1280, 1500)),
            ]
        chosen = self.random.choice(strikes)
        self.log(f"{net.now_ms:.1f} ms", "ab"[end is net.b], name, chosen.func.__qualname__, chosen.keywords)
        chosen()

    def darken_all(self, for_ms):
        for link in self.net.links.values():
            link.black_out(for_ms=for_ms)

    def restart(self, end, down_ms):
        # One way, a new receiver cannot know what the old one delivered, so only the sender restarts.
        self.restarted = True
        self.net.restart(self.net.a if self.one_way else end, down_ms=down_ms)

    def replay(self, link):
        for datagram in self.random.sample(self.recording, min(len(self.recording), 20)):
            end = self.net.b if datagram.sender == "a" else self.net.a
            if end.running:
                end.inject(datagram.link, datagram.data)  # which may be news, if the link lost it
                assert end.inject(link, datagram.data) is Verdict.REFUSED, "a replay was taken"

    def blow(self):
        for _ in range(self.random.randint(1, 5)):
            self.add_flow()
        for _ in range(self.random.choice([0, 2, 5, 20])):
            self.net.at(self.random.uniform(0, STORM_MS), self.strike)
        self.net.run(STORM_MS)

    def clear(self):
        for name, link in self.net.links.items():
            link.change(weather=(), loss=0, ber=0, corrupt=0, reorder=0)
            if self.one_way:  # the sender cannot find out that a rate has fallen
                self.net.a.set_link(name, ceiling_bps=1e6 * link.forward.conditions.mbps)
            for end in [] if self.one_way else self.ends:
                end.set_link(name, role=LinkRole.ACTIVE)
        self.net.run(CALM_MS)
        self.net.run_until_idle(within_ms=600_000)

    def check_losses_are_counted(self):
        for end, far in self.ends, self.ends[::-1]:
            ours, theirs = end.statistics(), far.statistics()
            assert not ours.drops[Drop.MALFORMED], "an honest datagram was called nonsense"
            if self.restarted or self.one_way:
                continue
            missing = ours.offered_packets - theirs.delivered_packets
            dropped = sum(ours.drops[reason] for reason in PACKET_DROPS)
            assert dropped <= missing <= dropped + ours.drops[Drop.ABANDONED], (
                f"{missing} missing: {ours.drops}"
            )
            assert not missing or end.settings.framing != Framing.STREAM, "a stream lost records"

    def check_traffic_flows_again(self):
        senders = self.ends[:1] if self.one_way else self.ends
        for end in self.ends:
            end.configure(max_delay_ns=2_000_000_000, switching=Switching.SOFT)
        flows = [end.offer(mbps=0.05, size=(1, 2000), for_ms=1000) for end in senders]
        self.net.run_until_idle()
        assert all(flow.delivered == flow.sent for flow in flows), f"loss in the calm: {flows}"


def weather(seed, log=lambda *_: None):
    """Returns the number of packets that were delivered. A failure says how to replay it."""
    try:
        storm = Storm(seed, log)
        storm.blow()
        storm.clear()
        storm.check_losses_are_counted()
        storm.check_traffic_flows_again()
    except Exception as error:
        error.add_note(f"Replay it: python -m tests.lab.storms --first {seed} --count 1 --verbose")
        raise
    return sum(flow.delivered for end in storm.ends for flow in end.flows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--verbose", action="store_true", help="print what each seed draws")
    options = parser.parse_args()
    delivered = failed = 0
    for seed in range(options.first, options.first + options.count):
        print(f"seed {seed}", end="\r", file=sys.stderr)  # so that a crash shows its seed too
        try:
            delivered += weather(seed, partial(print, sep="\n    ")) if options.verbose else weather(seed)
        except AssertionError as error:
            failed += 1
            print(f"seed {seed} failed: {error}", flush=True)
    print(f"{options.count} storms, {failed} failed, {delivered:,} packets delivered and checked")
    sys.exit(failed > 0)


if __name__ == "__main__":
    main()
