#!/usr/bin/env python3
"""Encodes live video at the rate that the tunnel can carry now. It needs PyAV: `pip install av`.

live-stream.py http://127.0.0.1:9464/status.json /dev/video0 udp://10.99.0.2:5000?pkt_size=1316
"""

import json
import sys
import threading
import time
from urllib.request import urlopen

import av

LEAST_MBIT, MOST_MBIT = 0.2, 20
VIDEO_SHARE = 0.93  # MPEG-TS, UDP and IP take the rest
LOOK_EVERY_S = 0.1


class Follower(threading.Thread):
    """Asks in a thread of its own, so that a slow answer delays no frame."""

    def __init__(self, url: str) -> None:
        super().__init__(daemon=True)
        self.url, self.mbit = url, LEAST_MBIT

    def run(self) -> None:
        while True:
            time.sleep(LOOK_EVERY_S)
            try:
                self.look()
            except OSError:  # the gateway is restarting
                self.mbit = LEAST_MBIT

    def look(self) -> None:
        with urlopen(self.url, timeout=5) as answer:
            offered = json.load(answer)["send_mbit"] or 0
        self.mbit = min(max(offered * VIDEO_SHARE, LEAST_MBIT), MOST_MBIT)


def main(status_url: str, source: str, destination: str) -> None:
    follower = Follower(status_url)
    follower.look()
    follower.start()
    with av.open(source) as camera, av.open(destination, "w", format="mpegts") as out:
        picture = camera.streams.video[0]
        # x264 changes its rate on the fly only if that starts out constant, and never above its first.
        limits = {"b": f"{MOST_MBIT}M", "maxrate": f"{MOST_MBIT}M", "bufsize": "1M"}
        options = {"preset": "veryfast", "tune": "zerolatency", "intra-refresh": "1"} | limits
        video = out.add_stream("libx264", picture.guessed_rate, options)
        video.width, video.height, video.pix_fmt = picture.width, picture.height, "yuv420p"
        for frame in camera.decode(picture):
            frame.pict_type = av.video.frame.PictureType.NONE  # a camera's frames are all key frames
            out.mux(video.encode(frame))
            video.bit_rate = round(follower.mbit * 1e6)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
