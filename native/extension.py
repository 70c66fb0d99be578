"""Describes the C extension, gateway._native, to cffi.

Each folder here is one layer. Its header of the same name (codes/codes.h) is all that Python sees of it,
so those headers keep to what cffi can parse: enums for constants, and no macros or inline functions.
"""

import re
import runpy
from pathlib import Path

from cffi import FFI

NATIVE = Path("native")
VERSION = runpy.run_path("gateway/__init__.py")["__version__"]
IPSEC_MB = runpy.run_path("native/libraries.py")["find_ipsec_mb"]()
CODE_GENERATION = [
    "-O2",
    "-flto=auto",  # a packet passes through many small functions, in as many files
    "-ffp-contract=off",  # so that a seed rounds alike, and gives the same run, on every processor
]


def with_includes(header: Path) -> list[Path]:
    """The header, after the project headers that it includes."""
    names = re.findall(r'^#include "(.+)"', header.read_text(), re.MULTILINE)
    return [*(path for name in names for path in with_includes(NATIVE / name)), header]


interfaces = [path for path in sorted(NATIVE.glob("*/*.h")) if path.stem == path.parent.name]
headers = list(dict.fromkeys(path for header in interfaces for path in with_includes(header)))

builder = FFI()
builder.cdef("static const char *const RG_VERSION;")
for header in headers:
    builder.cdef(re.sub(r"^#.*", "", header.read_text(), flags=re.MULTILINE))
builder.set_source(
    "gateway._native",
    "".join(f'#include "{header.relative_to(NATIVE)}"\n' for header in headers)
    + f'#define RG_VERSION "{VERSION}"\n',
    sources=sorted(map(str, NATIVE.glob("*/*.c"))),
    depends=sorted(map(str, NATIVE.glob("*/*.h"))),
    include_dirs=[str(NATIVE)],
    libraries=["crypto", "m", "pthread"],
    extra_objects=IPSEC_MB,
    extra_link_args=[*CODE_GENERATION, "-Wl,--exclude-libs,ALL"],
    define_macros=[("_GNU_SOURCE", "1"), *[("RG_WITH_IPSEC_MB", "1")] * len(IPSEC_MB)],
    undef_macros=["NDEBUG"],
    extra_compile_args=[
        "-std=gnu11",
        "-Wall",
        "-Wextra",
        "-Wshadow",
        "-fvisibility=hidden",
        *CODE_GENERATION,
    ],
)
