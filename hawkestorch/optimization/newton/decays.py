"""The search over decays. The likelihood has many local optima in them, and a fit finds only the nearest.

Decays are added one at a time. Each point of a grid over the data's time scales joins the decays so far, and the
entries alone are fitted, which is a convex problem. Whole fits then start from the highest peaks along the grid, and
from each earlier decay split in two. The best of them is the next stage's base.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...data.timeline import Timeline
from ...design.design import Design
from ..penalties import PerLink, Separable
from .descent import Descent
from .passes import first_state, improve
from .priced import with_best_decays, with_chosen_links
from .problem import ScanPoint, ScanProblem
from .samples import narrowed, sample_of

POINTS_A_DECADE = 1.5
PEAKS = 3
MOST_DECAYS = 8  # past this there is no search: its cost grows as the fourth power, and so many decays cover all scales
SPLIT = math.log(1.5)
SAMPLE_EVENTS = 4_000, 64_000
"""Scored events in a sample of large data. The first serves only for one decay, and only if it shows one clearly."""
_HELD_SWEEPS = 15
_ROUGH = 0.03  # a tolerance
_THREAD_WORK = 1 << 17


class Found(NamedTuple):
    """Where to start fits, the most promising first. There are several only if they were compared on a sample."""

    problem: ScanProblem  # that was searched
    points: list[ScanPoint]


def best_decays(
    design: Design,
    penalty: Separable,
    count: int,
    is_whole: bool = True,
    per_link: PerLink | None = None,
    is_screened: bool = False,
) -> Found:
    """`is_whole` is false for one rank's part of the rows. If `is_screened`, each target tries only a few sources."""
    for events in SAMPLE_EVENTS[count > 1 or is_screened :]:
        problem = sample_of(design, penalty, events, is_whole)
        has_all = problem.timeline is design.timeline
        grid = log_decay_grid(problem.timeline, design.exponentials.is_in_bins).clip(*problem.bounds)
        price = (per_link or PerLink()).price_for(problem.is_allowed.sum(1).mean(), count * len(design.links))
        if is_screened:
            problem = narrowed(problem, grid, price)
        fits, gain = _search(problem, grid, count, None if per_link is None else price)
        least, best = fits[0]
        if has_all:
            return Found(problem, [_as_start(problem, best)])
        links = np.count_nonzero(problem.links_of(best.entries)) / count
        if gain > 20 + 2 * links:  # more than chance gives
            break
    points: list[ScanPoint] = []
    for loss, end in fits:
        point = _as_start(problem, end)
        is_new = all(np.abs(point.log_decays - other.log_decays).max() > 0.5 for other in points)
        is_close = count > 1 or loss <= least + 5 + 0.5 * gain
        if not points or (is_new and is_close):
            points.append(point)
    return Found(problem, points[:PEAKS])


def _search(
    problem: ScanProblem, grid: np.ndarray, count: int, price: float | None
) -> tuple[list[tuple[float, ScanPoint]], float]:
    """The losses and ends of the last stage's fits, the best first, and what the last decay gained."""
    held_fit = partial(_held_fit, problem) if price is None else partial(with_chosen_links, problem, price)
    fit = partial(_whole_fit, problem) if price is None else partial(with_best_decays, problem, price, _ROUGH)
    team = problem.design.team
    is_large = problem.num_events * (problem.stride + 16) > _THREAD_WORK
    base = problem.background_only()
    for stage in range(count):
        held = team.map(held_fit, [problem.with_decays(base, each) for each in grid[:, None]], is_large)
        losses = np.array([loss for loss, _ in held])
        worst = losses[np.isfinite(losses)].max(initial=-1e300)
        starts = [*(held[index][1] for index in _peaks(worst - losses, stage == 0)), *_splits(problem, base)]
        fits = sorted(team.map(fit, starts, is_large), key=lambda each: each[0])
        base = fits[0][1]
    return fits, worst - fits[0][0]


def _whole_fit(problem: ScanProblem, start: ScanPoint) -> tuple[float, ScanPoint]:
    descent = Descent(problem, start, _ROUGH).finish()
    return descent.scores[0], descent.best


def _peaks(gains: np.ndarray, is_first: bool) -> list[int]:
    """The first decay has no others to move aside, so a peak with a fraction of the highest's gain cannot win."""
    around = np.concatenate([[-np.inf], gains, [-np.inf]])
    is_peak = (gains > around[:-2]) & (gains >= around[2:])
    if is_first:
        is_peak &= gains > 0.25 * gains.max() - 2
    return [index for index in np.argsort(-gains, kind="stable").tolist() if is_peak[index]][:PEAKS] or [0]


def log_decay_grid(timeline: Timeline, is_in_bins: bool) -> np.ndarray:
    """From one over the longest window to one over the 0.1st-percentile gap."""
    gaps = timeline.gaps()
    longest = float(np.diff(timeline.windows).max()) or 1.0
    shortest = np.partition(gaps, len(gaps) // 1000)[len(gaps) // 1000] if len(gaps) else longest / 100
    slowest = -math.log(longest)
    fastest = max(-math.log(shortest), slowest) + is_in_bins
    return np.linspace(slowest, fastest, 2 + int(POINTS_A_DECADE * (fastest - slowest) / math.log(10)))


def _held_fit(problem: ScanProblem, start: ScanPoint) -> tuple[float, ScanPoint]:
    """With all decays held: about the least loss, to a tenth of what the newest decay gains, and where it is."""
    state = first_state(problem, start)
    least = 0.5 + 0.05 * len(problem.events)
    slack = least
    for sweep in range(_HELD_SWEEPS):
        improve(problem, start.log_decays, state, slack * problem.shares, 1, is_alone=False)
        loss, _, gain = state.scores.sum(1).tolist()
        if not sweep:
            first_loss = loss
        if not math.isfinite(loss):
            break
        slack = least + 0.1 * (first_loss - loss)
        if gain <= slack:
            break
    return loss - min(gain, slack), ScanPoint(start.log_decays, state.kept, state.ratios)


def _splits(problem: ScanProblem, base: ScanPoint) -> Iterator[ScanPoint]:
    for k, log_decay in enumerate(base.log_decays):
        point = problem.with_decays(base, np.array([log_decay + SPLIT]))
        point.log_decays[k] -= SPLIT
        links = problem.links_of(point.entries)
        links[:, k] /= 2
        links[:, -1] = links[:, k]
        yield point


def _as_start(problem: ScanProblem, point: ScanPoint) -> ScanPoint:
    """With the slowest decay first, and with background enough for the events that the sample did not have."""
    order = np.argsort(point.log_decays)
    entries = point.entries.copy()
    problem.links_of(entries)[:] = problem.links_of(point.entries)[:, order]
    cells = entries[:, : problem.num_cells]
    np.maximum(cells, 0.1 * problem.background_only().entries, out=cells)
    return ScanPoint(point.log_decays[order], entries)
