"""The time and memory that `plan` takes for a weather file near its limit of size."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

FILE_BYTES = 186_000_000
MOST_SECONDS, MOST_MB = 30, 500
LAYOUTS = {
    "iso": ("time,visibility_km\n", lambda t, km: f"{t},{km}\n"),
    "spreadsheet": (
        "\ufefftime;Visibilité (km);rain (mm)\r\n",
        lambda t, km: f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:]};{km};{0.1 * (km < 1)}\r\n",
    ),
    "digits": ("time,visibility_km\n", lambda t, km: f"{t[:4]}{t[5:7]}{t[8:10]}{t[11:13]}{t[14:]},{km}\n"),
}


def write(path, header, row):
    """A row a minute, which makes some sixteen years."""
    rng, minutes = np.random.default_rng(1), np.datetime64("2000-01-01T00:00") + np.arange(50_000)
    with path.open("w", newline="") as file:
        file.write(header)
        while file.tell() < FILE_BYTES:
            visibilities_km = rng.integers(1, 300, len(minutes)) / 10
            file.writelines(map(row, minutes.astype(str).tolist(), visibilities_km.tolist()))
            minutes += len(minutes)


if __name__ == "__main__":
    layout, *options = sys.argv[1:] or ["iso"]
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "weather.csv"), *LAYOUTS[layout])
        start = time.monotonic()
        plan = subprocess.Popen(
            [sys.executable, "-m", "gateway", "plan", path, *options], stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(plan.pid, 0)
    seconds, megabytes = time.monotonic() - start, usage.ru_maxrss * 1024 / 1e6
    print(f"{layout}: {seconds:.1f} s, {megabytes:.0f} MB")
    sys.exit(bool(status or seconds > MOST_SECONDS or megabytes > MOST_MB))
