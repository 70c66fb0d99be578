"""Two hosts in network namespaces of their own, and the installed command running on them.

def test_ping(site):
    links = site.emulate()                    # fso and rf; or site.cable("fso") for a bare veth
    tx, rx = site.tunnel("--fso fso --rf rf")
    links["fso"].black_out(for_ms=40)
    assert site.a.pings(INNER_B)
"""

import ctypes
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from gateway.config import write_key
from gateway.daemon.admin import control
from gateway.errors import GatewayError
from gateway.lab.emulate import between_namespaces, link_address
from gateway.lab.wire import LASER, RADIO

COMMAND = str(Path(sys.executable).with_name("raptor-gw"))
INNER_A, INNER_B = "10.99.0.1", "10.99.0.2"
PATIENCE_S = 30
CLONE_NEWNET = 0x40000000


def wait_for(condition, what="the condition", within=PATIENCE_S):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + within
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {within} s for {what}"
        time.sleep(0.02)
    return value


class Process:
    """A child whose output goes to a file."""

    def __init__(self, arguments, log_path, control_path=None, **options):
        self.arguments, self.log_path, self.control, self._options = (
            arguments,
            log_path,
            control_path,
            options,
        )
        self.start()

    def start(self):
        with self.log_path.open("ab") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self.child = subprocess.Popen(self.arguments, start_new_session=True, **streams | self._options)

    def stop(self, number=signal.SIGTERM):
        self.child.send_signal(number)
        return self.child.wait(PATIENCE_S)

    def kill(self):
        if self.child.poll() is None:
            os.killpg(self.child.pid, signal.SIGKILL)
        self.child.wait()

    def descriptors(self):
        return len(list(Path(f"/proc/{self.child.pid}/fd").iterdir()))

    def log(self):
        return self.log_path.read_text(errors="replace")

    def events(self, name):
        lines = (json.loads(line) for line in self.log().splitlines() if line.endswith("}"))
        return [line for line in lines if line["event"] == name]

    def status(self):
        return self.wait_until(lambda status: True, "the control socket")

    def wait_until(self, condition, what="a status"):
        """The first status of this gateway that meets the condition."""

        def look():
            assert self.child.poll() is None, self.log()
            with suppress(GatewayError):
                status = control.get_status(self.control)
                return condition(status) and status

        return wait_for(look, what)

    def wait_up(self, *links):
        return self.wait_until(lambda now: now.up and all(now.links[name].up for name in links), "the tunnel")

    def wait_for_cause(self, link, cause):
        def has_cause(status):
            problem = status.links[link].problem if link else status.problem
            return problem and problem.cause == cause

        return self.wait_until(has_cause, cause)

    def reload(self):
        """Sends SIGHUP, and returns the status once it has been acted on."""
        before = self.log().count('"event": "reload')
        self.child.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log().count('"event": "reload') > before, "the reload")
        return self.status()


class Host:
    def __init__(self, site, side, namespace):
        self.site, self.side, self.namespace = site, side, namespace

    def command(self, line):
        """`raptor-gw` in the line is the installed command."""
        words = [COMMAND if word == "raptor-gw" else word for word in shlex.split(line)]
        return ["ip", "netns", "exec", self.namespace, *words]

    def attempt(self, line, **options):
        return subprocess.run(self.command(line), capture_output=True, text=True, timeout=60, **options)

    def run(self, *lines):
        for line in lines:
            done = self.attempt(line)
            assert done.returncode == 0, f"{line}: {done.stderr or done.stdout}"
        return done.stdout

    def start(self, line, control_path=None, **options):
        log_path = self.site.folder / f"{self.side}{len(self.site.processes)}.log"
        self.site.processes.append(Process(self.command(line), log_path, control_path, **options))
        return self.site.processes[-1]

    def gateway(self, line, *, key=None, environment=None, **options):
        """Starts `raptor-gw LINE` with the site's key and a control socket of its own."""
        path = self.site.folder / f"{self.side}{len(self.site.processes)}.sock"
        settings = {"RAPTOR_GW_KEY_FILE": str(key or self.site.key), "RAPTOR_GW_CONTROL": str(path)}
        settings["STATE_DIRECTORY"] = str(self.site.folder / "state")
        return self.start(
            f"raptor-gw {line}", path, env=os.environ | settings | (environment or {}), **options
        )

    def pings(self, address, options=""):
        return self.attempt(f"ping -n -c1 -W1 {options} {address}").returncode == 0

    def call(self, function, *arguments):
        """Calls a function in this host's namespace. The sockets that it makes stay there."""

        def inside():
            with Path("/run/netns", self.namespace).open("rb") as file:
                assert ctypes.CDLL(None).setns(file.fileno(), CLONE_NEWNET) == 0
            return function(*arguments)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()

    def socket(self, family=socket.AF_INET, kind=socket.SOCK_DGRAM, protocol=0):
        made = self.site.stack.enter_context(self.call(socket.socket, family, kind, protocol))
        made.settimeout(PATIENCE_S)
        return made


class Site:
    """Link `number` has 10.98.number.1/24 at a and 10.98.number.2/24 at b."""

    def __init__(self, folder, namespaces):
        self.folder, self.key = folder, folder / "key"
        self.stack, self.processes = ExitStack(), []
        self.a, self.b = (Host(self, side, name) for side, name in zip("ab", namespaces, strict=True))
        write_key(self.key)

    def close(self):
        for process in self.processes:
            process.kill()
            print(f"--- {shlex.join(process.arguments[3:])}\n{process.log()[-4000:]}")
        self.stack.close()

    def cable(self, name, number=0, *, far_name=None, addresses=True):
        """A bare veth pair."""
        names = name, far_name or name
        self.a.run(f"ip link add {name} type veth peer name {names[1]} netns {self.b.namespace}")
        for side, host in enumerate((self.a, self.b)):
            if addresses:
                host.run(f"ip address add {link_address(number, side)}/24 dev {names[side]}")
            host.run(f"ip link set {names[side]} up")

    def emulate(self, links=None, **options):
        """By default an optical and a radio link, slow enough for a busy machine."""
        links = links or {"fso": LASER.but(mbps=100), "rf": RADIO.but(mbps=20)}
        return self.stack.enter_context(
            between_namespaces(self.a.namespace, self.b.namespace, links, **options)
        )

    def preload(self, source):
        """An environment in which this C source overrides the library's functions."""
        library = self.folder / "preloaded.so"
        subprocess.run(
            ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source, text=True, check=True
        )
        return {"LD_PRELOAD": str(library)}

    def tunnel(self, options="--fso fso --rf rf", *, tx="", rx=""):
        """Starts tx at a and rx at b, and waits until both are up."""
        ends = self.a.gateway(f"tx {options} {tx}"), self.b.gateway(f"rx {options} {rx}")
        for end in ends:
            end.wait_up()
        return ends
