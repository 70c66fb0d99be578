"""Streams through seeded storms on the virtual clock. A storm is a random script for tests/fuzz/streams.c."""

import argparse
import random
import subprocess
import sys
from pathlib import Path

from tests.fuzz.targets import command

SCRIPT_BYTES = 1500


def run(seeds, folder):
    """What the first storm to fail has printed, or None."""
    program, scripts = command("streams", folder)[0], []
    for seed in seeds:
        script = bytearray(random.Random(seed).randbytes(SCRIPT_BYTES))
        script[0] &= ~1  # nobody lies
        scripts.append(folder / f"storm-{seed}")
        scripts[-1].write_bytes(script)
    done = subprocess.run([program, *scripts], capture_output=True, text=True, errors="replace")
    return done.stderr[done.stderr.rfind("Running:") :] if done.returncode else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--folder", type=Path, default=Path("build/fuzz"))
    asked = parser.parse_args()
    sys.exit(run(range(asked.first, asked.first + asked.count), asked.folder))
