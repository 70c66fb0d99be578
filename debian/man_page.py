"""Prints docs/reference.md as the Markdown of a man page. Its tables become lists, to fit a terminal."""

import re
from pathlib import Path

HEAD = """\
title: RAPTOR-GW
section: 1

# NAME

raptor-gw - one cable that does not drop, over links that do

# SYNOPSIS

**raptor-gw** *COMMAND* [*OPTIONS*]

# DESCRIPTION

raptor-gw joins a fading laser link and radio links into one encrypted tunnel. To start, run
`raptor-gw setup tx --fso eth1 --rf eth2` at one end, and the line that it prints at the other.
The manual is in /usr/share/doc/raptor-gw.

"""


def as_list(table: re.Match[str]) -> str:
    rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in table[0].splitlines()]
    (_, *headings, _), _, *entries = [[cell.strip().replace(r"\|", "|") for cell in row] for row in rows]
    items = []
    for term, *cells, meaning in entries:
        details = (f" {heading}: {cell}." for heading, cell in zip(headings, cells, strict=True) if cell)
        items.append(f"{term}\n: {meaning}{''.join(details)}\n")
    return "\n".join(items)


text = Path("docs/reference.md").read_text()
text = re.sub(r"(?m)(^\|.*\n)+", as_list, text[text.index("## ") :])
text = re.sub(r"\[(.*?)\]\([\w.#-]+\)", r"\1", text)
text = re.sub(r"(?m)^## (.*)", lambda heading: f"# {heading[1].upper()}", text)
print(HEAD + text.replace("\n### ", "\n## "))
