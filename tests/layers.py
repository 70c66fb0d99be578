"""Checks that includes in native/ point downward only, as import-linter does for gateway/."""

import graphlib
import re
import sys
from pathlib import Path

NATIVE = Path(__file__).parents[1] / "native"

# A folder may include these, and all that they may.
_RESTS_ON = {
    "base": [],
    "gf": ["base"],
    "codes": ["gf"],
    "wire": ["codes"],
    "crypto": ["wire"],
    "path": ["wire"],
    "queue": ["wire"],
    "send": ["path", "queue"],
    "receive": ["wire"],
    "datapath": ["crypto", "send", "receive"],
}
# These drive a datapath, and see only its header.
_DRIVERS = {"proxy": [], "pump": ["proxy"], "emulator": [], "sim": ["emulator"]}
_SEEN_BY_DRIVERS = ("datapath/datapath.h", "wire/record.h")
DATAPATH_LAYERS = tuple(_RESTS_ON)


def _visible_from(folder):
    return {folder}.union(*map(_visible_from, _RESTS_ON[folder]))


def _may_include(folder, header):
    owner = header.partition("/")[0]
    if folder in _DRIVERS:
        return owner in (folder, "base", *_DRIVERS[folder]) or header in _SEEN_BY_DRIVERS
    return folder in _RESTS_ON and owner in _visible_from(folder)


def _module(name):
    """A source and its header count as one, but a folder's public header stands below all of the folder."""
    folder, stem = name[:-2].split("/")
    return name if stem == folder else name[:-2]


def faults(root=NATIVE):
    """A line for each include that points the wrong way, and for a circle of modules."""
    modules = graphlib.TopologicalSorter()
    for path in sorted(root.glob("*/*.[ch]")):
        name = f"{path.parent.name}/{path.name}"
        for header in re.findall(r'^#include "(.+)"', path.read_text(), re.MULTILINE):
            if not _may_include(path.parent.name, header):
                yield f"{name} may not include {header}"
            modules.add(_module(name), *{_module(header)} - {_module(name)})
    try:
        modules.prepare()
    except graphlib.CycleError as error:
        yield f"a circle of includes: {' <- '.join(error.args[1])}"


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or 0)
