"""Compiles the ciphers into a program of a test's own."""

import runpy
from pathlib import Path

NATIVE = Path(__file__).parents[1] / "native"


def cipher_arguments(*, ipsec_mb=True):
    """For `cc`, after the program's sources. With `ipsec_mb`, they choose a library as the extension does."""
    library = runpy.run_path(NATIVE / "libraries.py")["find_ipsec_mb"]() if ipsec_mb else []
    sources = [NATIVE / f"crypto/{name}.c" for name in ("ciphers", "ipsec_mb", "openssl")]
    flags = ["-O2", "-D_GNU_SOURCE", f"-I{NATIVE}", *["-DRG_WITH_IPSEC_MB"] * len(library)]
    return [*flags, *sources, *library, "-Wl,--exclude-libs,ALL", "-lcrypto"]
