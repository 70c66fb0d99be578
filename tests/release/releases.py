"""The last release, built from git history, and this tree: each as a command that a user could run."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAST_COMMIT = "3b67daf"  # 1.1.0


@dataclass(frozen=True)
class Release:
    """Both use this environment's libraries. PYTHONPATH decides which `gateway` is imported."""

    tree: Path

    @property
    def environment(self):
        return os.environ | {"PYTHONPATH": str(self.tree), "PYTHONSAFEPATH": "1", "COLUMNS": "400"}

    def python(self, *arguments, **options):
        line = [sys.executable, *map(str, arguments)]
        return subprocess.run(line, env=self.environment, capture_output=True, text=True, **options)

    def run(self, *arguments):
        return self.python("-m", "gateway", *arguments)

    def json(self, *arguments):
        done = self.run(*arguments, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def start(self, host, line, environment=None, **options):
        """Starts `raptor-gw LINE` on a host of tests/network.py, with the site's key."""
        site = host.site
        control = site.folder / f"{host.side}{len(site.processes)}.sock"
        settings = {"RAPTOR_GW_KEY_FILE": str(site.key), "RAPTOR_GW_CONTROL": str(control)}
        variables = self.environment | settings | (environment or {})
        return host.start(f"{sys.executable} -m gateway {line}", control, env=variables, **options)


CURRENT = Release(ROOT)


def last_release():
    """Built once, in build/, however many processes ask. Skips the test where there is no history."""
    tree = ROOT / "build" / f"release-{LAST_COMMIT}-{sysconfig.get_config_var('SOABI')}"
    tree.mkdir(parents=True, exist_ok=True)
    with (tree / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (tree / "built").exists():
            _build(tree)
            (tree / "built").touch()
    return Release(tree)


def _build(tree):
    git = ["git", "-c", f"safe.directory={ROOT}", "-C", ROOT]
    archive = shutil.which("git") and subprocess.run([*git, "archive", LAST_COMMIT], capture_output=True)
    if not archive or archive.returncode:
        pytest.skip(
            f"the last release is built from commit {LAST_COMMIT}, which needs git and the full history "
            "(an sdist has none; in a shallow clone, run `git fetch --unshallow`)"
        )
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
    release = Release(tree)
    for step in "setup.py --quiet build_ext --inplace", "-m compileall -q gateway":
        done = release.python(*step.split(), cwd=tree)
        assert done.returncode == 0, done.stderr
    assert release.python("-c", "import gateway._native as n; print(n.__file__)").stdout.startswith(str(tree))
