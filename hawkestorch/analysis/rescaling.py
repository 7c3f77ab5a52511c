"""Residuals by time rescaling: under the true model, each node's integrated rate between its events is Exp(1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
from numpy.typing import ArrayLike

from ..data.argument_types import Seed
from ..data.count_record import CountRecord
from ..data.labels import Label
from ..data.shard import Data
from ..engines.bins import BinEngine, Replay
from ..models.model import Model, engine_of
from ..simulation.branching import generator
from ..support.display import Display, Displayed, plural
from ..support.memory import require_memory
from .waiting import waiting_times


@dataclass(frozen=True, repr=False)
class Residuals(Displayed):
    gaps: np.ndarray  # [N] each event's rescaled wait since its node's last, or since the window's start
    nodes: np.ndarray  # [N]
    labels: list[Label]
    expected: np.ndarray  # [M] the integrated rate: the count that the model expects, given the events
    ks_statistic: np.ndarray  # [M] against Exp(1); NaN for a node with no events
    ks_pvalue: np.ndarray  # [M] too large, so conservative, if the model was fitted to these events

    def _by_node(self) -> pd.DataFrame:
        events = np.bincount(self.nodes, minlength=len(self.labels))
        table = {"node": self.labels, "events": events, "expected": self.expected}
        return pd.DataFrame(table | {"KS distance": self.ks_statistic, "p-value": self.ks_pvalue})

    def _display(self) -> Display:
        tested = plural(np.isfinite(self.ks_pvalue).sum(), "node")
        title = f"Residuals: a KS test rejects {(self.ks_pvalue < 0.05).sum():,} of {tested} at the 5% level."
        return Display(title, table=self._by_node().sort_values("p-value", kind="stable"))


@dataclass(frozen=True, repr=False)
class CountResiduals(Residuals):
    dispersion: np.ndarray  # [M] the mean of (count − rate)² / variance over the bins: 1 under the model
    dispersion_pvalue: np.ndarray  # [M] two-sided, by a normal approximation that needs a few dozen events
    _subject: tuple[BinEngine, CountRecord]

    def _by_node(self) -> pd.DataFrame:
        return super()._by_node().assign(dispersion=self.dispersion)

    def waiting_times(self, edges: ArrayLike | None = None, *, paths: int = 100, seed: Seed = None) -> pd.DataFrame:
        """Observed waits between occupied bins, on any node, beside waits simulated from the same pasts.

        A row for each range of waits in bins, from `shortest` to `longest`: its `observed` and mean `simulated` share,
        and the central 95% of `paths` simulations, from `low` to `high`. `edges` are the ranges' longest waits.
        """
        return waiting_times(*self._subject, edges, paths, generator(seed))


def residuals(model: Model, data: Data, *, seed: Seed = 0) -> Any:
    """Sequences are laid end to end, so a wait that one window cuts short carries on into the next.

    Dropping those unfinished waits would make a true model fail on many short sequences. Counted events are placed at
    random in their bins, by `seed`, which makes the same test exact; fractional counts are rounded at random first.
    In space, the test is of the times alone.
    """
    engine = engine_of(model)
    prepared = engine.prepare(data)
    if isinstance(prepared, CountRecord):
        return _of_counts(engine, prepared, generator(seed))
    clocks, expected = engine.integrals(prepared)
    return _tested(clocks, engine.targets(prepared).nodes, prepared.labels, expected)


def _tested(clocks: np.ndarray, nodes: np.ndarray, labels: list[Label], expected: np.ndarray) -> Residuals:
    order = np.argsort(nodes, kind="stable")
    clock = clocks[order]
    offsets = np.searchsorted(nodes[order], np.arange(len(labels) + 1))
    gaps = np.empty(len(clock))
    statistic = np.full(len(labels), np.nan)
    counts = np.diff(offsets)
    for node in np.flatnonzero(counts):
        span = slice(offsets[node], offsets[node + 1])
        own = np.maximum(np.diff(clock[span], prepend=0), 0)
        gaps[order[span]] = own
        behind = -np.expm1(-np.sort(own)) - np.arange(len(own)) / len(own)
        statistic[node] = max(behind.max(), (1 / len(own) - behind).max())
    pvalue = scipy.stats.kstwo.sf(statistic, np.maximum(counts, 1))
    return Residuals(gaps, nodes, labels, expected, statistic, pvalue)


def _of_counts(engine: BinEngine, counts: CountRecord, random: np.random.Generator) -> CountResiduals:
    replay = engine.replay(counts, counts.start, counts.end)
    rates, before = replay.at_cells if engine.process.overdispersion is None else _drawn_rates(engine, counts, random)
    nodes = counts.cells.nodes
    values = counts.scored_values
    require_memory("a residual for every event", 80 * values.sum(), "use a shorter window")
    cells = np.arange(len(values)).repeat(np.floor(values + random.random(len(values))).astype(np.int64))
    within = np.sort(cells + random.random(len(cells))) - cells
    tested = _tested(before[cells] + within * rates[cells], nodes[cells], counts.labels, replay.sums[0])
    dispersion, pvalue = dispersion_of(engine, counts, replay)
    return CountResiduals(**vars(tested), dispersion=dispersion, dispersion_pvalue=pvalue, _subject=(engine, counts))


def _drawn_rates(engine: BinEngine, counts: CountRecord, random: np.random.Generator) -> np.ndarray:
    """As `Replay.at_cells`, with each cell's gamma variable drawn given its count. That makes the counts Poisson."""
    shapes = 1 / engine.rule(counts).overdispersion
    rates = engine.every_rate(counts)
    rates *= random.gamma(shapes + np.nan_to_num(counts.counts), 1 / (shapes + rates))
    cells = counts.cells.times.astype(np.int64) - counts.start, counts.cells.nodes
    return np.stack([rates[cells], (np.cumsum(rates, 0) - rates)[cells]])


def dispersion_of(engine: BinEngine, counts: CountRecord, replay: Replay) -> tuple[np.ndarray, np.ndarray]:
    """Each node's dispersion, and its p-value."""
    expected, inverses, bins = replay.sums
    spread = engine.process.overdispersion
    with np.errstate(divide="ignore", invalid="ignore"):
        if spread is None:
            values = counts.scored_values
            terms = values**2 / replay.at_cells[0] - 2 * values
            pearson = np.bincount(counts.cells.nodes, terms, counts.num_nodes) + expected
            variance = 2 * bins + inverses
        else:
            rates = engine.every_rate(counts)
            weights = np.where(rates > 0, 1 / (rates * spread.inflation(rates)), 0)
            pearson = (np.square(np.nan_to_num(counts.counts) - rates) * weights).sum(0)
            variance = (2 + 6 * engine.rule(counts).overdispersion) * bins + weights.sum(0)
        return pearson / bins, 2 * scipy.stats.norm.sf(np.abs(pearson - bins) / np.sqrt(variance))
