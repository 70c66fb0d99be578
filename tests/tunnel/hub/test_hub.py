"""A hub and real sites, each in a namespace of its own behind NAT."""

import json
import random
import select
import signal
import socket
import subprocess

import pytest

from tests.network import COMMAND, PATIENCE_S, wait_for
from tests.ops.test_prometheus import get
from tests.ops.tools import ROOT
from tests.packaging.roof import commands_under, far_command, token
from tests.release.releases import last_release
from tests.traffic import Stream
from tests.tunnel.hub.hubs import HUB, HUB_6, HubFiles, address_of, another_van, calling, wait_for_sites
from tests.van import SERVER, SERVER_6, script

METRICS = "127.0.0.1:9464"


def test_each_site_has_its_own_networks_and_no_other(site, van):
    """van2 runs the last release."""
    other, files = (
        another_van(van, 2),
        HubFiles(site, 3, address=[f"{HUB}/16", f"{HUB_6}/64"], metrics=METRICS),
    )
    files.add(1, "fd99::1", "192.168.1.0/24", "fd01::/64")
    hub = files.start()
    site.a.gateway(f"{calling(1)} --address fd99::1/64", key=files.key(1))
    site.key = files.key(2)
    last_release().start(other, calling(2))
    script(site.a, "for each in 192.168.1.7 fd01::7 10.99.0.3 fd02::7; do ip address add $each dev lo; done")
    site.b.run("sysctl net.ipv4.ip_forward=1")
    status = wait_for_sites(hub, "van1", "van2", links=2)
    assert next(iter(status.sites)) == "van3"
    hub.wait_until(
        lambda now: [list(now.sites[name].links) for name in ("van1", "van2")] == [["lte", "sat"]] * 2
    )

    for host, address in (site.b, "192.168.1.7"), (site.b, "fd01::7"), (other, HUB), (other, address_of(1)):
        wait_for(lambda host=host, address=address: host.pings(address), address)

    inbox = site.b.socket(socket.AF_INET6)
    inbox.bind(("::", 7000))
    for source, to in ("10.99.0.3", HUB), ("fd02::7", HUB_6), ("192.168.1.7", HUB):
        sender = site.a.socket(socket.AF_INET6 if ":" in to else socket.AF_INET)
        sender.bind((source, 0))
        sender.sendto(source.encode(), (to, 7000))
    site.b.socket().sendto(b"to nobody", (address_of(9), 7000))
    hub.wait_until(lambda now: (now.sites["van1"].drops["wrong_source"], now.drops["no_site"]) == (2, 1))
    assert inbox.recv(100) == b"192.168.1.7"
    inbox.setblocking(False)
    with pytest.raises(BlockingIOError):
        inbox.recv(100)

    here = f"--control {hub.control}"
    lines = [line.split() for line in site.b.run(f"raptor-gw status {here}").splitlines()]
    assert next(line[:2] for line in lines if line and line[0].startswith("van")) == ["van3", "DOWN"]
    site.b.run(f"raptor-gw drain sat --site van2 {here}")
    assert "sat: drained for another" in site.b.run(f"raptor-gw status van2 {here}")
    assert hub.status().sites["van1"].links["sat"].role == "active"
    assert 'raptor_gw_up{site="van3"} 0' in get(site.b, f"{METRICS}/metrics")
    assert json.loads(get(site.b, f"{METRICS}/status.json?site=van1"))["links"].keys() == {"lte", "sat"}


def test_what_befalls_one_site_disturbs_no_other(site, van):
    other, files = another_van(van, 2), HubFiles(site, 1, address=["10.99.0.2/16"])
    hub = files.start()
    site.a.gateway(calling(1), key=files.key(1))
    wait_for_sites(hub, links=2)
    with Stream(site) as up, Stream(site, backwards=True) as down:
        files.add(3)
        files.write()
        hub.reload()
        neighbour = other.gateway(calling(3), key=files.key(3))
        wait_for_sites(hub, links=2)

        hub.wait_until(lambda now: now.sites["van3"].state_s > 2, "a sample of it in the history")
        script(van.internet, "ip link set van2-0 down; ip link set van2-1 down")
        hub.wait_until(lambda now: not now.sites["van3"].up)
        flood = site.b.socket()
        for _ in range(3000):  # within the device's queue, which all sites share
            flood.sendto(bytes(1400), (address_of(3), 7000))
        wait_for(lambda: "van3 was down" in site.b.run(f"raptor-gw history van3 --control {hub.control}"))
        script(van.internet, "ip link set van2-0 up; ip link set van2-1 up")

        neighbour.kill()
        files.key(3).unlink()
        files.add(3)  # with a new key
        hub.reload()
        neighbour.start()
        wait_for_sites(hub, links=2)

        del files.sites["van3"]
        files.write()
        assert hub.reload().sites.keys() == {"van1"}
        neighbour.wait_until(lambda now: not now.up)
        up.assert_nothing_lost()
        down.assert_nothing_lost()
    steady = hub.status().sites["van1"]
    assert (steady.handshakes, steady.outages) == (1, 0)


def test_strangers_get_no_answer_and_keep_no_site_out(site, van):
    files = HubFiles(site, 1, address=["10.99.0.2/16"])
    for number in range(3, 20):
        files.add(number)
    hub, junk = files.start(), random.Random(1)
    hub.status()
    strangers = [van.internet.socket() for _ in range(50)]

    def shout():
        for stranger in strangers * 10:
            stranger.sendto(junk.randbytes(junk.randint(1, 300)), (SERVER, 6330))
        return hub.status()

    site.a.gateway(calling(1), key=files.key(1))
    wait_for(lambda: shout().sites["van1"].up, "the site, amid the junk")
    with Stream(site) as up:
        status = wait_for(lambda: (now := shout()).drops["over_budget"] and now)
        up.assert_nothing_lost()
    assert status.drops["stranger"] > 0
    assert [name for name, each in status.sites.items() if each.links] == ["van1"]
    assert select.select(strangers, [], [], 0)[0] == []


def test_the_manual_takes_a_van_online_and_to_a_second_hub(site, van):
    page, folders = (ROOT / "docs/internet.md").read_text(), {side: site.folder / side for side in "ab"}

    def typed(line, side):
        return f"{line.removeprefix('sudo ')} --config-dir {folders[side]} --no-start"

    (set_up,) = commands_under("1. The server", page)
    site.b.run(typed(set_up, "b"))
    hub = site.b.gateway(f"run {folders['b']}/roof.toml")
    hub.wait_for_cause(None, "silent")

    (add,) = commands_under("2. A site", page)
    environment = f"env RAPTOR_GW_CONTROL={hub.control}"
    printed = site.b.run(f"{environment} {add.removeprefix('sudo ')} --config {folders['b']}/roof.toml")
    assert "The hub has reloaded" in printed
    join = " ".join(commands_under("3. The van", page)).replace("\\", "")
    assert join.endswith(far_command(printed).partition(":6330")[2])
    join = typed(join.replace("hub.example.net", SERVER), "a")
    assert site.a.attempt(join, input=token(printed)).returncode == 0
    site.a.gateway(f"run {folders['a']}/roof.toml", key=folders["a"] / "key")
    wait_for_sites(hub, "van1", links=2)
    wait_for(lambda: van.sources_seen() == {SERVER, SERVER_6})

    # The address moves to a server with the same files. The first is gone without a word.
    hub.stop(signal.SIGKILL)
    second = another_van(van, 9)
    script(second, f"ip link set wwan0 down name eth0; ip link set eth0 up; ip address add {SERVER} dev eth0")
    script(second, "ip route add default via 10.1.9.1")
    van.internet.run(f"ip route add {SERVER} via 10.1.9.2")
    wait_for_sites(second.gateway(f"run {folders['b']}/roof.toml"), "van1", links=2)
    wait_for(lambda: site.a.pings("10.99.0.254"))


def test_two_sites_run_a_speed_test_at_once(site, van):
    hosts, files = (site.a, another_van(van, 2)), HubFiles(site, 2)
    hub = files.start()
    ends = [host.gateway(calling(number), key=files.key(number)) for number, host in enumerate(hosts, 1)]
    wait_for_sites(hub)
    tests = [
        host.start(f"raptor-gw speedtest --seconds 1 --json --control {end.control}")
        for host, end in zip(hosts, ends, strict=True)
    ]
    assert [each.child.wait(PATIENCE_S) for each in tests] == [0, 0]
    assert all("inbound_mbit" in each.log() for each in tests)


def test_site_remove_waits_for_the_answer_of_a_hub_that_is_paused(site, van):
    files = HubFiles(site, 2)
    hub = files.start()
    hub.status()
    hub.child.send_signal(signal.SIGSTOP)
    removal = site.b.start(
        f"env RAPTOR_GW_CONTROL={hub.control} {COMMAND} site remove van2 --config {files.path}"
    )
    with pytest.raises(subprocess.TimeoutExpired):
        removal.child.wait(6)
    hub.child.send_signal(signal.SIGCONT)
    assert removal.child.wait(PATIENCE_S) == 0
    assert list(hub.status().sites) == ["van1"]
