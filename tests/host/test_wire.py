"""--wire between two switches, with real gateways."""

import json
import random
import re
import select
import shutil
import signal
import socket
import struct
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from gateway.config import Config, from_flags
from gateway.doctor.wire import check_frames
from gateway.errors import InputError
from gateway.host.wire import require_a_free_port
from tests.frames import CONTROL, B, frame, mpls, pppoe, qinq, udp, vlan
from tests.network import wait_for
from tests.switches import add_switches, has_carrier, plug

SOL_PACKET, PACKET_AUXDATA, PACKET_IGNORE_OUTGOING, VLAN_VALID, ALL_TYPES = 263, 8, 23, 0x10, 3
SO_RCVBUFFORCE = 33
WIRE = "--fso fso --wire port"


class Port:
    """A switch's own view of its port."""

    def __init__(self, switch):
        self.socket = switch.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self.socket.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        self.socket.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 30_000_000)
        switch.call(self.socket.bind, ("eth0", ALL_TYPES))
        self.send = self.socket.send

    def receive(self):
        data, ((_, _, extra),), _, _ = self.socket.recvmsg(70_000, 100)
        status, tag, kind = struct.unpack("I12xHH", extra)
        return data[:12] + struct.pack(">HH", kind, tag) + data[12:] if status & VLAN_VALID else data

    def is_silent(self, for_s=0.2):
        return not select.select([self.socket], [], [], for_s)[0]


@pytest.fixture
def switches(site):
    site.cable("fso")
    return add_switches(site)


def assert_frames_cross(left, right):
    wait_for(lambda: has_carrier(left) and has_carrier(right), "both carriers")
    ports = Port(left), Port(right)
    for sender, receiver in ports, ports[::-1]:
        wait_for(lambda: sender.send(CONTROL["LACP"]) and not receiver.is_silent(), "a frame")  # noqa: B023
        assert receiver.receive() == CONTROL["LACP"]


@pytest.mark.parametrize("options", ["", "--threads 3", "--offloads off"])
def test_every_frame_leaves_as_it_came(site, switches, options):
    ends = site.tunnel(f"{WIRE} {options}")
    rng = random.Random(1)
    frames = [*CONTROL.values(), frame((0x0800, b"\x45")), frame((0x8808, bytes(46)), b"\x01\x80\xc2\0\0\1")]
    frames += [frame(wrap(udp(size=1500))) for wrap in (vlan, qinq, pppoe, mpls)]
    frames += [frame(vlan(udp(size=64), 0)), frame(vlan(udp(size=64), 4095, 7, 0x9100))]
    frames += [rng.randbytes(rng.randrange(60, 1500)) for _ in range(100)]
    frames += [frame(qinq(udp(size=size))) for size in (*range(1530, 1580), *range(2020, 2030), 9208)]
    ports = [Port(switch) for switch in switches]
    for sender, receiver in ports, ports[::-1]:
        for data in frames:
            sender.send(data)
            assert receiver.receive() == data
    assert all(port.is_silent() for port in ports)
    assert all(end.status().carries == "wire" for end in ends)


@pytest.mark.parametrize("options", ["", "--threads 2"])
def test_a_flow_of_small_and_jumbo_frames_keeps_its_order(site, switches, options):
    site.tunnel(f"{WIRE} {options}")
    rng, (sender, receiver) = random.Random(1), map(Port, switches)
    for sizes in [[64, 594, 1500]] * 20 + [[64, 1500, 9000]] * 3:  # once round the ring
        frames = [frame(vlan(udp(size=rng.choice(sizes), payload=rng.randbytes(8)))) for _ in range(450)]
        for data in frames:
            sender.send(data)
        assert [receiver.receive() for _ in frames] == frames


def test_control_frames_outlast_a_flood_that_outruns_the_processor(site, switches):
    tx, _ = site.tunnel(f"{WIRE} --hold-down 1m --max-delay 1m")
    (sender, receiver), flood = map(Port, switches), frame(vlan(udp(size=64)))
    tx.child.send_signal(signal.SIGSTOP)
    for data in [flood] * 20_000 + list(CONTROL.values()):
        sender.send(data)
    tx.child.send_signal(signal.SIGCONT)
    lost = tx.wait_until(lambda status: status.drops["device"]).drops["device"]
    arrived = [receiver.receive() for _ in range(20_000 - lost + len(CONTROL))]
    assert sorted(data for data in arrived if data != flood) == sorted(CONTROL.values())


def test_tcp_from_a_virtual_card_crosses_in_its_super_packets(site, switches):
    site.tunnel(WIRE)
    for number, switch in enumerate(switches, 1):
        switch.run(f"ip address add 192.168.9.{number}/24 dev eth0")
    client, server = (switch.socket(kind=socket.SOCK_STREAM) for switch in switches)
    server.bind(("", 80))
    server.listen()
    client.connect(("192.168.9.2", 80))
    data = random.Random(1).randbytes(5_000_000)
    with server.accept()[0] as accepted, ThreadPoolExecutor(1) as thread:
        thread.submit(client.sendall, data)
        assert accepted.recv(len(data), socket.MSG_WAITALL) == data


def test_the_host_neither_speaks_nor_listens_there(site, switches):
    site.tunnel(WIRE)
    near, far = map(Port, switches)
    site.a.run("ip address add 10.0.0.2/24 dev port", f"ip link set port address {B.hex(':')}")
    service = site.a.socket()
    service.bind(("", 9))
    near.send(data := frame(udp(size=64)))
    assert far.receive() == data
    site.a.attempt("ping -c1 -W0.2 10.0.0.1")
    assert near.is_silent()
    assert far.is_silent()
    assert not select.select([service], [], [], 0)[0]


def test_the_carrier_follows_the_links_and_the_far_port(site):
    links, (left, right) = site.emulate(), add_switches(site)
    tx, rx = site.tunnel("--fso fso --rf rf --wire port")
    for link in links.values():
        link.change(loss=1)
    wait_for(lambda: not has_carrier(left) and not has_carrier(right), "darkness to cut the cable")
    links["rf"].change(loss=0)
    assert_frames_cross(left, right)

    for host, name in (right, "eth0"), (site.b, "port"):
        host.run(f"ip link set {name} down")
        rx.wait_for_cause(None, "port-down")
        tx.wait_for_cause(None, "far-device")
        wait_for(lambda: not has_carrier(left), "the far port to cut the cable")
        host.run(f"ip link set {name} up")
        assert_frames_cross(left, right)

    for state in "down", "up":  # neither end may wait for the other
        for switch in left, right:
            switch.run(f"ip link set eth0 {state}")
        rx.wait_until(lambda status, state=state: status.up == (state == "up"))
    assert_frames_cross(left, right)

    site.b.run("ip link delete port")
    wait_for(lambda: not has_carrier(left), "a missing card to cut the cable")
    plug(site.b, right)
    assert_frames_cross(left, right)


def test_a_restart_keeps_the_carrier_and_a_stop_gives_the_port_back(site, switches):
    def carrier_changes():
        return [switch.run("cat /sys/class/net/eth0/carrier_changes") for switch in switches]

    def port():
        (link,) = json.loads(site.b.run("ip -json -details link show port"))
        names = "mtu", "txqlen", "ifalias", "promiscuity"
        return (
            [link[name] for name in names],
            site.b.run("ethtool -k port"),
            site.b.run("tc qdisc show dev port"),
        )

    site.b.run("ip link set port alias 'to the switch; 2'", "ethtool -K port gro on")
    found = port()
    _, rx = site.tunnel(WIRE)
    assert "generic-receive-offload: off" in port()[1]
    before = carrier_changes()
    for number in signal.SIGUSR2, signal.SIGKILL:
        rx.stop(number)
        rx.start()
        rx.wait_up()
        assert_frames_cross(*switches)
    assert carrier_changes() == before

    assert rx.stop() == 0
    wait_for(lambda: not any(map(has_carrier, switches)), "a stop to cut the cable")
    assert port() == found
    rx.start()
    assert_frames_cross(*switches)


def test_a_port_that_cannot_be_a_wire_is_refused_and_left_alone(site, switches):
    site.a.run(
        "ip link add br0 type bridge", "ip link add member master br0 type veth", "ip link add own type veth"
    )
    site.a.run("ip address add 192.168.1.2/24 dev own")
    causes = {"eth9": "no interface", "lo": "no Ethernet", "member": "nomaster", "own": "192.168.1.2"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            site.a.call(require_a_free_port, name)
    with pytest.raises(InputError, match="the wire's own port"):
        from_flags(Config, "tx", {"fso": "fso", "wire": "fso"})
    done = site.a.attempt(f"setpriv --bounding-set -net_raw raptor-gw tx --key-file {site.key} {WIRE}")
    assert (done.returncode, "CAP_NET_RAW" in done.stderr) == (1, True), done.stderr
    assert "raptor-gw" not in site.a.run("ip link")


def test_a_wire_and_a_tap_name_each_other(site, switches):
    site.b.gateway("rx --fso fso --tap")
    status = site.a.gateway(f"tx {WIRE}").wait_until(
        lambda now: now.problem and "--tap" in now.problem.message
    )
    assert "--wire" in status.problem.message


def test_lldp_daemons_see_each_other_and_no_gateway(site, switches):
    if not shutil.which("lldpd"):
        pytest.skip("needs lldpd; .ci/run installs it")
    site.tunnel(WIRE)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # lldpcli runs as the daemon's user
        for host in *switches, site.a:
            host.start(f"lldpd -d -I eth0,port -u {folder}/{host.side} -S station-{host.side}")

        def neighbours(switch):
            for host in *switches, site.a:
                host.attempt(f"lldpcli -u {folder}/{host.side} update")
            told = switch.attempt(f"lldpcli -u {folder}/{switch.side} -f keyvalue show neighbors").stdout
            return re.findall(r"station-\w", told)

        assert [wait_for(partial(neighbours, each)) for each in switches] == [["station-m"], ["station-l"]]


def test_doctor_names_a_port_in_use_and_what_a_bridge_cannot_pass(site, switches):
    def findings(**flags):
        return site.a.call(lambda: list(check_frames(from_flags(Config, "tx", {"fso": "eth7", **flags}))))

    assert [findings(wire=name)[0].level for name in ("port", "fso")] == ["ok", "fail"]
    switches[0].run("ip link set eth0 down")
    assert "no carrier" in findings(wire="port")[0].message
    assert "LACP" in findings(tap="true", bridge="br0")[0].message
