"""Stands in for systemd: it holds what a gateway stores, and stops and starts it as the shipped unit says."""

import os
import re
import shlex
import signal
import socket
import time
from contextlib import suppress

from tests.network import COMMAND, wait_for
from tests.ops.tools import ROOT

UNIT = dict(re.findall(r"(?m)^(\w+)=(.*)", (ROOT / "systemd/raptor-gw@.service").read_text()))


class Manager:
    def __init__(self, host, line):
        self.host, self.line, self._stored = host, line, {}
        self._path = host.site.folder / f"{host.side}.notify"
        self._socket = host.site.stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self._socket.bind(str(self._path))
        self._socket.setblocking(False)
        host.site.stack.callback(self._flush)

    def start(self, *, wait=True):
        passing = "".join(f" 3<&{descriptor}" for descriptor in self._stored.values())
        control = self._path.with_suffix(".sock")
        line = f"LISTEN_PID=$$ exec {COMMAND} {self.line} --key-file {self.host.site.key} --control {control}"
        settings = {
            "NOTIFY_SOCKET": str(self._path),
            "LISTEN_FDS": str(len(self._stored)),
            "LISTEN_FDNAMES": ":".join(self._stored),
        }
        self.end = self.host.start(
            shlex.join(["bash", "-c", line + passing]),
            control,
            env=os.environ | settings,
            pass_fds=list(self._stored.values()),
        )
        if wait:
            wait_for(self._is_ready, "READY=1")
        return self.end

    def restart(self):
        assert self.end.stop(signal.Signals[UNIT["RestartKillSignal"]]) == 0
        self._is_ready()
        self.start()

    def crash(self):
        self.end.kill()
        self._is_ready()
        time.sleep(int(UNIT["RestartSec"].removesuffix("ms")) / 1000)
        self.start()

    def stop(self):
        assert self.end.stop() == 0
        self._flush()

    def _is_ready(self):
        ready = False
        with suppress(BlockingIOError):
            while True:
                data, descriptors, *_ = socket.recv_fds(self._socket, 4096, 1)
                fields = dict(line.split("=", 1) for line in data.decode().splitlines())
                if "FDSTOREREMOVE" in fields and fields["FDNAME"] in self._stored:
                    os.close(self._stored.pop(fields["FDNAME"]))
                if "FDSTORE" in fields:
                    assert len(self._stored) < int(UNIT["FileDescriptorStoreMax"])
                    self._stored[fields["FDNAME"]] = descriptors[0]
                ready |= "READY" in fields
        return ready

    def _flush(self):
        while self._stored:
            os.close(self._stored.popitem()[1])
