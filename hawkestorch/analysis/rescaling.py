"""Residuals by time rescaling: under the true model, each node's integrated rate between its events is Exp(1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
import torch

from ..data.counts import Counts
from ..data.events import Events
from ..data.labels import Label
from ..data.memory import require_memory
from ..data.shard import Data
from ..models.binned import CountModel
from ..models.continuous import ContinuousModel
from ..models.model import Model, require_model
from ..models.simulation import generator
from ..ops.scan import Kernel
from .waiting import waiting_times

_EDGES = 1 << 20  # sequences times nodes, handled at once


@dataclass(frozen=True)
class Residuals:
    gaps: np.ndarray  # [N] each event's rescaled wait since its node's last, or since the window's start
    nodes: np.ndarray  # [N]
    labels: list[Label]
    expected: np.ndarray  # [M] the integrated rate: the count that the model expects, given the events
    ks_statistic: np.ndarray  # [M] against Exp(1); NaN for a node with no events
    ks_pvalue: np.ndarray  # [M] too large, so conservative, if the model was fitted to these events


@dataclass(frozen=True)
class CountResiduals(Residuals):
    dispersion: np.ndarray  # [M] the mean of (count − rate)² / rate over the bins: 1 if counts are Poisson
    dispersion_pvalue: np.ndarray  # [M] two-sided, by a normal approximation that needs a few dozen events
    _subject: tuple[CountModel, Counts]

    def waiting_times(self, edges: Any = None, *, paths: int = 100, seed: Any = None) -> pd.DataFrame:
        """Observed waits between occupied bins, on any node, beside waits simulated from the same pasts.

        A row for each range of waits in bins, from `shortest` to `longest`: its `observed` and mean `simulated` share,
        and the central 95% of `paths` simulations, from `low` to `high`. `edges` are the ranges' longest waits.
        """
        return waiting_times(*self._subject, edges, paths, generator(seed))


def residuals(model: Model, data: Data, *, seed: Any = 0) -> Any:
    """Sequences are laid end to end, so a wait that one window cuts short carries on into the next.

    Dropping those unfinished waits would make a true model fail on many short sequences. Counted events are placed at
    random in their bins, by `seed`, which makes the same test exact; fractional counts are rounded at random first.
    In space, the test is of the times alone.
    """
    require_model(model)
    model._warn_of_placeholders()
    restated = model._restated(data)
    if isinstance(model, CountModel):
        return _of_counts(model, restated, generator(seed))
    clocks, expected = integrated_rates(model, restated)  # type: ignore[arg-type]
    return Residuals(*_tested(clocks, restated.nodes, restated.labels, expected))


def _tested(clocks: np.ndarray, nodes: np.ndarray, labels: list[Label], expected: np.ndarray) -> tuple[Any, ...]:
    order = np.argsort(nodes, kind="stable")
    clock, offsets = clocks[order], np.searchsorted(nodes[order], np.arange(len(labels) + 1))
    gaps, statistic, counts = np.empty(len(clock)), np.full(len(labels), np.nan), np.diff(offsets)
    for node in np.flatnonzero(counts):
        span = slice(offsets[node], offsets[node + 1])
        gaps[order[span]] = own = np.maximum(np.diff(clock[span], prepend=0), 0)
        behind = -np.expm1(-np.sort(own)) - np.arange(len(own)) / len(own)
        statistic[node] = max(behind.max(), (1 / len(own) - behind).max())
    return gaps, nodes, labels, expected, statistic, scipy.stats.kstwo.sf(statistic, np.maximum(counts, 1))


def _of_counts(model: CountModel, counts: Counts, random: np.random.Generator) -> CountResiduals:
    _, (rates, before), (expected, inverses, bins), _ = model._replay(counts, counts.start, counts.end)
    nodes, values = counts._cells.nodes, counts._values[counts._cells._scored]
    require_memory("a residual for every event", 80 * values.sum(), "use a shorter window")
    cells = np.arange(len(values)).repeat(np.floor(values + random.random(len(values))).astype(np.int64))
    within = np.sort(cells + random.random(len(cells))) - cells
    tested = _tested(before[cells] + within * rates[cells], nodes[cells], counts.labels, expected)
    with np.errstate(divide="ignore", invalid="ignore"):
        pearson = np.bincount(nodes, values**2 / rates - 2 * values, model.num_nodes) + expected
        pvalue = 2 * scipy.stats.norm.sf(np.abs(pearson - bins) / np.sqrt(2 * bins + inverses))
        return CountResiduals(*tested, pearson / bins, pvalue, (model, counts))  # type: ignore[call-arg]


def integrated_rates(model: ContinuousModel, events: Events) -> tuple[np.ndarray, np.ndarray]:
    """Over the sequences end to end: `[N]` up to each event for its node, and `[M]` in all."""
    clocks, elapsed, step = [], np.zeros(model.num_nodes), max(1, _EDGES // model.num_nodes)
    for low in range(0, events.num_sequences, step):
        kept = np.arange(low, min(low + step, events.num_sequences))
        part = events._cut(kept, *events.windows[kept].T)
        within, totals = _compensators(model, part)
        before = elapsed + np.cumsum(totals, 0) - totals
        clocks.append(before[part.sequences, part.nodes] + within)
        elapsed = elapsed + totals.sum(0)
    return np.concatenate(clocks), elapsed


def _ever(kernel: Kernel) -> Kernel:
    amplitude, decay, factor = kernel
    return Kernel((amplitude / decay).sum(2, keepdim=True), torch.zeros_like(decay.flatten()[:1]), factor)


def _owed(kernel: Kernel) -> Kernel:
    return kernel._replace(amplitude=kernel.amplitude / kernel.decay)


def _compensators(model: ContinuousModel, events: Events) -> tuple[np.ndarray, np.ndarray]:
    """The integrated rate from the window's start: `[N]` up to each event for its node, and `[S, M]` up to the end."""
    timeline, baseline, shape = events._timeline, model.baseline, (2, events.num_sequences, model.num_nodes)
    side, sequences, nodes = (grid.ravel() for grid in np.indices(shape))
    # Offspring so far = all that earlier events will ever have − those still to come. Each is one scan.
    at_rows, at_edges = (
        model._excited(events, _ever, points) - model._excited(events, _owed, points)
        for points in (None, (sequences, events.windows[sequences, side], nodes))
    )
    (at_start, at_end), starts, ends = at_edges.reshape(shape), timeline.starts, timeline.ends
    background = baseline._evaluate(baseline.integral, starts[events.sequences], events.times, events.nodes)
    total = baseline._evaluate(baseline.integral, starts[:, None], ends[:, None], np.arange(model.num_nodes))
    return background + at_rows[events._scored] - at_start[events.sequences, events.nodes], total + at_end - at_start
