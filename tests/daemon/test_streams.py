"""Multicast groups, and real video from ffmpeg by the manual's recipes."""

import re
import signal
import socket
from contextlib import suppress

import pytest

from gateway.lab.wire import LASER, RADIO
from tests.network import PATIENCE_S, wait_for
from tests.ops.tools import ROOT, needs, succeed

AF41 = 34
ETH_P_IP = 0x0800
FRAMES = 25


@pytest.mark.parametrize(
    ("group", "options"),
    [
        ("239.1.1.1", ""),
        ("239.1.1.1", "--multicast-interface studio"),
        ("[ff05::7]", "--multicast-interface studio"),
    ],
)
def test_a_group_is_joined_and_sent_on_as_a_group(site, group, options):
    site.cable("fso"), site.cable("studio", 1), site.cable("lan", 2)
    site.b.run("ip address add fd00::2/64 dev studio nodad", "ip route add 239.2.2.2 dev lan")
    site.a.run(f"ip route add default dev {'lan' if options else 'studio'}")
    site.tunnel("--fso fso", tx=f"--udp-listen {group}:1234 {options}", rx="--udp-forward 239.2.2.2:1234")

    host = group.strip("[]")
    camera, viewer = site.b.socket(socket.AF_INET6 if ":" in host else socket.AF_INET), site.a.socket()
    camera.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"studio")
    viewer.bind(("239.2.2.2", 1234))
    membership = socket.inet_aton("239.2.2.2") + socket.inet_aton("10.98.2.1")
    viewer.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    viewer.settimeout(0.05)

    def passes():
        with suppress(OSError):
            camera.sendto(b"a frame", (host, 1234))
            return viewer.recv(100)

    assert wait_for(passes) == b"a frame"


@pytest.mark.parametrize(
    "options", ["239.1.1.1:1234", "239.1.1.1:1234 --multicast-interface no", ":1234 --multicast-interface lo"]
)
def test_a_group_that_cannot_be_joined_is_refused(site, options):
    gateway = site.a.gateway(f"tx --fso lo --udp-listen {options}")
    assert gateway.child.wait(PATIENCE_S) == 2
    assert "multicast-interface" in gateway.log()


def pictures(path):
    lines = succeed("ffmpeg", "-v", "quiet", "-i", path, "-f", "framemd5", "-").splitlines()
    return [line.split()[-1] for line in lines if not line.startswith("#")]


@needs("ffmpeg")
@pytest.mark.parametrize("protocol", ["rtp", "srt"])
def test_video_crosses_a_lossy_beam_marked_and_with_every_picture_intact(site, protocol):
    receive, send = re.findall(rf"(?m)^ffmpeg (.*{protocol}://.*)", (ROOT / "docs/traffic.md").read_text())
    source, received = site.folder / "input.ts", site.folder / "received.ts"
    pattern = "testsrc2=size=320x240:rate=25:duration=6"  # a receiver holds pictures back until more come
    succeed("ffmpeg", "-f", "lavfi", "-i", pattern, "-c:v", "mpeg2video", "-b:v", "1M", source)
    site.emulate({"fso": LASER.but(mbps=50, loss=0.2), "rf": RADIO.but(mbps=5, loss=0.05)})
    _, rx = site.tunnel("--fso fso --rf rf --max-delay 5s")
    capture = site.b.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
    capture.bind(("rgw0", ETH_P_IP))

    receive = receive.replace("-c copy", f"-c copy -frames:v {FRAMES}")
    receiver = site.b.start(f"ffmpeg -hide_banner -analyzeduration 500000 {receive}", cwd=site.folder)
    wait_for(lambda: "10.99.0.2:9000" in (ports := site.b.run("ss -uan")) or ":5004" in ports, "ffmpeg")
    sender = site.a.start(f"ffmpeg -hide_banner {send}", cwd=site.folder)
    while len(packet := capture.recv(2000)) < 1000:
        pass
    assert packet[1] >> 2 == AF41
    assert receiver.child.wait(PATIENCE_S) == 0
    sender.stop(signal.SIGKILL)
    sent, seen = pictures(source), pictures(received)
    first = sent.index(seen[0])  # ffmpeg spends the first RTP packets on finding the format
    assert seen == sent[first : first + FRAMES]
    assert rx.status().links["fso"].counters.missed_datagrams
