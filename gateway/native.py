"""Loads the C extension. Only the thin wrappers of its layers import this module."""

from gateway import __version__
from gateway._native import ffi, lib

__all__ = ["ffi", "kernel", "lib"]

if (_built := ffi.string(lib.RG_VERSION).decode()) != __version__:
    raise ImportError(f"the C extension is from raptor-gw {_built}, not {__version__}: install it again")


def kernel() -> str:
    """The GF(256) kernel in use: "gfni-avx512", "avx2", "neon" or "plain"."""
    return str(ffi.string(lib.rg_gf_in_use()), "ascii")
