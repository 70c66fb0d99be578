"""The manual's links lead somewhere, and its Python runs."""

import re

import pytest

from tests.ops.tools import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_resolves(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@pytest.mark.parametrize(
    "example",
    [code for page in PAGES for code in re.findall(r"(?s)```python\n(.*?)```", page.read_text())],
    ids=lambda code: re.search(r"from gateway\S* import (.*)", code)[1],
)
def test_every_example_runs(example):
    exec(example, {})
