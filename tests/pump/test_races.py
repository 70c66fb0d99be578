import platform
import subprocess
from pathlib import Path

from tests.layers import DATAPATH_LAYERS

NATIVE = Path(__file__).parents[2] / "native"


def test_the_pump_has_no_data_race(tmp_path):
    layers = (*DATAPATH_LAYERS, "proxy", "pump")
    sources = [
        Path(__file__).with_name("races.c"),
        *(c for layer in layers for c in NATIVE.glob(f"{layer}/*.c")),
    ]
    program = tmp_path / "races"
    flags = ["-std=gnu11", "-g1", "-D_GNU_SOURCE", "-fsanitize=thread", f"-I{NATIVE}"]
    subprocess.run(["cc", *flags, *sources, "-o", program, "-lcrypto", "-lm", "-lpthread"], check=True)
    # Older sanitizers cannot cope with the address randomisation of newer kernels.
    for port in "records", "device":
        command = ["setarch", platform.machine(), "-R", program, "300", port]
        run = subprocess.run(command, capture_output=True, text=True)
        assert (run.returncode, run.stderr) == (0, "")
        assert run.stdout.startswith("300 records")
