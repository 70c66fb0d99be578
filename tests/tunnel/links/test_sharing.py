"""One listening link, called by several of the far end's."""

from gateway.datapath import Caller
from gateway.tunnel.links.layout import shared_listeners
from tests.traffic import Connection
from tests.van import SERVER


def links_of(*names):
    table = '[links.{}]\ninterface = "wwan{}"\npeer = "{}"\n'
    return 'role = "tx"\n' + "".join(table.format(name, i % 2, SERVER) for i, name in enumerate(names))


def wait_for_links(end, *names):
    return end.wait_until(
        lambda now: now.links.keys() == set(names) and all(link.up for link in now.links.values()), names
    )


def test_each_caller_is_a_link_under_its_own_name(site, van):
    rx, tx = site.b.gateway("rx --link wan=eth0"), van.start(links_of("lte", "sat"))
    status = wait_for_links(rx, "lte", "sat")
    assert status.links["lte"].peer != status.links["sat"].peer
    Connection(site).assert_carries(1_000_000)

    van.internet.run("ip link set wwan0 down")
    rx.wait_until(lambda now: now.up and now.links["sat"].up and not now.links["lte"].up)
    Connection(site).assert_carries(100_000)
    van.internet.run("ip link set wwan0 up")

    eight = ["sat", *"abcdefg"]
    for names, shown in (eight, eight), (["b", "c"], ["b", "c"]), (["b"], ["wan"]):
        van.config.write_text('key_file = "key"\ncontrol = "van.sock"\n' + links_of(*names))
        tx.reload()
        wait_for_links(rx, *shown)
        wait_for_links(tx, *names)
    assert not rx.status().traffic.lost_blocks


def test_a_caller_that_follows_another_shares_nothing():
    first, later, beside = (
        Caller(listener=0, since_ns=since, heard_ns=heard) for since, heard in ((1, 5), (6, 9), (2, 9))
    )
    assert shared_listeners([0, 1], [first, later]) == {}
    assert shared_listeners([0, 1], [first, beside]) == {0: [0, 1]}
    assert shared_listeners([1], [first, beside]) == {}
