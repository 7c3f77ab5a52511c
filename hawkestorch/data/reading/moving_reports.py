"""Rows that are one report for each bin, whose hour or day moves. Plain bins may put two of them together."""

import warnings

import numpy as np

from ..sequences import EventRecord

_LEAST_GAP = 0.75  # in bins: rows that are typically closer are finer counts, which are meant to be added
_LEAST_QUIET = 0.5  # the share of the bin in which no report ever comes, if they are all due at one time


class Reports:
    """Each node's distinct times, in order. The methods take a number, such as its bin, for each of these times."""

    def __init__(self, events: EventRecord) -> None:
        order = np.argsort(events.timeline.nodes, kind="stable")
        times = events.timeline.times[order]
        nodes = events.timeline.nodes[order]
        is_new = (np.diff(times, prepend=-np.inf) != 0) | (np.diff(nodes, prepend=-1) != 0)
        self.times = times[is_new]
        self.is_same_node = np.diff(nodes[is_new]) == 0

    def steps(self, values: np.ndarray) -> np.ndarray:
        """From each report to the next of its node."""
        return np.diff(values)[self.is_same_node]

    def are_apart(self, bins: np.ndarray) -> bool:
        return bool(self.steps(bins).all())

    def collide(self, bins: np.ndarray, width: float) -> bool:
        """Whether they are about a bin apart or more, and yet two share one."""
        return not self.are_apart(bins) and bool(np.median(self.steps(self.times)) >= _LEAST_GAP * width)

    def leave_a_hole(self, bins: np.ndarray) -> bool:
        """Whether a node has two reports in one bin, and none in the bin before or after."""
        steps = np.where(self.is_same_node, np.diff(bins), 1)
        is_shared = steps == 0
        is_skip = steps > 1
        return bool((is_shared[1:] & is_skip[:-1]).any() or (is_shared[:-1] & is_skip[1:]).any())

    def are_regular(self, bins: np.ndarray) -> bool:
        """Whether each has its own bin, and most are in the bin after the last one's."""
        steps = self.steps(bins)
        return len(steps) > 1 and self.are_apart(bins) and bool(np.median(steps) == 1)


def lead_of(offsets: np.ndarray) -> float | None:
    """How early a report may come, in bins as `offsets` are. None unless all come at about one place in their bins.

    Those places lie on a circle, which is cut in the middle of its widest empty arc.
    """
    phases = np.unique(offsets.round(6) % 1)
    arcs = np.diff(phases, append=phases[0] + 1)
    widest = arcs.argmax()
    if arcs[widest] < _LEAST_QUIET:
        return None
    return float(-(phases[widest] + arcs[widest] / 2) % 1)


def warn_of_collisions(name: str) -> None:
    warnings.warn(
        f"In {name}, two rows of one node were added into one bin, and a bin beside it has none. If each row is a "
        "report for its own bin, correct the date of the early or late one, or set start= (--start) to a time at which "
        "no report comes",
        stacklevel=5,
    )
