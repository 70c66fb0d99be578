"""A van with two carriers behind NAT, a server with one interface, and the internet between them."""

import re
import shlex
import socket
import threading
from contextlib import suppress

import dns.message
import dns.rrset

from tests.lab.namespaces import two_namespaces
from tests.network import COMMAND, Host, wait_for
from tests.ops.tools import ROOT

SERVER, SERVER_6 = "203.0.113.2", "2001:db8:3::2"
WEB, WEB_6, NAME_SERVER = "198.51.100.1", "2001:db8:9::1", "198.51.100.53"


def recipe(heading, language):
    """The manual's blocks under that heading."""
    pages = "".join((ROOT / "docs" / page).read_text() for page in ("traffic.md", "internet.md"))
    section = re.split(r"\n##+ ", pages.partition(f"### {heading}\n")[2])[0]
    return re.findall(rf"(?s)```{language}\n(.*?)```", section)


def script(host, text):
    host.run(shlex.join(["sh", "-ec", text]))


class Van:
    """`site.a` is the van and `site.b` the server."""

    def __init__(self, site):
        self.site, self.addresses = site, [SERVER]
        self.internet = Host(site, "internet", site.stack.enter_context(two_namespaces())[0])
        for host in site.a, site.b, self.internet:
            host.run("sysctl net.ipv6.conf.default.accept_dad=0")
        for host, name, v4, v6, metric in (
            (site.a, "wwan0", "10.1.0", "2001:db8:1:", 100),
            (site.a, "wwan1", "10.2.0", "2001:db8:2:", 200),
            (site.b, "eth0", "203.0.113", "2001:db8:3:", 100),
        ):
            script(
                self.internet,
                f"""ip link add {name} up type veth peer name {name} netns {host.namespace}
                ip address add {v4}.1/24 dev {name}; ip address add {v6}:1/64 dev {name}""",
            )
            script(
                host,
                f"""ip link set {name} up; ip address add {v4}.2/24 dev {name}
                ip address add {v6}:2/64 dev {name}; ip route add default via {v4}.1 metric {metric}
                ip route add default via {v6}:1 metric {metric}""",
            )
        script(
            self.internet,
            f"""sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
            for each in {WEB} {WEB_6} {NAME_SERVER}; do ip address add $each dev lo; done
            nft 'add table ip t; add chain ip t nat {{ type nat hook postrouting priority 100; }}'
            nft add rule ip t nat oifname eth0 ip saddr 10.0.0.0/8 masquerade random""",
        )
        self._web = self.internet.socket(socket.AF_INET6)
        self._web.bind(("::", 80))
        self._web.settimeout(0.05)
        self._serve_names()

    def start(self, text):
        """The van's gateway, with the internet's name server as its only one."""
        (self.site.folder / "resolv.conf").write_text(f"nameserver {NAME_SERVER}\n")
        self.config = self.site.folder / "van.toml"
        self.config.write_text(f'key_file = "key"\ncontrol = "van.sock"\n{text}')
        line = (
            f"mount --bind {self.site.folder}/resolv.conf /etc/resolv.conf; exec {COMMAND} run {self.config}"
        )
        return self.site.a.start(shlex.join(["sh", "-ec", line]), self.site.folder / "van.sock")

    def sources_seen(self):
        """Sends to the web in both families, and returns the addresses that anything has arrived from."""
        for family, address in (socket.AF_INET, WEB), (socket.AF_INET6, WEB_6):
            with self.site.a.call(socket.socket, family, socket.SOCK_DGRAM) as browser, suppress(OSError):
                browser.sendto(b"secret", (address, 80))
        seen = set()
        with suppress(TimeoutError):
            while True:
                seen.add(self._web.recvfrom(100)[1][0].removeprefix("::ffff:"))
        return seen

    def assert_only_through_the_server(self):
        assert wait_for(self.sources_seen) == {SERVER}

    def _serve_names(self):
        server, stop = self.internet.socket(), threading.Event()
        server.bind((NAME_SERVER, 53))
        server.settimeout(0.05)

        def serve():
            while not stop.is_set():
                with suppress(OSError):
                    data, client = server.recvfrom(512)
                    reply = dns.message.make_response(dns.message.from_wire(data))
                    name, kind = reply.question[0].name, reply.question[0].rdtype
                    hosts = [host for host in self.addresses if (":" in host) == (kind == dns.rdatatype.AAAA)]
                    if hosts:
                        reply.answer.append(dns.rrset.from_text_list(name, 1, "IN", kind, hosts))
                    server.sendto(reply.to_wire(), client)

        (thread := threading.Thread(target=serve)).start()
        self.site.stack.callback(thread.join)
        self.site.stack.callback(stop.set)
