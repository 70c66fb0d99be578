"""What passes through the tunnel device of the installed command."""

import json
import os
import random
import re
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from gateway.config import Config
from gateway.datapath import Framing
from gateway.errors import GatewayError, InputError
from gateway.host.device_lifetime import open_device
from gateway.host.linux import tun
from gateway.lab.wire import LASER, RADIO
from tests.lab.namespaces import two_namespaces
from tests.network import INNER_A, INNER_B, Host, wait_for
from tests.pump.pair import pair

DUAL_STACK = {
    "tx": f"--address {INNER_A}/24 --address fd99::1/64",
    "rx": f"--address {INNER_B}/24 --address fd99::2/64",
}
LOSSY = {"fso": LASER.but(mbps=100, loss=0.05), "rf": RADIO.but(mbps=20)}
SOL_PACKET, PACKET_AUXDATA, ETH_P_ALL, UDP_SEGMENT = 263, 8, 3, 103
TAKES_UDP_SUPER_PACKETS = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 2)
OLD_KERNEL = """
#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>
ssize_t write(int descriptor, const void *bytes, size_t count) {
    const char *vnet = bytes;
    if (count > 10 && vnet[0] == 1 && vnet[1] == 5) /* NEEDS_CSUM, GSO_UDP_L4 */
        return errno = EINVAL, -1;
    return syscall(SYS_write, descriptor, bytes, count);
}
"""


def assert_tcp_passes(near, far, address, size=2_000_000):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    listener, client = far.socket(family, socket.SOCK_STREAM), near.socket(family, socket.SOCK_STREAM)
    listener.bind((address, 0))
    listener.listen()
    client.connect(listener.getsockname())
    data = random.Random(size).randbytes(size)
    with listener.accept()[0] as server, server.makefile("rb") as reader, ThreadPoolExecutor(1) as thread:
        server.settimeout(client.gettimeout())
        thread.submit(client.sendall, data)
        intact = reader.read(size) == data
    assert intact


def assert_udp_passes(near, far, address, sizes=(0, 1, 1400, 8000, 60000)):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    server, client = far.socket(family), near.socket(family)
    server.bind((address, 0))
    for data in map(os.urandom, sizes):
        client.sendto(data, server.getsockname())
        assert server.recv(65536) == data


def assert_udp_bursts_pass(near, far, address, gateway):
    """Returns how many packets `gateway` wrote to its device for each datagram."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    server, clients = far.socket(family), [near.socket(family), near.socket(family)]
    server.bind((address, 0))
    before, count = link_of(gateway)["stats64"]["rx"]["packets"], 0
    for size in 1, 64, 333, 1400:
        bursts = {}
        for client in clients:
            data = os.urandom(20 * size + size // 2)
            client.setsockopt(socket.SOL_UDP, UDP_SEGMENT, size)  # they reach the device back to back
            client.sendto(data, server.getsockname())
            bursts[client.getsockname()[1]] = [data[at : at + size] for at in range(0, len(data), size)]
        while any(bursts.values()):
            data, source = server.recvfrom(2000)
            assert data == bursts[source[1]].pop(0)
            count += 1
    return (link_of(gateway)["stats64"]["rx"]["packets"] - before) / count


def counter(host, name):
    return json.loads(host.run(f"nstat --json --ignore --noupdate --zeros {name}"))["kernel"][name]


def link_of(host, name="rgw0"):
    return json.loads(host.run(f"ip -json -statistics address show {name}"))[0]


@pytest.fixture
def lans(site):
    """A host behind each gateway, on a cable `lan` whose checksums are really made and checked."""
    with two_namespaces() as namespaces:
        hosts = [Host(site, side, name) for side, name in zip("cd", namespaces, strict=True)]
        for gateway, host in zip((site.a, site.b), hosts, strict=True):
            gateway.run(f"ip link add lan up type veth peer name lan netns {host.namespace}")
            gateway.run("ethtool -K lan tx off")
            host.run("ip link set lan up", "ethtool -K lan rx off")
        yield hosts


def test_both_families_and_multicast_pass(site):
    site.emulate(LOSSY)
    site.tunnel(**DUAL_STACK)
    for address in INNER_B, "fd99::2":
        assert site.a.pings(address, "-W10 -M do -s 1452")
        assert_tcp_passes(site.a, site.b, address)
        assert_udp_passes(site.a, site.b, address)
        writes = assert_udp_bursts_pass(site.a, site.b, address, site.b)
        assert writes < 1 or not TAKES_UDP_SUPER_PACKETS
    sent = link_of(site.a)["stats64"]["tx"]
    assert sent["bytes"] / sent["packets"] > 1500, "TCP should have come in super-packets"

    member, speaker = site.b.socket(), site.a.socket()
    member.bind(("239.1.2.3", 5000))
    member.setsockopt(
        socket.SOL_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton("239.1.2.3") + socket.inet_aton(INNER_B)
    )
    speaker.setsockopt(socket.SOL_IP, socket.IP_MULTICAST_IF, socket.inet_aton(INNER_A))
    speaker.sendto(b"to all", ("239.1.2.3", 5000))
    assert member.recv(100) == b"to all"
    assert "fd99::2" in site.a.run("ping -n -L -c1 -W10 -I fd99::1 ff02::1%rgw0")


def test_jumbo_packets_cross_the_smallest_links_without_fragments(site):
    site.emulate(LOSSY, mtu=1280)
    site.tunnel("--fso fso --rf rf --mtu 9000")
    for size in 0, 1200, 1252, 1253, 1472, 4000, 8972:
        assert site.a.pings(INNER_B, f"-W10 -M do -s {size}")
    assert_tcp_passes(site.a, site.b, INNER_B)
    for host in site.a, site.b:
        assert counter(host, "IpFragCreates") == counter(host, "Ip6FragCreates") == 0


def test_routed_traffic_keeps_its_checksums(site, lans):
    site.emulate(LOSSY)
    site.tunnel(**DUAL_STACK)
    for own, other, gateway, host in (1, 2, site.a, lans[0]), (2, 1, site.b, lans[1]):
        gateway.run(
            "sh -c 'cd /proc/sys/net; echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding'",
            f"ip address add 10.{own}.0.1/24 dev lan",
            f"ip address add fd0{own}::1/64 dev lan nodad",
            f"ip route add 10.{other}.0.0/24 dev rgw0",
            f"ip route add fd0{other}::/64 dev rgw0",
        )
        host.run(
            f"ip address add 10.{own}.0.2/24 dev lan",
            f"ip address add fd0{own}::2/64 dev lan nodad",
            f"ip route add default via 10.{own}.0.1",
            f"ip route add default via fd0{own}::1",
        )
    for address in "10.2.0.2", "fd02::2":
        wait_for(lambda address=address: lans[0].pings(address))
        assert_tcp_passes(*lans, address)
        assert_udp_passes(*lans, address)
        assert_udp_bursts_pass(*lans, address, site.b)
    assert counter(lans[1], "TcpInCsumErrors") == 0


def test_a_tap_bridges_two_lans(site, lans):
    site.emulate(LOSSY)
    site.tunnel("--fso fso --rf rf --tap")
    for number, gateway, host in (1, site.a, lans[0]), (2, site.b, lans[1]):
        gateway.run(
            "ip link add br0 up type bridge", "ip link set lan master br0", "ip link set rgw0 master br0"
        )
        host.run(f"ip address add 10.5.0.{number}/24 dev lan")
    wait_for(lambda: lans[0].pings("10.5.0.2"))  # by ARP
    assert_tcp_passes(*lans, "10.5.0.2")
    assert counter(lans[1], "TcpInCsumErrors") == 0

    # As DHCP begins: a broadcast, from a host without an address.
    lans[0].run("ip address flush dev lan")
    server, client = lans[1].socket(), lans[0].socket()
    server.bind(("", 67))
    client.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
    client.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lan")
    client.bind(("", 68))
    client.sendto(b"discover", ("255.255.255.255", 67))
    assert server.recvfrom(100) == (b"discover", ("0.0.0.0", 68))

    # A full-size frame on VLAN 5. The kernel shows the tag beside the frame.
    speaker, listener = (host.socket(socket.AF_PACKET, socket.SOCK_RAW) for host in lans)
    listener.setsockopt(SOL_PACKET, PACKET_AUXDATA, True)
    listener.bind(("lan", ETH_P_ALL))
    addresses, payload = b"\xff" * 6 + b"\x02\0\0\0\0\x01", b"\x88\xb5" + os.urandom(1500)
    speaker.sendto(addresses + b"\x81\x00\x00\x05" + payload, ("lan", 0))
    while (received := listener.recvmsg(2000, 100))[0] != addresses + payload:
        pass
    assert struct.unpack("IIIHHHH", received[1][0][2])[5] == 5


@pytest.mark.skipif(not TAKES_UDP_SUPER_PACKETS, reason="needs Linux 6.2")
def test_udp_that_is_sent_in_one_call_is_read_in_one(site):
    site.cable("fso")
    site.tunnel("--fso fso", **DUAL_STACK)
    for address in INNER_B, "fd99::2":
        before = link_of(site.a)["stats64"]["tx"]["packets"]
        assert_udp_bursts_pass(site.a, site.b, address, site.b)
        assert link_of(site.a)["stats64"]["tx"]["packets"] - before < 20  # 8 bursts of 20 or more


def test_udp_is_written_singly_where_super_packets_are_refused(site):
    site.cable("fso")
    old = site.preload(OLD_KERNEL)
    for end in site.a.gateway("tx --fso fso"), site.b.gateway("rx --fso fso", environment=old):
        end.wait_up()
    assert assert_udp_bursts_pass(site.a, site.b, INNER_B, site.b) >= 1


def in_device(host, use, name="rgw0", addresses=(f"{INNER_A}/24",), **settings):
    """Calls `use(endpoint)` while the device is open in the host's namespace."""
    config = Config(
        role="tx", links={"fso": {"interface": "fso"}}, device=name, address=addresses, **settings
    )

    async def main():
        async with open_device(config) as endpoint:
            return use(endpoint)

    return host.call(trio.run, main)


def test_the_carrier_follows_and_the_device_goes_away(site):
    def use(endpoint):
        assert "LOWER_UP" not in link_of(site.a)["flags"]
        endpoint.set_carrier(True)
        assert "LOWER_UP" in link_of(site.a)["flags"]
        return link_of(site.a)["mtu"]

    assert in_device(site.a, use, mtu=1600) == 1600
    assert site.a.attempt("ip link show rgw0").returncode


def test_a_tap_s_mac_lasts_and_is_no_other_tap_s(site):
    site.cable("fso")

    def mac(host, name="rgw0"):
        return in_device(host, lambda _: link_of(host, name)["address"], name, tap=True)

    assert mac(site.a) == mac(site.a)
    assert len({mac(site.a), mac(site.b), mac(site.a, "rgw1")}) == 3


def test_a_persistent_device_is_taken_as_it_is_and_left(site):
    site.a.run("ip tuntap add rgw0 mode tun", f"ip address add {INNER_A}/24 dev rgw0", "ip link set rgw0 up")
    in_device(site.a, lambda _: None)
    assert link_of(site.a)["addr_info"][0]["local"] == INNER_A


def test_a_name_that_is_taken_is_refused(site):
    with pytest.raises(InputError, match="lo exists, and is no plain TUN"):
        in_device(site.a, None, name="lo")
    with pytest.raises(GatewayError, match=r"another program has it.*--device"):
        in_device(site.a, lambda _: in_device(site.a, None))


def test_tcp_passes_where_one_end_is_refused_offloads(site, monkeypatch):
    def run(a, b):
        def at_a(near):
            monkeypatch.setattr(tun, "OFFLOADS", 1 << 20)  # unknown to every kernel
            in_device(site.b, lambda far: both(near, far), addresses=[f"{INNER_B}/24"])

        def both(*endpoints):
            for end, endpoint in zip((a, b), endpoints, strict=True):
                end.pump.attach(endpoint.port, endpoint.descriptor)
                endpoint.set_carrier(True)
            wait_for(lambda: site.a.pings(INNER_B))
            assert "tcp-segmentation-offload: on" in site.a.run("ethtool -k rgw0")
            assert "tcp-segmentation-offload: off" in site.b.run("ethtool -k rgw0")
            assert_tcp_passes(site.a, site.b, INNER_B)
            assert_tcp_passes(site.b, site.a, INNER_A)
            site.a.run("ip link delete rgw0")
            wait_for(lambda: a.pump.io_statistics().port_closed)

        in_device(site.a, at_a)

    with pair(framing=Framing.IP) as ends:
        run(*ends)


def test_a_udp_service_is_carried_without_privileges(site):
    site.emulate(LOSSY)
    server = site.b.socket()
    server.bind(("127.0.0.1", 5000))
    powerless = "setpriv --bounding-set=-all --inh-caps=-all raptor-gw"
    common = f"--fso fso --rf rf --key-file {site.key}"
    for host, line in (site.a, "tx --udp-listen :4000"), (site.b, "rx --udp-forward localhost:5000"):
        control = site.folder / f"{host.side}.sock"
        host.start(f"{powerless} {line} {common} --control {control}", control)
    for end in site.processes:
        end.wait_up()
    clients = {os.urandom(size): site.a.socket() for size in (1, 1400, 65507)}
    for question, client in clients.items():
        client.sendto(question, ("127.0.0.1", 4000))
    for _ in clients:
        server.sendto(*server.recvfrom(65536))
    assert [client.recv(65536) for client in clients.values()] == list(clients)
