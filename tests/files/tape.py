"""A one-way transfer without gateways: the sender's batches are recorded, thinned and played back."""

import random
import threading
from collections import deque
from contextlib import closing
from types import SimpleNamespace

import numpy as np

from gateway.config import Transport, from_flags
from gateway.files.fountain.receiver import Receiver
from gateway.files.fountain.sender import Sender
from gateway.files.line import Line
from gateway.files.receiving.target import Target
from gateway.files.records import Messages
from gateway.files.sending.folder import Folder, Tree
from gateway.files.sending.source import LoneFile
from gateway.files.tally import Tally


class Tape(Line):
    """A line that takes no time. Its far end is never heard, unless by the tape's last word."""

    def __init__(self, batches=(), mtu=1500, **flags):
        self.batches, self._stop = deque(batches), threading.Event()
        config = from_flags(
            Transport, "tx", {"feedback": "none", "fso": f"lo,peer=127.0.0.1,rate=500M,mtu={mtu}"} | flags
        )
        self.config = lambda: config
        self._links = [SimpleNamespace(heard_ns=0)]

    def statistics(self):
        return SimpleNamespace(keyed=True, peer=1, links=self._links)

    def try_put(self, batch):
        self.batches.append(Messages(batch.peer, batch.each_bytes, bytes(batch.content)))
        return True

    def get(self, within_s):
        self.check()
        return self.batches.popleft() if self.batches else Line.sleep(self, within_s / 10)

    def sleep(self, seconds):
        self.check()

    def has_unread(self):
        return bool(self.batches)

    def _is_flushed(self):
        return True


def record(path, passes=1, **settings):
    """What `send` would put on the wire."""
    tape, tally = Tape(**settings), Tally()
    with closing(
        Folder(Tree(str(path)), tally, tape.check) if path.is_dir() else LoneFile(str(path))
    ) as source:
        Sender(tape, tally, passes).send(source)
    return list(tape.batches)


def count(batches):
    return sum(len(batch.content) // batch.each_bytes for batch in batches)


def thin(batches, loss=0, cut=(0, 0), seed=1):
    """Loses a share of the messages at random, and all within a stretch of the way. The last one stays."""
    rng, total, at, peer = np.random.default_rng(seed), count(batches), 0, random.Random(seed).getrandbits(64)
    for batch in batches[:-1]:
        messages = np.frombuffer(batch.content, np.uint8).reshape(-1, batch.each_bytes)
        places = (at + np.arange(len(messages))) / total
        at += len(messages)
        left = messages[(rng.random(len(messages)) >= loss) & ~((cut[0] <= places) & (places < cut[1]))]
        if len(left):
            yield Messages(peer, batch.each_bytes, left.tobytes())
    yield Messages(peer, batches[-1].each_bytes, batches[-1].content)


def play(batches, path, **options):
    """As one run of `receive`."""
    with closing(Target(str(path), **options)) as target:
        Receiver(Tape(batches), target, tally := Tally()).run(timeout=1)
    return tally
