"""Two guests, and the world around them.

Each has eth1 and eth2 cabled to the other, as two roofs do. `a` is also a van, with two modems and a LAN, and
`b` a server on eth0.
"""

from tests.host.guard.road import (
    CARRIERS_RESOLVER,
    LAN_HOST,
    MODEM,
    SERVERS_RESOLVER,
    SERVERS_RESOLVER_6,
    Outside,
)
from tests.hosts.guest import Guest
from tests.hosts.image import last_release_package, make_disk
from tests.network import wait_for
from tests.van import SERVER, SERVER_6, WEB, WEB_6, script

INTERNET = f"""sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
cable() {{
    ip tuntap add $1 mode tap; ip link set $1 up
    ip address add $2.1/24 dev $1; ip address add $3:1/64 dev $1 nodad
}}
cable wwan0 10.1.0 2001:db8:1:; cable wwan1 10.2.0 2001:db8:2:; cable eth0 203.0.113 2001:db8:3:
ip tuntap add lan mode tap
ip address add {WEB} dev lo; ip address add {WEB_6} dev lo
nft 'table ip t {{ chain nat {{ type nat hook postrouting priority 100; oifname eth0 masquerade; }}; }}'"""
# The first modem is its own resolver, and pushes a route. The second names its carrier's resolver.
MODEMS = (
    "--port=0 --leasefile-ro --no-ping --enable-ra --ra-param=*,10 "
    "--dhcp-range=set:lte,10.1.0.2,10.1.0.2 --dhcp-range=set:sat,10.2.0.2,10.2.0.2 "
    "--dhcp-range=2001:db8:1::,ra-only --dhcp-range=2001:db8:2::,ra-only "
    f"--dhcp-option=tag:lte,6,{MODEM} --dhcp-option=tag:sat,6,{CARRIERS_RESOLVER} "
    f"--dhcp-option=tag:lte,121,0.0.0.0/0,{MODEM},128.0.0.0/1,{MODEM},192.0.0.0/2,{MODEM}"
)
SERVERS_PORT = f"""auto eth0
iface eth0 inet static
    address {SERVER}/24
    gateway 203.0.113.1
iface eth0 inet6 static
    address {SERVER_6}/64
    gateway 2001:db8:3::1"""
VANS_LAN = "auto lan\niface lan inet static\n    address 192.168.1.1/24"
# Talks from the start of a boot to the end of a shutdown.
CHATTER = f"""[Unit]
DefaultDependencies=no
[Service]
ExecStart=bash -c 'while sleep 0.2; do \\
    for to in {WEB}/9 {WEB_6}/9 {MODEM}/53; do echo >/dev/udp/$$to; done; done'
StandardError=null
[Install]
WantedBy=sysinit.target"""


class Street(Outside):
    def __init__(self, site, package):
        """`a` starts with the last release, and `b` with this package on QEMU's oldest processor."""
        script(site.a, INTERNET)
        super().__init__(site.a)
        self.dnsmasq(site.a, MODEMS)

        def tap(name):
            return f"tap,ifname={name},script=no,downscript=no,vnet_hdr=off"

        def ports(here, there, eth0):
            ends = "dgram,local.type=unix,local.path={0}/{1}.{3},remote.type=unix,remote.path={0}/{2}.{3}"
            return {"eth0": eth0} | {
                each: ends.format(site.folder, here, there, each) for each in ("eth1", "eth2")
            }

        disks = (
            make_disk(site.folder / f"{name}.img", first, package)
            for name, first in (("a", last_release_package()), ("b", package))
        )
        vans = {name: tap(name) for name in ("wwan0", "wwan1", "lan")}
        self.a = Guest(site.a, "a", next(disks), ports("a", "b", "hubport,hubid=0") | vans, "max")
        self.b = Guest(site.a, "b", next(disks), ports("b", "a", tap("eth0")), "qemu64")
        for name in "ab":
            site.stack.callback((site.folder / f"{name}.img").unlink)
        self.a.wait_for_boot()
        self.b.wait_for_boot()

        self.lan = site.b
        site.a.run(f"ip link set lan netns {site.b.namespace}")
        script(
            self.lan,
            f"ip link set lan up; ip address add {LAN_HOST}/24 dev lan; ip route add default via 192.168.1.1",
        )
        for name in vans:
            self.a.write(
                f"/etc/systemd/network/10-{name}.link",
                f"[Match]\nMACAddress={self.a.macs[name]}\n[Link]\nName={name}",
            )
            self.a.type(f"ip link set $(ip -br link | grep {self.a.macs[name]} | cut -d' ' -f1) name {name}")
        self.a.write("/etc/network/interfaces.d/lan", VANS_LAN)
        self.a.write("/etc/systemd/system/chatter.service", CHATTER)
        self.b.write("/etc/network/interfaces.d/eth0", SERVERS_PORT)
        for guest in self.a, self.b:
            guest.type("rm -f /etc/resolv.conf")  # a link to that of systemd-resolved, which is off
        self.b.write("/etc/resolv.conf", f"nameserver {SERVERS_RESOLVER}\nnameserver {SERVERS_RESOLVER_6}")
        self.a.type("ifup lan")
        self.b.type("ifup eth0")

    def reboot(self, *guests):
        for guest in guests:
            guest.start_reboot()
        for guest in guests:
            guest.wait_for_boot()

    def van_is_seen_as(self, source, address=WEB):
        self.a.until(f"timeout 5 bash -c 'cat </dev/tcp/{address}/7' | grep -x {source}")

    def lan_is_seen_as(self, source):
        wait_for(lambda: self.seen_as(self.lan, seconds=5) == source, "the LAN", within=300)
