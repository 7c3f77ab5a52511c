"""The check of simulated against observed waiting times, for counts."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..data.count_record import CountRecord
from ..engines.bins import BinEngine
from ..support.arguments import as_count, as_floats

_MOST_WAITS = 5000  # the last so many are checked


def waiting_times(
    engine: BinEngine, counts: CountRecord, edges: ArrayLike | None, paths: int, random: np.random.Generator
) -> pd.DataFrame:
    """Each wait is simulated from the true past, so no mark has to be."""
    counts.cells.require_all_observed("waiting_times", "use a window with none")
    occupied = np.unique(counts.cells.times).astype(np.int64)[-_MOST_WAITS - 1 :]
    observed = np.diff(occupied)
    if len(observed) == 0:
        raise ValueError("waiting times need at least two occupied bins")
    if edges is None:
        step = int(np.ceil(np.quantile(observed, 0.95) / 12))
        edges = np.arange(step, np.quantile(observed, 0.95) + step, step)
    tops = as_floats("edges", edges)
    if tops.ndim != 1 or (np.diff(tops, prepend=0) <= 0).any():
        raise ValueError("edges must be positive and increasing")
    simulated = np.zeros((as_count("paths", paths), len(tops) + 1))
    state = engine.state(counts, occupied[0])
    for after in occupied[:-1] + 1:
        state = state.advanced(counts, after)
        simulated[np.arange(paths), np.searchsorted(tops, state.waits(paths, random))] += 1
    shares = np.bincount(np.searchsorted(tops, observed), minlength=len(tops) + 1) / len(observed)
    low, high = np.quantile(simulated / len(observed), [0.025, 0.975], 0)
    ranges = {"shortest": np.append(0, np.floor(tops)) + 1, "longest": np.append(np.floor(tops), np.inf)}
    return pd.DataFrame(
        ranges | {"observed": shares, "simulated": simulated.mean(0) / len(observed), "low": low, "high": high}
    )
