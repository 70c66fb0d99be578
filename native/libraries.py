"""Finds the optional library that the extension is linked with."""

import os
import shlex
import subprocess
import sysconfig


def find_ipsec_mb() -> list[str]:
    """The fastest AES-GCM, if it is installed. The archive comes first, so that a wheel runs without it."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    for name in "libIPSec_MB.a", "libIPSec_MB.so":
        path = subprocess.check_output([*compiler, f"-print-file-name={name}"], text=True).strip()
        if path != name:
            return [path]
    return []
