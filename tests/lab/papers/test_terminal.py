"""Terminal files in the papers' physical figures."""

import pytest

from gateway.errors import InputError
from gateway.lab.papers.hardware import load_terminal
from gateway.lab.papers.terminal import Terminal
from tests.ops.tools import ROOT


@pytest.fixture
def path(tmp_path):
    return tmp_path / "terminal.toml"


def test_every_setting_of_a_terminal_can_be_written(path):
    tables = Terminal().changed("fso", cn2=1e-15).changed("uav", aim_ahead=True).model_dump()
    lines = [
        line
        for table, settings in tables.items()
        for line in (f"[{table}]", *(f"{name} = {value!r}".lower() for name, value in settings.items()))
    ]
    path.write_text("\n".join(lines))
    assert load_terminal(path).model_dump() == tables


def test_a_terminal_pasted_from_a_page(path):
    path.write_text('```toml\n[fso]\nthreshold\u00a0= “Adaptive”\n[rf]\nqam = "256"\n```\n', "utf-16")
    assert load_terminal(path) == Terminal().changed("fso", threshold="adaptive").changed("rf", qam=256)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[fso]\npower = 3", "fso.power is not a setting. Use one of .*power_mw"),
        ("[fso]\npower_mw = -3", "fso.power_mw is -3"),
        ("[fso]\npower_mw = nan", "fso.power_mw is nan"),
        ("[fso]\npower_mw = true", "fso.power_mw: true and false"),
        ("[fso]\npower_mw = 1,5", "not valid TOML"),
        ("[rf]\nrate_mbit = 500", "at most 120"),
        ("fso = 3", r"under \[fso\]"),
    ],
)
def test_a_bad_terminal_names_the_setting(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        load_terminal(path)


def test_the_manual_lists_every_setting_with_its_default(path):
    example = (ROOT / "docs/dev/lab.md").read_text().split("```toml")[1].split("```")[0]
    path.write_text(example)
    for table, settings in Terminal().model_dump().items():
        assert all(f"{name} = " in example for name in settings), table
    assert load_terminal(path) == Terminal().changed("uav", orbit_radius_m=1414.2)
