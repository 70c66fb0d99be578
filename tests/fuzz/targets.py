"""Builds the fuzzers, and gives the command that runs each."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

from tests.layers import DATAPATH_LAYERS

HERE = Path(__file__).parent
ROOT = HERE.parent.parent

_DATAPATH = [f"{layer}/*.c" for layer in DATAPATH_LAYERS]
# A C target is tests/fuzz/NAME.c with these sources.
_SOURCES = {
    "datapath": _DATAPATH,
    "parsers": [*_DATAPATH, "pump/super_packet.c"],
    "hub": ["pump/directory.c", "pump/networks.c"],
    "streams": [*_DATAPATH, "emulator/wire.c", "proxy/[!k]*.c"],  # all but the kernel's sockets
}
_PARSERS = (
    "classify.c",
    "headers.c",
    "mac1.c",
    "networks.c",
    "report.c",
    "segment.c",
    "super_packet.c",
    "symbol.c",
)
TARGETS = (*_SOURCES, "control_plane")

_FLAGS = ["-std=gnu11", "-D_GNU_SOURCE", "-g", "-O1", "-Wall", "-Wextra", "-Werror", f"-I{ROOT / 'native'}"]
_SANITIZE = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def missing_tool(target):
    """What to install before the target can run, or None."""
    if target not in _SOURCES:
        return None if importlib.util.find_spec("atheris") else "atheris, from PyPI"
    if shutil.which("clang"):
        runtime = Path(subprocess.check_output(["clang", "--print-runtime-dir"], text=True).strip())
        if any(runtime.glob("libclang_rt.fuzzer*")):
            return None
    return "clang and libclang-rt-dev"


def command(target, folder):
    """Builds it in `folder`, which also keeps its corpus and any input that fails."""
    corpus = folder / f"{target}-corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    program = (
        [_build(target, folder)] if target in _SOURCES else [sys.executable, "-m", f"tests.fuzz.{target}"]
    )
    options = [
        "-max_len=2048",
        "-len_control=0",
        "-print_final_stats=1",
        f"-artifact_prefix={folder}/{target}-",
    ]
    return [*map(str, program), *options, str(corpus)]


def _build(target, folder):
    sources = [
        HERE / f"{target}.c",
        *(path for each in _SOURCES[target] for path in ROOT.glob(f"native/{each}")),
    ]
    newest = max(path.stat().st_mtime for path in (*sources, *ROOT.glob("native/*/*.h"), *HERE.glob("*.h")))
    objects = []
    for source in sources:
        objects.append(built := folder / f"{source.parent.name}-{source.stem}.o")
        if not built.exists() or built.stat().st_mtime < newest:
            # Tracing is slow, so the arithmetic gets none, and only the parsers show their comparisons.
            guided = [] if source.parent.name == "gf" else ["-fsanitize=fuzzer-no-link"]
            guided += ["-fno-sanitize-coverage=trace-cmp"] * (source.name not in _PARSERS)
            subprocess.run(["clang", *_FLAGS, *_SANITIZE, *guided, "-c", source, "-o", built], check=True)
    program = folder / target
    subprocess.run(
        ["clang", *_SANITIZE, "-fsanitize=fuzzer", *objects, "-lcrypto", "-lm", "-o", program], check=True
    )
    return program
