"""What one port at a server gives: `sudo python -m tests.benchmarks.hub CASE`."""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

from tests.lab.namespaces import two_namespaces
from tests.network import INNER_B, Site, wait_for
from tests.service.links.test_sharing import links_of
from tests.service.van import Van


@contextlib.contextmanager
def new_site():
    with tempfile.TemporaryDirectory() as folder, two_namespaces() as namespaces:
        site = Site(Path(folder), namespaces)
        try:
            yield site
        finally:
            with contextlib.redirect_stdout(None):
                site.close()


def download(host, server, port, seconds):
    """Starts one TCP flow to `host`, and returns a function that waits for its Mbit/s."""
    server.start(f"iperf3 -s -1 -p {port}")
    wait_for(lambda: server.run(f"ss -Htln sport = {port}"))
    client = host.start(f"iperf3 -J -R -c {INNER_B} -p {port} -O 3 -t {seconds}")

    def result():
        client.child.wait()
        return json.loads(client.log())["end"]["sum_received"]["bits_per_second"] / 1e6

    return result


def van():
    """Downlinks of 40 and 10 Mbit/s, behind NAT."""
    with new_site() as site:
        van = Van(site)
        for name, mbit in ("wwan0", 40), ("wwan1", 10):
            van.internet.run(f"tc qdisc add dev {name} root tbf rate {mbit}mbit burst 16k latency 50ms")
        site.b.gateway("rx --link wan=eth0")
        van.start(links_of("lte", "sat")).wait_up("lte", "sat")
        print(f"download: {download(site.a, site.b, 5201, 8)():.1f} Mbit/s")


if __name__ == "__main__":
    {"van": van}[sys.argv[1]](*map(int, sys.argv[2:]))
