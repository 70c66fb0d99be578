"""A Debian host under QEMU's software emulation, with a shell on its second serial port."""

import base64
import os
import re
import secrets
import socket
import subprocess
import time
from contextlib import suppress

from tests.hosts.image import clean_debian

PATIENCE_S = 1800
# No timeout may depend on how busy this machine is.
_KERNEL_OPTIONS = (
    "quiet net.ifnames=0 mitigations=off nowatchdog "
    "systemd.service_watchdogs=0 systemd.default_timeout_start_sec=900"
)


class Guest:
    def __init__(self, outside, name, disk, ports, cpu):
        """`ports` has QEMU's words for what each is cabled to. They are eth0, eth1 and so on at first."""
        self.name, self._folder, root = name, outside.site.folder, clean_debian()
        self.macs = {port: f"52:54:00:00:{ord(name):02x}:{number:02x}" for number, port in enumerate(ports)}
        kernel, initrd = (root / (root / link).readlink() for link in ("vmlinuz", "initrd.img"))
        line = [
            *(
                "qemu-system-x86_64",
                "-accel",
                "tcg",
                "-cpu",
                cpu,
                "-m",
                "1536",
                "-nodefaults",
                "-display",
                "none",
            ),
            *("-kernel", kernel, "-initrd", initrd, "-device", "virtio-rng-pci"),
            *(
                "-append",
                f"root=/dev/vda rw console=ttyS0 {_KERNEL_OPTIONS} systemd.hostname=roof-{name}",
            ),
            *("-drive", f"file={disk},format=raw,if=virtio,cache=unsafe"),
            *(
                "-serial",
                f"file:{self._path('log')}",
                "-serial",
                f"unix:{self._path('tty')},server=on,wait=off",
            ),
            *("-monitor", f"unix:{self._path('monitor')},server=on,wait=off"),
            *(
                word
                for port, cable in ports.items()
                for word in ("-netdev", f"{cable},id={port}-cable", "-device", self._card(port))
            ),
        ]
        emulator = subprocess.Popen([*outside.command(""), *map(os.fspath, line)], stdin=subprocess.DEVNULL)
        outside.site.stack.callback(emulator.wait)
        outside.site.stack.callback(emulator.kill)
        self._emulator, self._boot = emulator, None

    def attempt(self, script, seconds=PATIENCE_S):
        """Returns the exit code, and all that it printed."""
        mark, text = secrets.token_hex(4), base64.encodebytes(script.encode()).decode()
        typed = f"base64 -d >/run/{mark} <<E\n{text}E\n"
        typed += f"echo B''{mark}; bash -e /run/{mark} </dev/null 2>&1; echo E''{mark} $?\n"
        found = self._talk("tty", typed, rf"B{mark}\n(.*)E{mark} (\d+)\n", seconds)
        return int(found[2]), found[1]

    def type(self, script):
        code, printed = self.attempt(script)
        print(f"roof-{self.name}# {script}\n{printed}")
        assert code == 0, f"{script}\n{printed}"
        return printed

    def until(self, command):
        """Repeats it until it succeeds."""
        once = f"{{ {command}; }} >/run/said 2>&1"
        return self.type(
            f"for _ in $(seq 60); do {once} && exec cat /run/said; sleep 1; done; cat /run/said; false"
        )

    def write(self, path, text):
        self.type(f"mkdir -p $(dirname {path}); cat >{path} <<'END'\n{text}\nEND")

    def start_reboot(self):
        self.type("(sleep 1; reboot) >/dev/null 2>&1 &")

    def wait_for_boot(self):
        deadline, last = time.monotonic() + PATIENCE_S, self._boot
        while self._boot == last:
            assert time.monotonic() < deadline, self._path("log").read_text(errors="replace")
            assert self._emulator.poll() is None
            time.sleep(2)
            with suppress(OSError):  # in one line, since a shell that starts may lose a part
                asked = "\necho boot $(</proc/sys/kernel/random/boot_id)\n"
                self._boot = self._talk("tty", asked, r"boot ([-0-9a-f]{36})", 10)[1]

    def unplug(self, port):
        self.monitor(f"device_del {port}")
        self.until(f"! ip link | grep {self.macs[port]}")

    def plug(self, port):
        self.monitor(f"device_add {self._card(port)}")

    def monitor(self, command):
        self._talk("monitor", f"{command}\n", r"\(qemu\).*\(qemu\)", PATIENCE_S)

    def _card(self, port):
        return f"virtio-net-pci,id={port},netdev={port}-cable,romfile=,mac={self.macs[port]}"

    def _path(self, kind):
        return self._folder / f"{self.name}.{kind}"

    def _talk(self, kind, typed, answer, seconds):
        with socket.socket(socket.AF_UNIX) as port:
            port.settimeout(seconds)
            port.connect(os.fspath(self._path(kind)))
            port.sendall(typed.encode())
            said = b""
            while not (
                found := re.search(answer, said.decode(errors="replace").replace("\r", ""), re.DOTALL)
            ):
                said += (more := port.recv(65536))
                assert more, f"guest {self.name} is gone"
        return found
