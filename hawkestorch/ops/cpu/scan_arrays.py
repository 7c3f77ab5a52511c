"""The bundles of arrays that the scan's kernels share. Each kernel gives the shapes that it needs."""

from typing import NamedTuple

import numpy as np


class ScanRows(NamedTuple):
    """A timeline's arrays. Weights and counts are empty if they are all 1."""

    times: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray


class ScanSums(NamedTuple):
    """The arrays of a `scan.State`."""

    total: np.ndarray
    lagged: np.ndarray
    pending: np.ndarray


class ScanGradients(NamedTuple):
    """A kernel adds to these."""

    base: np.ndarray
    amplitude: np.ndarray
    decay: np.ndarray
