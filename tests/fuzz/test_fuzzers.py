"""A short seeded run of each fuzzer. `make fuzz` runs them for long."""

import re
import subprocess

import pytest

from tests.fuzz.targets import TARGETS, command, missing_tool
from tests.proxy import storms

RUNS = {
    "datapath": 1500,
    "parsers": 100_000,
    "hub": 10_000,
    "streams": 150,
    "control_plane": 150,
}  # a few seconds each


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@pytest.mark.parametrize("target", TARGETS)
def test_fuzzing_finds_nothing(target, folder):
    if missing := missing_tool(target):
        pytest.skip(f"needs {missing}")
    options = ["-seed=1", f"-runs={RUNS[target]}"]
    done = subprocess.run(
        [*command(target, folder), *options], capture_output=True, text=True, errors="replace"
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-8000:]
    assert int(re.search(r"new_units_added: +(\d+)", done.stderr)[1]) > 10, "coverage does not guide it"


def test_streams_keep_their_promises_through_storms(folder):
    if missing := missing_tool("streams"):
        pytest.skip(f"needs {missing}")
    assert storms.run([*range(20), 73, 104], folder) is None  # the last two have found faults


def test_a_far_end_that_does_not_listen_cannot_pile_up_answers(folder):
    if missing := missing_tool("streams"):
        pytest.skip(f"needs {missing}")
    (script := folder / "flood").write_bytes(b"\xff")
    done = subprocess.run([command("streams", folder)[0], script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]
