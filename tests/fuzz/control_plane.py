"""What Python parses: handshakes, the far end's control messages, the control socket and the file stream.

The far end holds the key, so its nonsense is properly sealed. The first byte of an input picks the parser.
"""

import hashlib
import io
import json
import logging
import os
import sys
import tempfile
import zlib
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import atheris
import pytest
import structlog
import trio.testing
from prometheus_client import generate_latest
from rich.console import Console

with atheris.instrument_imports(include=["gateway"]):
    from gateway.cli.status_view import render
    from gateway.config import write_key
    from gateway.daemon.admin.control import Reply
    from gateway.daemon.admin.control_server import answer
    from gateway.daemon.admin.metrics import Metrics
    from gateway.datapath import Control, Handshake
    from gateway.errors import GatewayError
    from gateway.files import records
    from gateway.files.folders import is_kept_name
    from gateway.files.receiving.reception import Reception
    from gateway.files.receiving.target import Target
    from gateway.files.tally import Tally
    from gateway.status.counters import Traffic
    from gateway.tunnel.control_message import ControlMessage, LinkReport
    from gateway.tunnel.session import noise
    from gateway.tunnel.session.handshake import (
        HEADER_BYTES,
        PROLOGUE,
        Announcement,
        Kind,
        SharedKey,
        TransportParameters,
    )
    from tests.virtual import World

KEY = bytes(range(32))
SHARED = SharedKey.split(KEY)
MAC_BYTES = 16
MOST_STEPS = 12
AWKWARD = [None, True, -1, 0, 7, 8, 0.5, 1e12, 2**64 - 1, 2**64, 1e308, -1e308, float("nan"), [], {}, ""]
AWKWARD += ["backup", "drained", "fso", "[/bold]", "\x1b[2J", "\ud800", '"\\\n', "x" * 5000]


class Victim:
    """One end of a pair on virtual time (tests/virtual.py), and what the input has it hear."""

    def __init__(self, end, data):
        self.end, self.peer, self.data = end, end.gateway.tunnel.peer(""), data
        self.sent, self.heard, self.added = [], [], []
        for listener in end.gateway.tunnel.listeners.values():
            listener.send = lambda datagram, _: self.sent.append(datagram[:-MAC_BYTES])
        add_keys = self.peer.pump.add_keys

        def add_new_keys(keys):
            assert keys.send not in self.added, "a key would seal from the start again"
            self.added.append(keys.send)
            add_keys(keys)

        self.peer.pump.add_keys = add_new_keys
        self.peer.session.wants_keys = True
        self.peer.update()

    async def wait(self):
        await trio.sleep(self.data.PickValueInList([0, 0.001, 0.1, 0.4]))

    def hear(self, message):
        self.heard.append(message)
        source = ("::ffff:192.0.2.1", 6330, 0, 0)
        self.peer.handle([Handshake(self.data.ConsumeIntInRange(0, 2), source, message)])

    async def hear_sealed(self):
        ours = TransportParameters(cipher=0, carries=0, feedback=2 * self.peer.config.one_way, instance=1)
        kind, payload = self.data.ConsumeIntInRange(0, 2), mutated(ours.pack(), self.data)
        hellos = [message[HEADER_BYTES:] for message in self.sent if message[0] == Kind.HELLO]
        if kind == 0:
            parameters = SimpleNamespace(pack=lambda: payload)
            announcement = Announcement(SHARED, bytes([self.data.ConsumeIntInRange(0, 3)]) * 32)
            datagram = announcement.frame(parameters, self.data.ConsumeUInt(1))
        elif kind == 1 and hellos:
            responder = noise.Responder(PROLOGUE, SHARED.noise, self.data.PickValueInList(hellos))
            datagram = SHARED.frame(Kind.REPLY, responder.reply(payload)[0])
        else:
            datagram = SHARED.frame(Kind.HELLO, noise.Initiator(PROLOGUE, SHARED.noise, payload).hello)
        self.hear(datagram[:-MAC_BYTES])

    async def hear_junk(self):
        keys_before = len(self.added)
        self.hear(self.data.ConsumeBytes(self.data.ConsumeIntInRange(1, 120)) or b"\0")
        assert len(self.added) == keys_before, "junk made keys"

    async def hear_again(self):
        if earlier := self.heard + self.sent:
            self.hear(mutated(self.data.PickValueInList(earlier), self.data) or b"\0")

    async def hear_message(self):
        link = {"number": 0, "name": "fso"} | self.draw_object(LinkReport.model_fields)
        serial = self.peer.far.serial + 1 if self.peer.far else 0
        fields = {"instance": self.peer.reading.datapath.peer, "serial": serial, "links": [link]}
        fields |= {"traffic": self.draw_object(Traffic.model_fields)}
        fields |= self.draw_object(
            ControlMessage.model_fields.keys() - {"speedtest"}
        )  # which opens a real port
        self.peer.handle([Control(mutated(zlib.compress(json.dumps(fields).encode()), self.data))])

    async def hear_request(self):
        fields = {"command": self.data.PickValueInList(["status", "drain"]), "link": "rf", "seconds": 1}
        line = mutated(json.dumps(fields | self.draw_object(fields)).encode(), self.data)
        reply = Reply.model_validate_json(written := await answer(line, self.end.gateway.answer))
        assert written.count(b"\n") == 1
        assert (reply.status is None) != (reply.error is None)

    def draw_object(self, names):
        data = self.data
        return {
            data.PickValueInList(sorted(names)): (
                data.PickValueInList(AWKWARD) if data.ConsumeBool() else data.ConsumeUnicode(12)
            )
            for _ in range(data.ConsumeIntInRange(0, 3))
        }

    def show(self):
        """Nothing that the far end said may break the status, or reach a terminal as a control code."""
        status = self.end.status()
        Reply.model_validate_json(Reply(status=status).model_dump_json())
        if status.far:
            generate_latest(Metrics(status))
            Console(file=(screen := io.StringIO())).print(render(status))
            assert "\x1b" not in screen.getvalue()


def mutated(message, data):
    """Often unchanged."""
    changed = bytearray(message)
    for _ in range(max(data.ConsumeIntInRange(0, 6) - 3, 0)):
        at, size = data.ConsumeIntInRange(0, len(changed)), data.ConsumeIntInRange(0, 8)
        changed[at : at + size] = data.ConsumeBytes(
            size if data.ConsumeBool() else data.ConsumeIntInRange(0, 8)
        )
    return bytes(changed)


async def _converse(data, folder, monkeypatch):
    async with trio.open_nursery() as nursery:
        world, place = World(folder, nursery, monkeypatch), data.ConsumeIntInRange(0, 2)
        write_key(folder / "key", KEY)
        if place == 2:
            end = await world.rx("fso", "rf", feedback="none", state_dir=folder)
        else:
            end = (await world.rx("fso", "rf"), await world.tx("fso", "rf"))[place]
        await trio.sleep(0.02)
        victim = Victim(end, data)
        steps = victim.hear_sealed, victim.wait, victim.hear_junk, victim.hear_again, victim.hear_message
        for _ in range(min(data.remaining_bytes() // 4, MOST_STEPS)):
            await data.PickValueInList([*steps, victim.hear_request])()
        victim.show()
        nursery.cancel_scope.cancel()


def converse(data):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as monkeypatch:
        trio.run(
            _converse, data, Path(folder), monkeypatch, clock=trio.testing.MockClock(autojump_threshold=0)
        )


def scripted_records(data, hashes):
    """From a sender that mostly keeps to the format. `hashes` gets each one that it states."""
    content = b""
    while data.remaining_bytes():
        piece = data.ConsumeBytes(data.ConsumeIntInRange(0, 24))
        name, serial = piece.decode(errors="surrogateescape"), data.ConsumeIntInRange(0, 3)
        mode, sha256 = data.PickValueInList([0o100644, 0o40755, 0o120777]), hashlib.sha256(content).digest()
        record = data.PickValueInList(
            [
                records.Entry(serial, name, None, 1),
                records.Entry(serial, name, len(content), 1, mode, sha256, link=name[::-1]),
                records.Data(0, content),
                records.Data(len(content), piece),
                records.Hole(0, len(piece)),
                records.End(len(content), sha256),
                records.Skipped(serial, piece.decode(errors="replace")),
            ]
        )
        content += piece * data.ConsumeBool()
        if isinstance(record := records.decode(mutated(records.encode(record), data)), records.Content):
            hashes.add(getattr(record, "sha256", None))
            if not isinstance(record, records.Hole) or record.stop < 1 << 20:  # a hole takes time to hash
                yield record


def receive_file(data):
    """The folder gets only files with a hash that the sender stated, and nothing leads out of it."""
    with tempfile.TemporaryDirectory() as outer:
        (folder := Path(outer, "inbox").resolve()).mkdir()
        tally, hashes, message = Tally(standing=data.ConsumeBool()), set(), ""
        try:
            with (
                closing(Target(str(folder), overwrite=data.ConsumeBool())) as target,
                closing(Reception(target, tally, lambda: None, one_way=True)) as reception,
            ):
                reception.begin(records.Start(1, 1, data.ConsumeBool(), stop=4))
                for record in scripted_records(data, hashes):
                    reception.take(record)
            message = reception.describe_loss("")
        except GatewayError as error:
            message = str(error)
        paths = [path for path in folder.rglob("*") if not is_kept_name(path.parent.name)]
        files = [path for path in paths if not path.is_symlink() and path.is_file()]
        assert {hashlib.sha256(path.read_bytes()).digest() for path in files} <= hashes
        assert all(Path(os.path.realpath(path)).is_relative_to(folder) for path in paths)
        assert list(Path(outer).iterdir()) == [folder]
        assert not {"\n", "\x1b"} & set(message)


def run_one(script):
    data = atheris.FuzzedDataProvider(script[1:])
    (receive_file if script[:1] < b"\x40" else converse)(data)


if __name__ == "__main__":
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
    atheris.Setup(sys.argv, run_one)
    atheris.Fuzz()
