"""A count model's seasonal profile: where it begins, and its estimate."""

from typing import Any

import numpy as np
import torch

from ..data.count_record import CountRecord
from ..data.grid import places
from ..data.periods import Watch, less
from ..support.arguments import as_count
from .baselines.calendar import cycles

_NAMED = {"hour_of_day": ("days", "hours"), "day_of_week": ("weeks", "days")}
_MOST_BINS = 10_000_000


def checked_season(profile: Any) -> str | int | None:
    """The kind of profile to estimate; None if there is none, or its values are given."""
    if isinstance(profile, str):
        if profile not in _NAMED:
            raise ValueError(
                f"profile must be 'hour_of_day', 'day_of_week', a number of bins or a list; got {profile!r}"
            )
        return profile
    return as_count("profile", profile, 1, _MOST_BINS) if isinstance(profile, int | np.integer) else None


def phase(counts: CountRecord, period: int) -> int:
    """The entry that bin 0 reads. Given an origin, a profile that fits a day or is a week long follows the wall clock
    from midnight or from Monday. Any other begins at bin 0.
    """
    if counts.origin is None:
        return 0
    per_day = counts.clock.length_of("days") / (period * counts.bin_width)
    if not (_is_whole(per_day) or abs(7 * per_day - 1) < 1e-9):
        return 0
    weeks, length = cycles(torch.tensor(counts.zero, dtype=torch.float64), "weeks", counts.clock)
    return int(places(float(weeks % 1) * length, 0.0, counts.bin_width)) % period


def summed(profile: np.ndarray, watch: Watch, num_nodes: int) -> np.ndarray:
    """`[M]`: over each node's observed bins."""
    running = np.append(0, np.cumsum(profile))

    def over(edges: np.ndarray) -> np.ndarray:
        turns, remainders = np.divmod(edges.astype(np.int64), len(profile))
        return np.diff(turns * running[-1] + running[remainders])[:, 0]

    missed = np.bincount(watch.missed.nodes, over(watch.missed.edges), num_nodes)
    return less(np.full(num_nodes, over(watch.windows).sum()), missed)


def _visits(counts: CountRecord, period: int) -> np.ndarray:
    """`[period]`: how many observed bins have each remainder. A node's part of a bin is its share of the rate."""
    watch = counts.timeline.watch
    rates = counts.timeline.totals(counts.num_nodes) / watch.durations(counts.num_nodes).clip(1)
    weights = np.append(np.ones(len(watch.windows)), -rates[watch.missed.nodes] / (rates.sum() or 1))
    signed = np.outer(weights, [-1, 1]).ravel()
    turns, remainders = np.divmod(np.append(watch.windows, watch.missed.edges).astype(np.int64), period)
    visits = signed @ turns + np.bincount(remainders, signed, period + 1)[:0:-1].cumsum()[::-1]
    return visits * (visits > 1e-9)


def estimated(season: str | int, counts: CountRecord) -> np.ndarray:
    """The mean count in each hour, day or bin of the period, scaled to a mean of 1.

    Each gets half an event more, so that one with no events yet does not make a later event impossible.
    """
    groups = np.arange(season) if isinstance(season, int) else _named_groups(season, counts)
    by_bin = np.roll(groups, -phase(counts, len(groups)))
    cells = counts.cells
    events = np.bincount(by_bin[cells.times.astype(np.int64) % len(groups)], counts.scored_values, groups[-1] + 1)
    bins = np.bincount(by_bin, _visits(counts, len(groups)))
    means = np.where(bins > 0, (events + 0.5) / bins.clip(1e-9), counts.num_events / bins.sum())[groups]
    return means / means.mean()


def _named_groups(season: str, counts: CountRecord) -> np.ndarray:
    if counts.unit is None:
        raise ValueError(
            f"profile={season!r} needs counts with a unit; give them one, or the period as a number of bins"
        )
    period, step = (counts.clock.length_of(unit) / counts.bin_width for unit in _NAMED[season])
    if not _is_whole(period) or period < 1.5:
        whole = _NAMED[season][0][:-1]
        raise ValueError(f"profile={season!r} needs a {whole} to be two or more whole bins; it is {period:.6g}")
    return np.unique(
        places(np.arange(as_count("a period's bins", round(period), 1, _MOST_BINS)), 0, step), return_inverse=True
    )[1]


def _is_whole(number: float) -> bool:
    return number > 0.5 and abs(number - round(number)) < 1e-9 * number
