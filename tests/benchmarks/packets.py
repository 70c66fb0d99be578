"""How many 64-byte UDP packets a second pass without loss, over bare veth pairs.

sudo .venv/bin/python -m tests.benchmarks.packets [RATE ...]
"""

import json
import sys

from tests.benchmarks.load import Flood, cpu_seconds, new_site
from tests.network import INNER_B

PAYLOAD_BYTES, SECONDS = 64, 5


def main():
    with new_site() as site:
        for number, name in enumerate(("fso", "rf")):
            site.cable(name, number)
        ends = site.tunnel()
        flood = Flood(site, INNER_B, payload_bytes=PAYLOAD_BYTES)
        for per_s in map(int, sys.argv[1:] or (300_000, 400_000, 500_000)):
            cpu_before = sum(map(cpu_seconds, ends))
            sent, arrived = flood.run(per_s, SECONDS)
            cores = round((sum(map(cpu_seconds, ends)) - cpu_before) / SECONDS, 2)
            print(json.dumps({"per_s": sent // SECONDS, "lost": sent - arrived, "cores": cores}))


if __name__ == "__main__":
    main()
