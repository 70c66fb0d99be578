"""A one-way transfer without gateways: the sender's batches are recorded, thinned and played back."""

import time
from collections import deque
from contextlib import closing
from types import SimpleNamespace

import numpy as np

from gateway.config import Transport, from_flags
from gateway.files.line import Line
from gateway.files.receiving.reception import Reception
from gateway.files.receiving.target import Target
from gateway.files.records import Messages
from gateway.files.sending.source import Folder, LoneFile
from gateway.files.sending.tree import Tree
from gateway.files.striped.receiver import StripedReceiver
from gateway.files.striped.sender import StripedSender
from gateway.files.tally import Tally


class Tape(Line):
    """A line that takes no time. Its far end is never heard, unless by the tape's last word."""

    def __init__(self, batches=(), mtu=1500, **flags):
        flags = {"feedback": "none", "fso": f"lo,peer=127.0.0.1,rate=500M,mtu={mtu}"} | flags
        config = from_flags(Transport, "tx", flags)
        super().__init__(SimpleNamespace(fileno=lambda: self._stop.fileno()), None, lambda: config)
        self.batches = deque(batches)

    def statistics(self):
        return SimpleNamespace(keyed=True, peer=1, links=[SimpleNamespace(heard_ns=0, sent_datagrams=0)])

    def io_statistics(self):
        return SimpleNamespace(sockets=[SimpleNamespace(peer=("127.0.0.1", 1), send_errors=0, last_errno=0)])

    def try_put(self, batch):
        self.batches.append(Messages(batch.each_bytes, bytes(batch.content)))
        return True

    def try_get(self):
        self.check()
        return self.batches.popleft() if self.batches else None

    def get(self):
        while not (batch := self.try_get()):
            time.sleep(0.005)
        return batch

    def sleep(self, seconds):
        self.check()

    def _is_flushed(self):
        return True


def folder(path):
    tree = Tree(str(path))
    return Folder(tree, list(tree.walk(lambda: None)))


def record(path, passes=1, **settings):
    """What `send` would put on the wire."""
    sender = StripedSender(tape := Tape(**settings), Tally(), passes)
    if path.is_dir():
        sender.send(folder(path))
    else:
        with closing(LoneFile(str(path))) as source:
            sender.send(source)
    return list(tape.batches)


def count(batches):
    return sum(len(batch.content) // batch.each_bytes for batch in batches)


def thin(batches, loss=0, cut=(0, 0), seed=1):
    """Loses a share of the messages at random, and all within a stretch of the way. The last one stays."""
    rng, total, at = np.random.default_rng(seed), count(batches), 0
    for batch in batches[:-1]:
        messages = np.frombuffer(batch.content, np.uint8).reshape(-1, batch.each_bytes)
        places = (at + np.arange(len(messages))) / total
        at += len(messages)
        left = messages[(rng.random(len(messages)) >= loss) & ~((cut[0] <= places) & (places < cut[1]))]
        if len(left):
            yield Messages(batch.each_bytes, left.tobytes())
    yield Messages(batches[-1].each_bytes, batches[-1].content)


def play(batches, path, **options):
    """As one run of `receive`."""
    tape, tally = Tape(batches), Tally()
    with (
        closing(Target(str(path), **options)) as target,
        closing(Reception(target, tally, tape.check, one_way=True)) as reception,
    ):
        StripedReceiver(tape, reception, timeout=1).run()
    return tally
