"""A host behind each gateway: client - a = b - server."""

import random
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

from gateway.lab.wire import RADIO
from tests.lab.namespaces import two_namespaces
from tests.network import PATIENCE_S, Host, wait_for
from tests.van import script

CLIENT, CLIENT_6, SERVER, SERVER_6 = "10.1.0.2", "fd01::2", "10.2.0.2", "fd02::2"
NEAR = {"rf": RADIO.but(mbps=200)}
FAR = {"rf": RADIO.but(mbps=200, delay_ms=8), "lte": RADIO.but(mbps=50, delay_ms=12)}  # answered early


def behind(gateway, name, number):
    """A host with the addresses 10.NUMBER.0.2 and fd0NUMBER::2, whose router is the gateway."""
    host = Host(gateway.site, name, gateway.site.stack.enter_context(two_namespaces())[0])
    script(host, "sysctl net.ipv6.conf.default.accept_dad=0")
    script(
        gateway,
        f"""sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
        ip link add lan up type veth peer name lan netns {host.namespace}
        ip address add 10.{number}.0.1/24 dev lan; ip address add fd0{number}::1/64 dev lan""",
    )
    script(
        host,
        f"""ip link set lan up; ip address add 10.{number}.0.2/24 dev lan
        ip address add fd0{number}::2/64 dev lan
        ip route add default via 10.{number}.0.1; ip route add default via fd0{number}::1""",
    )
    return host


class Lans:
    """Only tx is told to use the proxy."""

    def __init__(self, site, links, *, tx="--proxy"):
        self.site, self.links = site, site.emulate(links)
        self.client, self.server = behind(site.a, "client", 1), behind(site.b, "server", 2)
        self.options = {}
        for role, own, far in ("tx", 1, 2), ("rx", 2, 1):
            self.options[role] = " ".join(
                [
                    *(f"--link {name}={name}" for name in links),
                    f"--address 10.99.0.{own}/24 --address fd99::{own}/64",
                    f"--route 10.{far}.0.0/24 --route fd0{far}::/64",
                ]
            )
        self.tx, self.rx = self.ends = (
            site.a.gateway(f"tx {self.options['tx']} {tx}"),
            site.b.gateway(f"rx {self.options['rx']}"),
        )
        self.wait_on()

    def wait_on(self):
        for end in self.ends:
            end.wait_until(lambda now: now.up and now.proxy and now.proxy.state == "on", "the proxy")
        wait_for(lambda: self.client.pings(SERVER) and self.client.pings(SERVER_6), "a ping")

    def opened(self):
        return self.tx.status().proxy.opened

    def listen(self, address=SERVER, host=None):
        return listen(host or self.server, address)

    def connect(self, listener=None, host=None):
        """The client's and the server's sockets, of a connection that is a stream."""
        before = self.opened()
        pair = connect(host or self.client, listener or self.listen())
        self.tx.wait_until(lambda now: now.proxy.opened == before + 1, "a stream")
        return pair


def tcp_socket(host, address):
    return host.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_STREAM)


def listen(host, address):
    listener = tcp_socket(host, address)
    listener.bind((address, 0))
    listener.listen(1024)
    return listener


def connect(host, listener, client=None):
    client = client or tcp_socket(host, listener.getsockname()[0])
    client.connect(listener.getsockname())
    server = host.site.stack.enter_context(listener.accept()[0])
    server.settimeout(PATIENCE_S)
    return client, server


def abort(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


def read(connection, size):
    data = bytearray()
    while len(data) < size and (more := connection.recv(min(size - len(data), 1 << 20))):
        data += more
    return bytes(data)


def read_to_the_end(connection):
    return read(connection, 1 << 40)


def assert_carries(sender, receiver, size=300_000):
    data = random.Random(size).randbytes(size)
    with ThreadPoolExecutor(1) as thread:
        thread.submit(sender.sendall, data)
        intact = read(receiver, size) == data
    assert intact


def fill(sender):
    """Writes until the connection takes no more. Returns how many bytes it took."""
    sender.settimeout(0.3)
    sent = 0
    try:
        while True:
            sent += sender.send(bytes(1 << 18))
    except TimeoutError:
        sender.settimeout(PATIENCE_S)
    return sent
