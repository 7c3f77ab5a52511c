"""How far the data reaches, in time and in its marks. The limits of a fit follow from this."""

import math
from typing import NamedTuple

import numpy as np

from .timeline import Timeline

_BELOW_GAP = 20  # how many times shorter than the shortest gap a delay may be
_ROUNDING = 1e-12  # of the longest lag. A gap below it is only an error of rounding.
_MOST_MARKS = 1 << 16  # from which the quartiles are taken


class Delays(NamedTuple):
    """The range of mean delays that the data can show."""

    shortest: float
    longest: float

    @staticmethod
    def of(timeline: Timeline, shift: float = 0.0) -> "Delays":
        """One sequence shows no delay longer than itself, with its history. S alike show one that is √S as long.

        The windows are first moved by `shift`, since the scan takes those of counts one bin early.
        """
        openings = timeline.starts + shift
        has_rows = np.diff(timeline.offsets) > 0
        openings[has_rows] = np.minimum(openings[has_rows], timeline.times[timeline.offsets[:-1][has_rows]])
        lags = timeline.ends + shift - openings
        longest = float(lags.max(initial=0)) or 1.0
        gap = max(float(timeline.gaps().min(initial=longest / 100)), _ROUNDING * longest)
        return Delays(gap / _BELOW_GAP, longest * math.sqrt(max(float(lags.sum()) / longest, 1)))


class MarkRange(NamedTuple):
    """Of all rows, history included."""

    least: float
    mean: float
    largest: float
    middle_half: float  # the distance between the quartiles

    @staticmethod
    def of(marks: np.ndarray | None) -> "MarkRange":
        if marks is None or not marks.size:
            return MarkRange(0.0, 0.0, 0.0, 0.0)
        lower, upper = np.quantile(marks[:: 1 + len(marks) // _MOST_MARKS], [0.25, 0.75])
        return MarkRange(float(marks.min()), float(marks.mean()), float(marks.max()), float(upper - lower))
