"""The van and the server of tests/van.py, with a LAN, name servers, and an eye on the modems' cables."""

import os
import shlex
import signal
import socket
import threading
from contextlib import contextmanager, suppress

import dns.message

from tests.lab.namespaces import two_namespaces
from tests.leaks import Leaks
from tests.network import COMMAND, Host, wait_for
from tests.van import SERVER, WEB, WEB_6, script

MODEM, MODEM_6 = "10.1.0.1", "2001:db8:1::1"
CARRIERS_RESOLVER, SERVERS_RESOLVER, SERVERS_RESOLVER_6 = "198.51.100.54", "203.0.113.1", "2001:db8:3::1"
LAN_HOST, LAN_HOST_6 = "192.168.1.20", "fd01::20"
PEER = "hub.example.net"
# The name that every resolver knows has an address that tells which of them answered.
NAME, FROM_CARRIER, FROM_SERVER = "secret.example.net", "192.0.2.1", "192.0.2.2"

VAN = f"""role = "tx"
address = ["10.99.0.1/24", "fd99::1/64"]
links.lte = {{ interface = "wwan0", peer = "{PEER}" }}
links.sat = {{ interface = "wwan1", peer = "{PEER}" }}
"""
ROUTED = f'route = "default"\n{VAN}'
PAIR = 'role = "rx"\naddress = ["10.99.0.2/24", "fd99::2/64"]\nlinks.wan.interface = "eth0"\n'
EXIT = f'exit = "eth0"\n{PAIR}'


def family(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


class Outside:
    """The internet's servers, and clients to try them with."""

    def __init__(self, internet):
        self.site, self.internet = internet.site, internet
        self.internet.run(f"ip address add {CARRIERS_RESOLVER} dev lo")
        self.resolver(self.internet, FROM_CARRIER, MODEM, MODEM_6, "10.2.0.1", CARRIERS_RESOLVER)
        self.resolver(self.internet, FROM_SERVER, SERVERS_RESOLVER, SERVERS_RESOLVER_6)
        self._serve_addresses()
        self.leaks = Leaks(self.internet, "wwan0", "wwan1", peer=PEER)

    def dnsmasq(self, host, options):
        started = host.start(f"dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts {options}")
        wait_for(lambda: "started" in started.log() or started.child.poll(), "dnsmasq")
        assert started.child.poll() is None, started.log()

    def resolver(self, host, answer, *addresses):
        records = f"--local=/net/ --host-record={NAME},{answer} --host-record={PEER},{SERVER}"
        self.dnsmasq(host, f"--bind-interfaces --listen-address={','.join(addresses)} {records}")

    def seen_as(self, host, address=WEB, port=7, seconds=1):
        """The address that a TCP connection to the internet arrives from, or None."""
        with host.call(socket.socket, family(address)) as client, suppress(OSError):
            client.settimeout(seconds)
            client.connect((address, port))
            return client.recv(100).decode()
        return None

    def ask(self, host, server, name=NAME, *, tcp=False, prepare=None):
        """The name's address, or None."""
        query, kind = dns.message.make_query(name, "A"), socket.SOCK_STREAM if tcp else socket.SOCK_DGRAM
        with host.call(socket.socket, family(server), kind) as client, suppress(OSError):
            client.settimeout(1)
            if prepare:
                prepare(client)
            client.connect((server, 53))
            client.send(query.to_wire(prepend_length=tcp))
            return dns.message.from_wire(client.recv(512)[2 * tcp :]).answer[0][0].address
        return None

    def _serve_addresses(self):
        listeners = [self.internet.socket(socket.AF_INET6, socket.SOCK_STREAM) for _ in range(2)]

        def serve(listener):
            with suppress(OSError):
                while True:
                    client, (address, *_) = listener.accept()
                    with client:
                        client.send(address.removeprefix("::ffff:").encode())

        for port, listener in zip((7, 5060), listeners, strict=True):
            listener.settimeout(None)
            listener.bind(("::", port))
            listener.listen()
            threading.Thread(target=serve, args=[listener], daemon=True).start()
            self.site.stack.callback(listener.shutdown, socket.SHUT_RDWR)


class Road(Outside):
    def __init__(self, van):
        super().__init__(van.internet)
        self.van, self.server = van.site.a, van.site.b
        self.lan = Host(self.site, "lan", self.site.stack.enter_context(two_namespaces())[0])
        script(
            self.van,
            f"""ip link add lan up type veth peer name lan netns {self.lan.namespace}
            ip address add 192.168.1.1/24 dev lan; ip address add fd01::1/64 dev lan""",
        )
        script(
            self.lan,
            f"""sysctl net.ipv6.conf.lan.accept_dad=0; ip link set lan up
            ip address add {LAN_HOST}/24 dev lan; ip address add {LAN_HOST_6}/64 dev lan
            ip route add default via 192.168.1.1; ip route add default via fd01::1""",
        )
        self.set_resolvers(self.van, MODEM)
        self.set_resolvers(self.server, SERVERS_RESOLVER, SERVERS_RESOLVER_6)

    def set_resolvers(self, host, *servers):
        self._file(host, "resolv.conf").write_text("".join(f"nameserver {each}\n" for each in servers))

    def write(self, host, text):
        (path := self._file(host, "toml")).write_text(
            f'key_file = "key"\ncontrol = "{host.side}.sock"\n{text}'
        )
        return path

    def start(self, host, text, **environment):
        """Its gateway, which sees the host's own resolv.conf."""
        mount = f"mount --bind {self._file(host, 'resolv.conf')} /etc/resolv.conf"
        line = shlex.join(["sh", "-ec", f"{mount}; exec {COMMAND} run {self.write(host, text)}"])
        return host.start(line, self._file(host, "sock"), env=os.environ | environment)

    def tunnel(self, van=ROUTED, server=EXIT):
        """Returns the van's gateway and the server's, once traffic passes."""
        rx, tx = self.start(self.server, server), self.start(self.van, van)
        tx.wait_up("lte", "sat")
        wait_for(lambda: self.van.pings("10.99.0.2"))
        self.leaks.take()
        return tx, rx

    def chatter(self):
        """What the van and its LAN might say: to the web in both families, and to the modem's resolver."""
        question = dns.message.make_query(NAME, "A").to_wire()

        def send():
            for address, port in (WEB, 9), (WEB_6, 9), (MODEM, 53), (CARRIERS_RESOLVER, 53):
                with socket.socket(family(address), socket.SOCK_DGRAM) as sender, suppress(OSError):
                    sender.sendto(question, (address, port))

        self.van.call(send)
        self.lan.call(send)

    @contextmanager
    def chattering(self):
        """Nothing of it may leak while the block runs."""
        stop = threading.Event()

        def talk():
            while not stop.wait(0.002):
                self.chatter()

        (thread := threading.Thread(target=talk)).start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
        self.chatter()
        assert self.leaks.take() == set()

    @contextmanager
    def paused(self, gateway):
        """So that it cannot mend what the block does to the host."""
        gateway.child.send_signal(signal.SIGSTOP)
        yield
        self.chatter()
        gateway.child.send_signal(signal.SIGCONT)

    def _file(self, host, kind):
        return self.site.folder / f"{host.side}.{kind}"
