"""How results show themselves, in a terminal and in a notebook. A label from the user's file is only ever text."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import pandas as pd

_WIDTH = 110
_MOST_ROWS = 20


def plural(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


def joined_text(parts: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def short(label: object, most: int = 28) -> str:
    text = "".join(character if character.isprintable() else " " for character in str(label))
    return text if len(text) <= most else text[: most - 1] + "…"


def number_text(value: float) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def aligned_text(lines: Mapping[str, str]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"  {name:<{width}}  {text}" for name, text in lines.items())


def frame_text(frame: pd.DataFrame, most: int = 28) -> str:
    """A column of words is set to the left, and any other to the right."""
    columns = []
    for name, values in frame.items():
        cells = [str(name), *(_cell_text(value, most) for value in values)]
        width = max(map(len, cells))
        has_words = any(cell[:1].isalpha() for cell in cells[1:])
        columns.append([cell.ljust(width) if has_words else cell.rjust(width) for cell in cells])
    return "\n".join(f"  {'  '.join(row)}".rstrip() for row in zip(*columns, strict=True))


def wrapped(text: str, first: str = "", later: str = "") -> str:
    """Options and numbers are never broken."""
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_long_words=False, break_on_hyphens=False
    )


def _cell_text(value: object, most: int) -> str:
    return number_text(value) if isinstance(value, float) else short(value, most)


class Display(NamedTuple):
    title: str
    facts: Mapping[str, str] = {}
    table: pd.DataFrame | None = None  # only its first rows are shown
    notes: Sequence[str] = ()

    def _notes(self) -> list[str]:
        hidden = 0 if self.table is None else len(self.table) - _MOST_ROWS
        return [f"The table has {plural(hidden, 'more row')}."] * (hidden > 0) + list(self.notes)

    def text(self) -> str:
        lines = [self.title]
        width = max(map(len, self.facts), default=0)
        lines += [wrapped(text, f"  {name:<{width}}  ", " " * (width + 4)) for name, text in self.facts.items()]
        if self.table is not None and len(self.table):
            lines.append(frame_text(self.table.head(_MOST_ROWS), 70))
        return "\n".join(lines + [wrapped(note) for note in self._notes()])

    def html(self) -> str:
        def row(name: str, cells: Sequence[str]) -> str:
            return (
                "<tr>" + "".join(f'<{name} style="text-align:left">{escape(cell)}</{name}>' for cell in cells) + "</tr>"
            )

        tables = [[row("td", each) for each in self.facts.items()]] if self.facts else []
        if self.table is not None and len(self.table):
            values = self.table.head(_MOST_ROWS).itertuples(index=False)
            body = [row("td", [_cell_text(cell, 70) for cell in each]) for each in values]
            tables.append([row("th", list(map(str, self.table.columns))), *body])
        parts = [f"<p><b>{escape(self.title)}</b></p>", *(f"<table>{''.join(rows)}</table>" for rows in tables)]
        return "".join(parts + [f"<p>{escape(note)}</p>" for note in self._notes()])


class Displayed:
    """A result that prints, and shows in a notebook, as its `_display` says."""

    def _display(self) -> Display:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        """IPython would otherwise print a result that is a dictionary as one."""
        printer.text(repr(self))
