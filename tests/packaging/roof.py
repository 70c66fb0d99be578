"""A host to follow the tutorial on: a network namespace with files of its own.

No systemd runs on it. So the unit's commands are started by hand, with its user and its capabilities.
"""

import re
import shlex
import socket

import pytest

from tests.network import wait_for
from tests.ops.tools import ROOT, run, succeed

ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text()


def commands_under(heading, page=TUTORIAL):
    section = re.split(r"\n#+ ", page.partition(f"# {heading}\n")[2])[0]
    return "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL)).splitlines()


def far_command(printed):
    return re.search(r"sudo raptor-gw setup .*", printed)[0]


def token(printed):
    return re.search(r"rgw1\w+", printed)[0]


class Roof:
    def __init__(self, host, mounts, *arguments, root="/"):
        """`mounts` is a script that prepares the files, in a mount namespace that ends with the test."""
        self.host = host
        script = f"{mounts}\necho ready; exec sleep 900"
        holder = host.start(
            shlex.join(["unshare", "--mount", "sh", "-ec", script, "sh", *map(str, arguments)])
        )
        wait_for(lambda: "ready" in holder.log() or holder.child.poll() is not None)
        if holder.child.poll() is not None:
            pytest.skip(f"needs overlay mounts: {holder.log()}")
        self.enter = ["nsenter", "--mount", "--net", f"--target={holder.child.pid}", "chroot", str(root)]

    def type(self, line, **options):
        line = line.removeprefix("sudo ")
        return succeed(*self.enter, "sh", "-ec", line, env=ENVIRONMENT, **options)

    def boot(self, instance="roof"):
        """Starts the unit that was enabled."""
        wanted = f"/etc/systemd/system/multi-user.target.wants/raptor-gw@{instance}.service"
        unit = self.type(f"cat {wanted}").replace("%i", instance)
        self.settings = settings = {}
        for key, value in re.findall(r"^(\w+)=(.*)", unit, re.MULTILINE):
            settings.setdefault(key, []).append(value)
        (user,), (capabilities,) = settings["User"], settings["AmbientCapabilities"]
        granted = ",+".join(["-all", *capabilities.replace("CAP_", "").lower().split()])
        self.as_user = (
            f"setpriv --reuid={user} --regid={user} --clear-groups --no-new-privs "
            f"--bounding-set={granted} --inh-caps={granted} --ambient-caps={granted}"
        )
        self.type(f"install -d -o {user} /run/{settings['RuntimeDirectory'][0]}")
        state = f"/var/lib/{settings['StateDirectory'][0]}"
        self.type(f"install -d -o {user} {state}")
        # Nobody reads between two checks, and a slow machine would fill the default ten places.
        self.host.run("sysctl net.unix.max_dgram_qlen=512")
        self.manager = self.host.socket(socket.AF_UNIX)
        self.manager.bind("")
        address = "@" + self.manager.getsockname()[1:].decode()
        environment = ENVIRONMENT | {
            "NOTIFY_SOCKET": address,
            "WATCHDOG_USEC": "2000000",
            "STATE_DIRECTORY": state,
        }
        line = shlex.join(
            [*self.enter, *self.as_user.split(), "sh", "-c", f"exec {settings['ExecStart'][0]}"]
        )
        self.daemon = self.host.start(line, env=environment)
        self.hear("READY=1")

    def reload(self):
        return run(
            *self.enter, *self.as_user.split(), "sh", "-c", *self.settings["ExecReload"], env=ENVIRONMENT
        )

    def hear(self, field):
        def next_message():
            message = self.manager.recv(4096).decode()
            return field in message.split("\n") and message

        return wait_for(next_message, field)
