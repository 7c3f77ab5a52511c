"""Passes of Newton's method with the decays held, and how threads share them."""

from functools import partial
from itertools import pairwise

import numpy as np

from ...ops.cpu.newton import gram, working_sets
from ...ops.cpu.simd import FLUSH_EXPONENT, aligned
from ...support.team import ALONE, dealt
from ...support.threads import num_threads, side_by_side
from .problem import ScanPoint, ScanProblem

Span = tuple[int, int, int]  # as for `gram.sweep`
_THREAD_WORK = 1 << 22
_FEW_ROWS = 3000  # for which aligning memory costs more than it saves


def first_state(problem: ScanProblem, start: ScanPoint) -> working_sets.Targets:
    """It takes over the start's arrays. No link may start by explaining more than all its target's events."""
    costs = problem.costs(start.log_decays)[:, 0]
    links = start.entries[:, problem.num_cells :]
    np.minimum(links, problem.events[:, None] / np.where(costs > 0, costs, np.inf), out=links)
    if not problem.design.holds_baseline:  # nor may a cell, and it must explain some
        cells = start.entries[:, : problem.num_cells]
        spent = problem.terms.cell_costs
        is_seen = spent > 0
        explained = np.clip(cells * spent, working_sets.LEAST_EVENTS, problem.events[:, None] + 1)
        np.divide(explained, spent, out=cells, where=is_seen)
    size, width = start.entries.shape
    count = len(start.log_decays)
    ratios = problem.first_ratios(count) if start.ratios is None else start.ratios
    response = np.zeros((count, size, width))
    scores = np.full((3, size), np.inf)
    profile = np.zeros((size, count + 1, count))
    return working_sets.Targets(start.entries.copy(), start.entries, ratios, response, scores, profile)


def improve(
    problem: ScanProblem,
    log_decays: np.ndarray,
    state: working_sets.Targets,
    tolerances: np.ndarray,
    sweeps: int,
    is_alone: bool,
) -> None:
    """Step each target until it is within its tolerance, at most `sweeps` times. If `is_alone`, all workers help.

    Threads share out the rows if the targets have many events each, and otherwise the targets.
    """
    rates = np.exp(log_decays)
    kernel = np.concatenate([rates[None], problem.design.exponentials.heights(rates)])
    size, width = state.trial.shape
    rows = len(problem.timeline)
    threads = min(num_threads(), rows * (width + 256) // _THREAD_WORK) if is_alone else 1
    groups = [np.arange(size)]
    spans = [(0, 0, rows)]
    team = problem.design.team if is_alone else ALONE
    if team.size == 1 and threads > 1 and rows > size * width * (width + 64) // 8:
        edges = np.linspace(0, rows, threads + 1).astype(np.int64).tolist()
        spans = [(_first_that_counts(problem, low, rates.min()), low, high) for low, high in pairwise(edges)]
    elif team.size > 1 or threads > 1:
        due = np.flatnonzero(~(state.scores[2] <= tolerances))
        groups = dealt(due, problem.events, team.num_workers if team.size > 1 else threads)
    costs = problem.costs(log_decays)
    mine = groups[team.rank :: team.size]
    side_by_side(partial(_improve_group, problem, kernel, costs, state, tolerances, sweeps, spans), mine)
    if team.size > 1:
        response = state.response.swapaxes(0, 1)
        team.merge(mine, [state.kept, state.trial, state.ratios, response, state.scores.T, state.profile])


def _first_that_counts(problem: ScanProblem, row: int, slowest: float) -> int:
    """Earlier rows have no effect on `row` or on any after it."""
    timeline = problem.timeline
    low = int(timeline.offsets[np.searchsorted(timeline.offsets, row, "right") - 1])
    return low + int(np.searchsorted(timeline.times[low:row], timeline.times[row] - FLUSH_EXPONENT / slowest))


def _improve_group(
    problem: ScanProblem,
    kernel: np.ndarray,
    costs: np.ndarray,
    state: working_sets.Targets,
    tolerances: np.ndarray,
    sweeps: int,
    spans: list[Span],
    targets: np.ndarray,
) -> None:
    def swept(span: Span) -> np.ndarray:
        memory = aligned(size) if len(problem.timeline) > _FEW_ROWS else np.zeros(size)
        sizes = problem.num_cells, problem.num_sources
        gram.sweep(problem.rows, span, kernel, sizes, state.trial, places, members, memory, problem.listed)
        return memory

    for _ in range(sweeps):
        waiting = targets
        is_settled = True
        while len(waiting):
            covered, size, places, members = working_sets.plan(problem.terms, state, waiting, tolerances)
            waiting = waiting[covered:]
            if size:
                is_settled = False
                memory, *others = side_by_side(swept, spans)
                for other in others:
                    memory += other
                working_sets.step(problem.terms, kernel, costs, state, places, members, memory)
        if is_settled:
            return
