"""Residuals by time rescaling: under the true model, each node's integrated rate between its events is Exp(1)."""

from dataclasses import dataclass

import numpy as np
import scipy.stats
import torch

from ..data.events import Events
from ..data.labels import Label
from ..models.hawkes import Hawkes
from ..models.model import require_model
from ..ops.probes import excited_at, excited_at_rows
from ..ops.scan import Kernel

_EDGES = 1 << 20  # sequences times nodes, handled at once


@dataclass(frozen=True)
class Residuals:
    gaps: np.ndarray  # [N] each event's rescaled wait since its node's last, or since the window's start
    nodes: np.ndarray  # [N]
    labels: list[Label]
    expected: np.ndarray  # [M] the integrated rate: the count that the model expects, given the events
    ks_statistic: np.ndarray  # [M] against Exp(1); NaN for a node with no events
    ks_pvalue: np.ndarray  # [M] too large, so conservative, if the model was fitted to these events


def residuals(model: Hawkes, data: Events) -> Residuals:
    """Sequences are laid end to end, so a wait that one window cuts short carries on into the next.

    Dropping those unfinished waits would make a true model fail on many short sequences.
    """
    require_model(model)
    events = model._restated(data)
    clocks, elapsed, step = [], np.zeros(model.num_nodes), max(1, _EDGES // model.num_nodes)
    for low in range(0, events.num_sequences, step):
        kept = np.arange(low, min(low + step, events.num_sequences))
        part = events._cut(kept, *events.windows[kept].T)
        within, totals = _compensators(model, part)
        before = elapsed + np.cumsum(totals, 0) - totals
        clocks.append(before[part.sequences, part.nodes] + within)
        elapsed = elapsed + totals.sum(0)

    order = np.argsort(events.nodes, kind="stable")
    clock, offsets = np.concatenate(clocks)[order], np.searchsorted(events.nodes[order], np.arange(model.num_nodes + 1))
    gaps, statistic, counts = np.empty(len(clock)), np.full(model.num_nodes, np.nan), np.diff(offsets)
    for node in np.flatnonzero(counts):
        span = slice(offsets[node], offsets[node + 1])
        gaps[order[span]] = own = np.maximum(np.diff(clock[span], prepend=0), 0)
        behind = -np.expm1(-np.sort(own)) - np.arange(len(own)) / len(own)
        statistic[node] = max(behind.max(), (1 / len(own) - behind).max())
    pvalue = scipy.stats.kstwo.sf(statistic, np.maximum(counts, 1))
    return Residuals(gaps, events.nodes, events.labels, elapsed, statistic, pvalue)


def _compensators(model: Hawkes, events: Events) -> tuple[np.ndarray, np.ndarray]:
    """The integrated rate from the window's start: `[N]` up to each event for its node, and `[S, M]` up to the end."""
    timeline, baseline, (amplitude, decay, factor) = events._timeline, model.baseline, model._kernel()
    # Offspring so far = all that earlier events will ever have − those still to come. Each is one scan.
    ever = Kernel((amplitude / decay).sum(2, keepdim=True), torch.zeros_like(decay.flatten()[:1]), factor)
    owed = Kernel(amplitude / decay, decay, factor)
    shape = (2, events.num_sequences, model.num_nodes)
    side, sequences, nodes = (grid.ravel() for grid in np.indices(shape))
    edges = events.windows[sequences, side]
    at_rows = np.subtract(*(excited_at_rows(timeline, kernel, model.backend) for kernel in (ever, owed)))
    at_edges = (excited_at(timeline, kernel, model.backend, sequences, edges, nodes) for kernel in (ever, owed))
    at_start, at_end = np.subtract(*at_edges).reshape(shape)

    starts, ends = timeline.starts, timeline.ends
    background = baseline._evaluate(baseline.integral, starts[events.sequences], events.times, events.nodes)
    total = baseline._evaluate(baseline.integral, starts[:, None], ends[:, None], np.arange(model.num_nodes))
    return background + at_rows[events._scored] - at_start[events.sequences, events.nodes], total + at_end - at_start
