"""A home with a satellite dish and a modem, on the virtual clock. Its user is at b."""

from gateway.datapath import LinkRole
from gateway.lab.pair import SimulatedPair
from gateway.lab.wire import ETHERNET_BYTES, Conditions

CALL_BYTES = 200  # G.711, every 20 ms


def modem(down_mbps, up_mbps, delay_ms, **more):
    return tuple(Conditions(mbps=mbps, delay_ms=delay_ms, **more) for mbps in (down_mbps, up_mbps))


DISH, WEAK_DISH, LTE = modem(60, 10, 20), modem(1, 0.5, 20), modem(20, 5, 30)


def home(role=LinkRole.OVERFLOW, seed=1, *, sat=DISH, lte=LTE, settings=None):
    net = SimulatedPair(seed, {"sat": sat, "lte": lte}, settings)
    for end in net.a, net.b:
        end.set_link("lte", role=role)
    net.run(4000 + 37 * seed)
    return net


def bill(net, for_ms):
    """Runs, and returns the bytes of IP packets that each link was given meanwhile, both ways."""

    def so_far(name):
        sent = [end.link(name) for end in (net.a, net.b)]
        return sum(each.sent_bytes - ETHERNET_BYTES * each.sent_datagrams for each in sent)

    before = {name: so_far(name) for name in net.links}
    net.run(for_ms)
    return {name: so_far(name) - before[name] for name in net.links}


def call(net, for_ms):
    return net.b.ping(every_ms=20, size=CALL_BYTES, for_ms=for_ms)


def symbols(end, name):
    return end.link(name).source_symbols + end.link(name).repair_symbols
