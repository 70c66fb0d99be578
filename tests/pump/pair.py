"""Two real pumps on loopback, with keys but without a handshake."""

import contextlib
import os
import socket
from dataclasses import dataclass, field

from gateway.datapath import (
    Cipher,
    Framing,
    Handshake,
    Keys,
    LinkSettings,
    PathSettings,
    Port,
    Pump,
    PumpSettings,
    Settings,
)
from tests.network import PATIENCE_S


def udp_socket(host="127.0.0.1", port=0):
    opened = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    opened.bind((host, port))
    opened.settimeout(PATIENCE_S)
    return opened


@dataclass
class End:
    pump: Pump
    stack: contextlib.ExitStack
    settings: Settings | None = None
    sockets: dict = field(default_factory=dict)
    records: socket.socket | None = None

    def open_link(self, link, host="127.0.0.1", **settings):
        self.sockets[link] = self.stack.enter_context(udp_socket(host))
        self.pump.set_listener(link, self.sockets[link].fileno())
        self.set_link(link, **settings)

    def set_link(self, link, search=(), **settings):
        self.pump.set_path(
            link, PathSettings(link=LinkSettings(**settings), search=tuple((to, "") for to in search))
        )

    def configure(self, **settings):
        self.pump.configure(PumpSettings(datapath=self.settings, **settings))

    def open_records(self):
        self.records, pumps = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.stack.enter_context(self.records).settimeout(PATIENCE_S)
        with pumps:
            self.pump.attach(Port.RECORDS, pumps.fileno())

    def port(self, link=0):
        return self.sockets[link].getsockname()[1]

    def counters(self, link=0):
        return self.pump.io_statistics().sockets[link]


@contextlib.contextmanager
def pair(*, framing=Framing.STREAM, links=1, hosts=("127.0.0.1", "127.0.0.1"), peer="127.0.0.1", **settings):
    """Only `a` is told its peer, unless `peer` is None."""
    with contextlib.ExitStack() as stack:
        settings = Settings(framing=framing, **settings)
        a, b = (End(stack.enter_context(Pump(settings)), stack, settings) for _ in "ab")
        forth, back = os.urandom(32), os.urandom(32)
        for end, host, send, receive in (a, hosts[0], forth, back), (b, hosts[1], back, forth):
            end.open_records()
            for link in range(links):
                end.open_link(link, host)
            keys = {"send": send, "receive": receive, "send_id": 1, "receive_id": 1}
            end.pump.add_keys(Keys(cipher=Cipher.AES_256_GCM, peer=1, confirmed=True, **keys))
        for link in range(links if peer else 0):
            a.pump.set_peer(link, (peer, b.port(link)))
        yield a, b


def events(pump):
    """Takes all that wait."""
    return [event for batch in iter(pump.take_events, []) for _, event in batch]


def handshakes(pump):
    return [event for event in events(pump) if isinstance(event, Handshake)]


def carry(source, sink, count=20, size=60000):
    """Passes records one by one, and checks each."""
    for _ in range(count):
        record = os.urandom(size)
        source.records.send(record)
        assert sink.records.recv(70000) == record
