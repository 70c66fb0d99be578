"""The manual's encoder, against a real gateway's status page."""

import random
import sys

import av

from gateway.lab.wire import RADIO
from tests.network import wait_for
from tests.release.releases import ROOT

SIDE, FPS, SECONDS = 160, 25, 4


def test_the_encoder_follows_what_the_tunnel_can_carry(site, tmp_path):
    site.emulate({"rf": RADIO.but(mbps=20)})
    tx, _ = site.tunnel("", tx="--rf rf,rate=2M --metrics 127.0.0.1:9464", rx="--rf rf")
    wait_for(lambda: 1.2 < tx.status().send_mbit < 2, "a rate for the stream")
    noise, film, out = random.Random(1), tmp_path / "noise.y4m", tmp_path / "out.ts"
    frames = (b"FRAME\n" + noise.randbytes(SIDE * SIDE * 3 // 2) for _ in range(FPS * SECONDS))
    film.write_bytes(b"YUV4MPEG2 W%d H%d F%d:1\n" % (SIDE, SIDE, FPS) + b"".join(frames))
    site.a.run(
        f"{sys.executable} {ROOT}/configs/live-stream.py http://127.0.0.1:9464/status.json {film} {out}"
    )
    with av.open(out) as stream:
        sizes = [packet.size for packet in stream.demux() if packet.size]
    assert len(sizes) == FPS * SECONDS
    assert 1 < 8e-6 * sum(sizes[-FPS:]) < 2
