"""A restart or a crash is no outage for what hangs on the device, and a stop leaves nothing."""

import json
import re
import signal

from tests.host.test_device import link_of
from tests.manager import Manager
from tests.network import INNER_B, wait_for
from tests.ops.tools import needs
from tests.van import script

BIRD = """
router id 10.99.0.{number};
log stderr all;
protocol device {{ }}
protocol bfd {{ debug {{ events }}; interface "rgw0" {{ interval 100 ms; multiplier 255; }}; }}
protocol ospf v2 {{
    debug {{ events }};
    ipv4 {{ }};
    area 0 {{ interface "rgw0" {{ type ptp; hello 1; dead 10; retransmit 2; bfd yes; }}; }};
}}
"""


def carrier_changes(host):
    return json.loads(host.run("ip -json -s -s link show rgw0"))[0]["stats64"]["tx"]["carrier_changes"]


def test_the_device_stays_with_all_that_hangs_on_it(site):
    site.cable("fso")
    tx, _ = site.tunnel("--fso fso --tap")
    script(
        site.a,
        """ip address add 10.7.0.1/24 dev rgw0; ip route add 192.168.2.0/24 via 10.7.0.2
        tc qdisc add dev rgw0 root tbf rate 100mbit burst 100k latency 10ms
        ip link add br0 up type bridge; ip link set rgw0 master br0""",
    )

    def state():
        link = link_of(site.a)
        addresses = {each["local"] for each in link["addr_info"] if each["family"] == "inet"}
        routes = site.a.run("ip route show 192.168.2.0/24").split()[:5]
        return [link[key] for key in ("ifindex", "address", "qdisc", "master")], addresses, routes

    before = state()
    for number in signal.SIGKILL, signal.SIGUSR2:
        tx.stop(number)
        assert state() == before
        tx.start()
        tx.wait_up()
        assert state() == before
    assert "user root" in site.a.run("ip -details link show rgw0"), "any user could take the device"

    tx.kill()
    tx = site.a.gateway("tx --fso fso --tap --address 10.99.1.1/24")
    tx.status()
    assert state()[1] == {"10.7.0.1", "10.99.1.1"}
    tx.kill()
    tx = site.a.gateway("tx --fso fso")
    tx.status()
    assert link_of(site.a)["link_type"] == "none"
    assert tx.stop() == 0
    assert "rgw0" not in site.a.run("ip link")


def test_a_start_that_fails_leaves_nothing_new_and_drops_a_held_carrier(site):
    site.cable("fso")
    rules = site.b.run("ip rule")
    with site.b.socket() as taken:
        taken.bind(("", 6330))
        assert site.b.gateway("rx --fso fso --route default").child.wait() == 1
    assert ("rgw0" in site.b.run("ip link"), site.b.run("ip rule")) == (False, rules)

    site.b.gateway("rx --fso fso")
    manager = Manager(site.a, "tx --fso fso")
    manager.start().wait_up()
    manager.line = "tx --fso fso --device other"
    manager.restart()
    manager.end.wait_up()
    assert "rgw0" not in site.a.run("ip link")
    manager.end.kill()
    assert "LOWER_UP" in link_of(site.a, "other")["flags"]
    manager.line += " --mtu 1"
    assert manager.start(wait=False).child.wait() == 2
    assert "LOWER_UP" not in link_of(site.a, "other")["flags"]


@needs("bird")
def test_ospf_and_bfd_keep_their_neighbour_through_restarts_and_crashes(site):
    site.cable("fso")
    managers, birds = [Manager(site.a, "tx --fso fso"), Manager(site.b, "rx --fso fso")], []
    for number, manager in enumerate(managers, 1):
        manager.start()
        (config := site.folder / f"bird{number}.conf").write_text(BIRD.format(number=number))
        birds.append(manager.host.start(f"bird -f -c {config} -s {config}.ctl"))
    for bird in birds:
        wait_for(lambda bird=bird: "to Full" in bird.log() and re.search(r"bfd1: .* to Up", bird.log()))
    marks, changes = [len(bird.log()) for bird in birds], [carrier_changes(each.host) for each in managers]

    for manager in managers:
        for event in manager.restart, manager.crash:
            event()
            for each in managers:
                each.end.wait_up()
            site.a.run(f"ping -q -c 5 -i 0.1 -w 30 {INNER_B}")  # in which BFD is heard again
    assert [carrier_changes(each.host) for each in managers] == changes
    for bird, mark in zip(birds, marks, strict=True):
        assert "changed state" not in bird.log()[mark:]

    managers[0].stop()
    wait_for(lambda: "rgw0" not in site.a.run("ip link"))
    wait_for(lambda: "changed state" in birds[1].log()[marks[1] :])
