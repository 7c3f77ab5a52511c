"""Samples of large data, on which to search for decays and to find a cheap start."""

from dataclasses import replace

import numpy as np

from ...data.periods import Periods
from ...data.timeline import Timeline
from ...design.design import Design
from ...design.screen import Screen
from ..link_selection import promising, strongest
from ..penalties import Separable
from .problem import ScanProblem

_STRETCHES = 8
_WORTH_IT = 3  # a sample is taken only of data that is this many times as large
_FEWEST_TARGETS = 8
_MOST_ENTRIES = 1 << 19  # for each decay
_MOST_ROWS = 1 << 22
_FOR_EACH_DECAY = 2  # sources, so that those which only share a drift cannot crowd out the fast links
_LISTED_SHARE = 0.8  # of the price, which a source's best rough gain on the grid passes


def sample_of(design: Design, penalty: Separable, size: int, is_whole: bool) -> ScanProblem:
    """About `size` scored events, unless there are not many more in all.

    A target with too few events for its links would overfit, and favour other decays than it does with all of them. So
    the sample is cut in time only as far as targets have events to spare, and then takes only some of the targets.
    """
    timeline = design.timeline
    num_nodes = design.process.num_nodes
    rows = min(max(size, 10 * num_nodes**2), _MOST_ROWS)
    rows = rows if len(timeline) > _WORTH_IT * rows else len(timeline)
    if rows < len(timeline) or not is_whole or timeline.stored:
        timeline = stretches(timeline, rows)
    count = num_nodes if len(design.timeline) <= _WORTH_IT * size else num_nodes * size // rows
    count = max(min(count, _MOST_ENTRIES // num_nodes), _FEWEST_TARGETS)
    chosen = None
    if count < num_nodes:  # busy and quiet ones alike
        counts = timeline.totals(num_nodes * len(design.links))[:num_nodes]
        ranks = (np.arange(count) + 0.5) * max(int(np.count_nonzero(counts)), count) / count
        chosen = np.argsort(-counts, kind="stable")[ranks.astype(np.int64)]
    return ScanProblem(design, timeline, penalty.times(rows / len(design.timeline)), chosen)


def narrowed(problem: ScanProblem, grid: np.ndarray, price: float) -> ScanProblem:
    """With only the sources that promise most at some of the `grid`'s log decays, and without the others' rows."""
    targets = np.arange(len(problem.events))
    num_nodes = problem.design.process.num_nodes
    is_allowed = problem.is_allowed
    rates = problem.background(problem.background_only().entries).rates
    screen = Screen(problem.columns(grid[:1]), len(targets), num_nodes)
    inverse_rates = screen.inverse_rates(rates, np.zeros(0), np.float32)

    def gains_at(log_decays: np.ndarray) -> np.ndarray:
        gains = Screen(problem.columns(log_decays), len(targets), num_nodes).gains(targets, inverse_rates)
        return (gains * is_allowed).astype(np.float32)

    gains = np.array(problem.design.team.map(gains_at, grid[:, None]))
    kept = np.eye(len(targets), num_nodes, dtype=bool)
    for target in targets:
        kept[target, promising(gains[:, target].max(0), price, 0, screen.num_rows[target], _LISTED_SHARE)] = True
        for own in gains[:, target]:
            kept[target, strongest(own, _FOR_EACH_DECAY, price)] = True
    is_needed = np.tile(kept.any(0), len(problem.design.links))
    return problem.with_rows(is_needed[problem.timeline.nodes]).with_lists(kept)


def stretches(timeline: Timeline, size: int) -> Timeline:
    """Evenly spread runs of `size` rows in all, as sequences of their own. Half as many before each are its history."""
    count = 1 if size == len(timeline) else _STRETCHES
    length = size // count
    parts = []
    for low in np.linspace(0, len(timeline) - length, count).astype(np.int64).tolist():
        opening = int(timeline.offsets[np.searchsorted(timeline.offsets, low, "right") - 1])
        part = timeline.slice(max(low - length // 2, opening), low + length)
        start = timeline.times[low - 1 : low + 1].mean() if low > opening else -np.inf
        starts = np.append(max(part.starts[0], start), part.starts[1:])
        ends = np.append(part.ends[:-1], max(part.times[-1], starts[-1]))
        parts.append(replace(part, starts=starts, ends=ends))
    names = [name for name in ("weights", "counts") if getattr(timeline, name) is not None]
    arrays = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("times", "nodes", "starts", "ends", *names)
    }
    timeline.release()
    offsets = np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)]))
    unobserved = Periods.stacked([part.hidden for part in parts], [len(part.starts) for part in parts])
    return Timeline(offsets=offsets, unobserved=unobserved, **arrays)  # type: ignore[arg-type]
