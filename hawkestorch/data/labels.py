"""Node labels: their order, and matching one list to another. Labels are compared as text."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from ..support.arguments import listed

Label = str | int
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)", re.ASCII)
_INTEGER = re.compile(r"[+-]?\d+", re.ASCII)
_SPACES = str.maketrans({"\u00a0": " ", "\u2007": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""})


def canonical(label: str) -> str:
    """One spelling for labels that look the same: accents composed, and no-break spaces as plain ones."""
    return label if label.isascii() else unicodedata.normalize("NFC", label.translate(_SPACES))


def distinct(labels: Iterable[str]) -> list[str]:
    """Each label once, in order. One that is spelled in several ways gets its canonical spelling."""
    spellings: dict[str, set[str]] = {}
    for label in labels:
        spellings.setdefault(canonical(label), set()).add(label)
    return in_order(each.pop() if len(each) == 1 else key for key, each in spellings.items())


def warn_of_lookalikes(labels: Iterable[Label]) -> None:
    seen: dict[str, Label] = {}
    for label in labels:
        plain = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
        other = seen.setdefault(re.sub(r"^(-?\d+)\.0+$", r"\1", plain), label)
        if other != label:
            warnings.warn(
                f"The labels {other!r} and {label!r} differ only in letter case, width or formatting, and are "
                "separate nodes. If they are one, spell them alike",
                stacklevel=3,
            )
            return


def warn_of_positions(labels: Sequence[Label] | None) -> None:
    """For nodes that were given as integers, which are positions even where the labels are other integers."""
    if labels is None or len(labels) < 2:
        return
    seen = {position: str(labels[position]) for position in [*range(min(len(labels), 100)), len(labels) - 1]}
    others = [position for position, text in seen.items() if text != str(position)]
    if others and all(map(_INTEGER.fullmatch, seen.values())):
        warnings.warn(
            f"Nodes that are integers are positions from 0, so node {others[0]} is the label {seen[others[0]]!r} of "
            f"{listed(seen.values(), 5)}. To mean the labels, pass them as text, such as nodes.astype(str)",
            stacklevel=4,
        )


def in_order(labels: Iterable[str]) -> list[str]:
    """Numbers by value, then the rest as text."""
    return sorted(labels, key=lambda label: (0, Decimal(label), label) if _NUMBER.fullmatch(label) else (1, 0, label))


def checked(labels: Iterable[object]) -> list[Label]:
    if isinstance(labels, str):
        raise ValueError(f"labels must be a list with one label for each node; got {labels!r}")
    labels = labels.tolist() if hasattr(labels, "tolist") else labels
    plain: list[Label] = [int(label) if isinstance(label, int | np.integer) else str(label) for label in labels]
    if repeated := [label for label, count in Counter(map(str, plain)).items() if count > 1]:
        raise ValueError(f"labels must differ; repeated: {listed(repeated)}")
    return plain


def is_number_below(label: Label, limit: int) -> bool:
    """Whether the label is how an unlabelled node, numbered from 0, is written."""
    return bool(re.fullmatch("0|[1-9][0-9]{0,8}", str(label))) and int(label) < limit


def as_cell(label: Label) -> str:
    """The label for a CSV file, with an apostrophe before anything that a spreadsheet would run as a formula."""
    text = str(label)
    return f"'{text}" if text.lstrip(" ").startswith(tuple("=+-@\t\r\n")) and not _NUMBER.fullmatch(text) else text


def positions(labels: Iterable[Label], among: Sequence[Label], owner: str) -> np.ndarray:
    index = {str(label): position for position, label in enumerate(among)}
    index = {as_cell(label): position for label, position in index.items()} | index  # our own CSV files read back
    index = {canonical(label): position for label, position in index.items()} | index
    names = [name if name in index else canonical(name) for name in map(str, labels)]
    if unknown := [name for name in names if name not in index]:
        raise ValueError(f"unknown node label {listed(unknown)}: {owner} {listed(among)}")
    return np.array([index[name] for name in names], dtype=np.int32)
