"""What the terminal's views of a running gateway share."""

from rich.console import Console
from rich.table import Column, Table


def table_of(names: str, *figures: str, last: str = "") -> Table:
    """A column of names, columns of figures, and perhaps one of text."""
    numbers = (Column(text, justify="right", no_wrap=True) for text in figures)
    text = [Column(last, overflow="fold")] if last else []
    return Table(
        Column(names, overflow="fold"), *numbers, *text, box=None, pad_edge=False, header_style="dim"
    )


def figure(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def levels_for(console: Console) -> str:
    """The characters of a trace, from low to high."""
    return "▁▂▃▄▅▆▇█" if console.encoding.startswith("utf") else "_.:-=+*#"
