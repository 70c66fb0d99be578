"""What a modem beside a laser costs in each role: `sudo python -m tests.benchmarks.metered CASE [ROLE]`.

The bytes are those of the IP packets on the modem's interface, both ways, as a carrier counts them.
"""

import sys
import time
from contextlib import contextmanager

from gateway.datapath import RESERVE_KEEPALIVE_S, LinkRole
from gateway.lab.skies import TOUR
from gateway.lab.wire import LASER, RADIO
from tests.benchmarks.load import Load, new_site
from tests.datapath import homes
from tests.network import INNER_B
from tests.traffic import Stream
from tests.tunnel.links.test_sharing import links_of
from tests.tunnel.metering.test_metered import on_the_wire
from tests.van import Van

MODEM = RADIO.but(mbps=50, delay_ms=25)
MONTH_S = 31 * 86400
SETTLE_S = RESERVE_KEEPALIVE_S + 5  # a new reserve polls more often


@contextmanager
def roofs(role):
    with new_site() as site:
        links = site.emulate({"fso": LASER, "rf": MODEM})
        ends = site.tunnel("--fso fso", tx=f"--rf rf,role={role}", rx="--rf rf")
        time.sleep(SETTLE_S if role in ("overflow", "reserve") else 3)
        yield site, links, ends


def tell_cost(host, seconds, interface="rf"):
    before = on_the_wire(host, interface)
    time.sleep(seconds)
    used = on_the_wire(host, interface) - before
    hourly, monthly = (used / seconds * span / 1e6 for span in (3600, MONTH_S))
    print(f"{used:,} bytes in {seconds} s: {hourly:,.2f} MB an hour, {monthly:,.0f} MB a month")


def idle(role):
    """Behind a NAT that forgets a mapping after 20 s, to a server with one port."""
    with new_site() as site:
        van = Van(site)
        van.internet.run(
            *(f"sysctl net.netfilter.nf_conntrack_udp_{key}=20" for key in ("timeout", "timeout_stream"))
        )
        rx = site.b.gateway("rx --link wan=eth0")
        van.start(links_of("sat", "lte") + f'role = "{role}"\n').wait_up("sat", "lte")
        time.sleep(SETTLE_S)
        before = rx.status().links["lte"].peer
        tell_cost(site.a, 3 * RESERVE_KEEPALIVE_S, "wwan1")
        print(f"the NAT's mapping was {before}, and is {rx.status().links['lte'].peer}")


def turbulence(role):
    """With one TCP flow."""
    seconds = 2 * RESERVE_KEEPALIVE_S
    weather = TOUR[1]._replace(share=1).weather(seconds, seed=1)
    with roofs(role) as (site, links, _), Load(site, INNER_B):
        links["fso"].change(weather=weather)
        tell_cost(site.a, seconds)


def alone(role):
    """The far end is switched off."""
    with roofs(role) as (site, _, (_, rx)):
        rx.kill()
        site.b.run("ip address flush dev fso")
        time.sleep(15)
        tell_cost(site.a, RESERVE_KEEPALIVE_S)


def takeover(role):
    """The longest wait for a datagram, of 200 a second each way, when the laser is cut."""
    with roofs(role) as (site, links, _):
        for _ in range(5):
            with Stream(site, per_second=200) as out, Stream(site, per_second=200, backwards=True) as back:
                time.sleep(2)
                links["fso"].change(loss=1)
                gaps_ms = longest_gaps_ms((out, back), seconds=2)
                lost = sum(max(each.received) + 1 - len(each.received) for each in (out, back))
            links["fso"].change(loss=0)
            print(f"{gaps_ms[0]:.0f} ms out, {gaps_ms[1]:.0f} ms back, {lost} lost")


def overrun(role):
    """One TCP flow in fog spends a quota that is set at its receiver."""
    with new_site() as site:
        links = site.emulate({"fso": LASER, "rf": MODEM})
        _, rx = site.tunnel("--fso fso", tx="--rf rf", rx=f"--rf rf,role={role},quota=20MB")
        links["fso"].change(loss=1)
        with Load(site, INNER_B):
            rx.wait_until(lambda now: now.links["rf"].quota.spent and not now.links["rf"].up)
            time.sleep(5)
        counted = rx.status().links["rf"].quota.used_bytes
        print(f"of 20 MB, {on_the_wire(site.b):,} bytes used and {counted:,} counted")


def everyday(role):
    """A home's call, film and idle hours, on the virtual clock."""
    net = homes.home(LinkRole(role))
    homes.call(net, 60_000)
    print(f"a call is billed {sum(homes.bill(net, 60_000).values()) / (6000 * homes.CALL_BYTES):.2f} times")
    for piece in range(15):
        net.a.tcp(object_bytes=2_500_000, after_ms=4000 * piece)
    print(f"a film puts {60 * homes.bill(net, 60_000)['lte'] / 1e6:.1f} MB an hour on the modem")
    net.b.ping(every_ms=5000)
    net.run(20_000)
    print(f"idling puts {homes.bill(net, 600_000)['lte'] * MONTH_S / 600e6:.0f} MB a month on it")


def longest_gaps_ms(streams, seconds):
    began, gaps = time.monotonic(), dict.fromkeys(streams, 0.0)
    last = {stream: (len(stream.received), began) for stream in streams}
    while (now := time.monotonic()) < began + seconds:
        for stream, (count, at) in last.items():
            gaps[stream] = max(gaps[stream], 1000 * (now - at))
            if len(stream.received) > count:
                last[stream] = len(stream.received), now
        time.sleep(0.002)
    return list(gaps.values())


if __name__ == "__main__":
    cases = {each.__name__: each for each in (everyday, idle, turbulence, alone, takeover, overrun)}
    cases[sys.argv[1]](sys.argv[2] if sys.argv[2:] else "reserve")
