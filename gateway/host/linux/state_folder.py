"""Where a gateway keeps what must outlast it."""

import os
from pathlib import Path

SYSTEM_FOLDER = Path("/var/lib/raptor-gw")


def default_state_folder() -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd)
    if os.geteuid() == 0:
        return SYSTEM_FOLDER
    home = Path(os.environ.get("HOME", "/"))
    return Path(os.environ.get("XDG_STATE_HOME") or home / ".local/state", "raptor-gw")
