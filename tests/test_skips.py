import subprocess
import sys

from tests.ops.tools import ROOT

SAMPLE = """
import pytest
def test_tool(): pytest.skip("needs nft")
def test_data(): pytest.skip("set OUTSIDE_DATA")
"""


def test_with_no_skips_only_outside_data_excuses_a_test(tmp_path):
    (tmp_path / "test_sample.py").write_text(SAMPLE)
    line = [sys.executable, "-m", "pytest", "-p", "tests.skips", "--no-skips", tmp_path]
    assert "1 failed, 1 skipped" in subprocess.run(line, cwd=ROOT, capture_output=True, text=True).stdout
