"""Fonts for labels that Matplotlib's own font cannot draw, such as Chinese ones."""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterable

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font


def families_for(texts: Iterable[str]) -> list[str]:
    """The usual font families, followed by installed ones that have the characters those lack."""
    families = list(matplotlib.rcParams["font.family"])
    lacking = {character for text in texts if not text.isascii() for character in text}
    for family in families if lacking else ():
        lacking -= _drawn_by(font_manager.findfont(font_manager.FontProperties(family=[family])), lacking)
    for family, path in _installed().items() if lacking else ():
        if drawn := _drawn_by(path, lacking):
            families.append(family)
            lacking -= drawn
        if not lacking:
            break
    if lacking:
        warnings.warn(
            "No installed font has some characters of the labels, so plots show boxes for them. Install one that "
            "does, such as Noto Sans CJK for Chinese, Japanese and Korean",
            stacklevel=4,
        )
    return families


def _drawn_by(path: str, characters: set[str]) -> set[str]:
    font = FT2Font(path)
    return {character for character in characters if font.get_char_index(ord(character))}


@functools.cache
def _installed() -> dict[str, str]:
    """A file of each family, sans-serif ones first. Matplotlib's own list may be older than the newest fonts."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(path)
    entries = sorted(manager.ttflist, key=lambda entry: ("Sans" not in entry.name, entry.name))
    usable = [entry for entry in entries if "Last Resort" not in entry.name and os.path.exists(entry.fname)]
    return {entry.name: entry.fname for entry in usable}
