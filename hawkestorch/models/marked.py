"""Random jumps, after Lim, Lee, Hanlen and Zhao, "Simulation and Calibration of a Fully Bayesian Marked
Multidimensional Hawkes Process with Dissimilar Decays".

A row's jump differs by target, so each target has a scan of its own, in which the jumps are the rows' weights and the
initial terms are M more sources that fire just before the window opens.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.events import Events
from ..data.shard import Shard, Summary, part_of
from ..data.timeline import Timeline
from ..ops.likelihood import excited_terms
from ..ops.probes import excited_at, excited_at_rows, state_after
from ..ops.scan import Kernel
from .baselines import Constant
from .continuous import ContinuousModel, Points, View
from .generations import WithJumps
from .quantity import Quantity, natural
from .starts import agreed_nodes, even_links, offspring_by_pair, spread

_JUST_BEFORE = -1e-300


class MarkedHawkes(ContinuousModel):
    """rate_p(t) = baseline_p + Σ_q initial[p, q] · exp(−decay[p, q] (t − start))
                              + Σ_{j: t_j < t} Y[j, p] · exp(−decay[p, m_j] (t − t_j))

    Y[j, p] ~ Gamma(jump_shape[p, m_j], jump_rate[p, m_j]) is the jump that event j gives node p's rate. The likelihood
    needs the jumps, as `Events.jumps`, and includes their density; `ht.bayes.sample_marked` can do without them.

    Args:
        baseline: `[M]`. The other parameters are `[M, M]`, indexed `[target, source]`.
        initial: what unseen history adds at the start. It is 0 if left out, until a fit learns it.
        jump_size, constant_jumps: constant jumps in place of the gamma law, starting from these or from the data.
            Events then need no jumps, and any they have are not used.

    The other arguments are those of `Hawkes`.
    """

    baseline: Constant

    def __init__(
        self,
        num_nodes: int | None = None,
        *,
        baseline: Any = None,
        decay: Any = None,
        jump_shape: Any = None,
        jump_rate: Any = None,
        jump_size: Any = None,
        initial: Any = None,
        constant_jumps: bool = False,
        fixed: Iterable[str] = (),
        backend: str = "auto",
        batch_size: int | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__(backend, batch_size)
        self.constant_jumps = bool(constant_jumps) or jump_size is not None
        if self.constant_jumps and not (jump_shape is None and jump_rate is None):
            raise ValueError("jumps are either constant, with jump_size, or gamma, with jump_shape and jump_rate")
        given = {"decay": decay, "jump_shape": jump_shape, "jump_rate": jump_rate, "jump_size": jump_size}
        nodes = self.num_nodes = agreed_nodes(num_nodes, 4, baseline=baseline, initial=initial, **given)
        self.baseline, pairs = Constant(baseline), (nodes, nodes)
        self.baseline._attach(nodes)
        self.decay = Quantity("decay", "rate", pairs, decay, 1.0)
        if self.constant_jumps:
            self.jump_size = Quantity("jump_size", "mass", pairs, jump_size, 0.5 / nodes)
        else:
            self.jump_shape = Quantity("jump_shape", "rate", pairs, jump_shape, 1.0)
            self.jump_rate = Quantity("jump_rate", "rate", pairs, jump_rate, 2.0 * nodes)
        self.initial = Quantity("initial", "mass", pairs, initial, 0.0)
        self._observed = np.ones((2, nodes, nodes))  # the training jumps' moments, as a shape and a rate
        self._finish(fixed, dtype)

    def _jumps(self, events: Events) -> np.ndarray:
        """`[rows, M]`, history included."""
        if "jumps" not in events._columns and len(events._timeline):
            raise ValueError(
                "gamma jumps must be observed, as jumps= (--jump) with a value for each event and node. Without them, "
                "use ht.bayes.sample_marked (hawkestorch sample sampler=marked), or constant_jumps=True"
            )
        return checked_jumps(events) if len(events._timeline) else np.zeros((0, self.num_nodes))

    def _weights(self, events: Events) -> np.ndarray | None:
        return None if self.constant_jumps else self._jumps(events)

    def _timelines(self, events: Events) -> tuple[Iterable[Timeline], np.ndarray]:
        """For each target, the rows with itself as node 0 and time 0 at the opening; and where the events' rows are."""
        old, opened, nodes, jumps = events._timeline, events._openings, self.num_nodes, self._weights(events)
        places = old.search(np.arange(len(opened)), opened).repeat(nodes)
        times = np.insert(old.times - opened[old.sequences()], places, _JUST_BEFORE)
        edges = old.offsets + nodes * np.arange(len(old.offsets)), old.starts - opened, old.ends - opened

        def timeline(target: int) -> Timeline:
            sources = np.insert((old.nodes - target) % nodes, places, nodes + np.arange(len(places)) % nodes)
            weights = None if jumps is None else np.insert(jumps[:, target], places, 1)
            return Timeline(times, sources, *edges, weights=weights)

        return map(timeline, range(nodes)), np.flatnonzero(np.insert(np.ones(len(old), bool), places, False))

    def _kernels(self) -> list[Kernel]:
        decay = self.decay()
        size, kernels = self.jump_size() if self.constant_jumps else torch.ones_like(decay), []
        for target, (own, initial, rates) in enumerate(zip(size, self.initial(), decay, strict=True)):
            pairs = (own.roll(-target), initial), (rates.roll(-target), rates)
            kernels.append(Kernel(*(torch.cat(pair)[None, :, None] for pair in pairs)))
        return kernels

    def _shard(self, data: Events, rank: int = 0, num_ranks: int = 1) -> Shard:
        windows = data.windows[rank::num_ranks]
        parts = [Shard(part_of(each, rank, num_ranks), windows, rank, num_ranks) for each in self._timelines(data)[0]]
        moments = None if self.constant_jumps or rank else jump_moments(data.nodes, self._jumps(data)[data._scored])
        return Shard(parts[0].timeline, windows, rank, num_ranks, (parts, moments))

    def _log_likelihood(self, shard: Shard) -> Tensor:
        (parts, moments), baseline = shard.extras, self.baseline.value()
        total = -baseline.double().sum() * shard.duration
        for part, base, kernel in zip(parts, baseline[:, None], self._kernels(), strict=True):
            total = total + excited_terms(part, base, kernel, None, self.backend, self.batch_size)
        return total if moments is None else total + self._jump_density(moments)

    def _jump_density(self, moments: np.ndarray) -> Tensor:
        shape, rate = self.jump_shape().double(), self.jump_rate().double()
        count, sums, logs = shape.new_tensor(moments)
        return (count * (shape * rate.log() - shape.lgamma()) + (shape - 1) * logs - rate * sums).sum()

    def _common_terms(self, data: Events) -> float:
        if self.constant_jumps:
            return 0.0
        return float(self._jump_density(jump_moments(data.nodes, self._jumps(data)[data._scored])).detach())

    @torch.no_grad()
    def _plain_kernels(self) -> list[Kernel]:
        return [Kernel(kernel.amplitude.double(), kernel.decay.double()) for kernel in self._kernels()]

    def _excited(self, events: Events, view: View = lambda kernel: kernel, points: Points | None = None) -> np.ndarray:
        (timelines, rows), nodes = self._timelines(events), events._timeline.nodes if points is None else points[2]
        excited = np.empty(len(nodes))
        for target, (timeline, kernel) in enumerate(zip(timelines, map(view, self._plain_kernels()), strict=True)):
            own = nodes == target
            if points is None:
                excited[own] = excited_at_rows(timeline, kernel, self.backend)[rows[own]]
            else:
                sequences = points[0][own]
                asked = sequences, points[1][own] - events._openings[sequences], np.zeros(len(sequences), int)
                excited[own] = excited_at(timeline, kernel, self.backend, *asked)
        return excited

    def _unseen(self, events: Events) -> np.ndarray:
        rows, values, total = events._timeline, self._float_estimates(), np.zeros(len(events._timeline))
        ages = np.maximum(rows.times - events._openings[rows.sequences()], 0)
        for initial, decay in zip(values["initial"].T, values["decay"].T, strict=True):
            total += initial[rows.nodes] * np.exp(-decay[rows.nodes] * ages)
        return total

    def _state(self, history: Events) -> np.ndarray:
        """The last axis holds what events owe, then what the initial terms do."""
        owed = np.empty((self.num_nodes, self.num_nodes, 2))
        for target, (rows, kernel) in enumerate(zip(self._timelines(history)[0], self._plain_kernels(), strict=True)):
            left = (
                state_after(rows, kernel, self.backend, rows.ends[0]) * (kernel.amplitude / kernel.decay).cpu().numpy()
            )
            by_events, owed[target, :, 1] = left.reshape(2, -1)
            owed[target, :, 0] = np.roll(by_events, target)
        return owed

    def _excitation(self) -> Tensor:
        return (self.jump_size() if self.constant_jumps else self.jump_shape() / self.jump_rate()) / self.decay()

    def _arrays(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        excitation, decay = (x.detach().double().cpu().numpy()[:, :, None] for x in (self._excitation(), self.decay()))
        return excitation, None, decay

    def _kernel(self) -> Kernel:
        amplitude, decay, _ = super()._kernel()
        return Kernel(amplitude if self.constant_jumps else torch.ones_like(decay), decay)

    def _simulator(self, seed: Any, max_events: int) -> WithJumps:
        return WithJumps(self, seed, max_events)

    def _penalised(self) -> list[tuple[Tensor, Tensor | None]]:
        return [(self._excitation()[:, :, None], None)]

    def _link_slopes(self) -> dict[str, Any]:
        strength, decay = self._arrays()[0][:, :, 0], natural(self.decay)
        if self.constant_jumps:
            return {"decay": -strength / decay, "jump_size": 1 / decay}
        shape, rate = natural(self.jump_shape), natural(self.jump_rate)
        return {"decay": -strength / decay, "jump_shape": strength / shape, "jump_rate": -strength / rate}

    def _observe(self, data: Events) -> None:
        if not self.constant_jumps:
            count, sums, logs = jump_moments(data.nodes, self._jumps(data)[data._scored])
            mean = np.where(count > 0, sums / np.maximum(count, 1), sums.sum() / count.sum())
            gap = np.log(mean) - logs / np.maximum(count, 1)
            if ((count > 1) & (gap < 1e-12)).any() and not self.jump_shape.fixed:
                raise ValueError("some pair's jumps are all equal, which no gamma law fits; use constant_jumps=True")
            shape = np.where(count > 1, 0.5 / np.maximum(gap, 1e-12), 1)
            self._observed = np.stack([shape, shape / mean])

    def _start(self, summary: Summary, attempt: int) -> None:
        self.baseline._start(summary, 0.5)
        links = even_links(summary, 0.5)
        if self.constant_jumps:
            self.decay.restart(lambda index: spread(summary, index), attempt)
            self.jump_size.start(links * natural(self.decay))
        else:
            self.jump_shape.start(self._observed[0])
            self.jump_rate.start(self._observed[1])
            matching = self._observed[0] / self._observed[1] / np.maximum(links, 0.01 / self.num_nodes)
            self.decay.restart(lambda index: matching * spread(summary, index) / spread(summary, 0), attempt)
        if not self.initial.fixed:
            self.initial.start(0.1 * natural(self.decay) / self.num_nodes)

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        decay, sources = natural(self.decay).astype(float), summary.exposure[None, :]
        sizes: dict[nn.Module, Any] = {
            self.decay: 4 * offspring_by_pair(summary),
            self.initial: len(summary.windows) / decay,
        }
        if self.constant_jumps:
            return {**self.baseline._sizes(summary), **sizes, self.jump_size: sources / decay}
        seen = 4 * sources * natural(self.jump_shape).astype(float).clip(1, 1e6)
        return {**self.baseline._sizes(summary), **sizes, self.jump_shape: seen, self.jump_rate: seen}

    def _by_target(self) -> list[nn.Module]:
        return [value for value in self._values().values() if isinstance(value, Quantity)]

    def _arguments(self) -> dict[str, Any]:
        return {"num_nodes": self.num_nodes, "constant_jumps": self.constant_jumps}


def checked_jumps(events: Events) -> np.ndarray:
    jumps = events._columns["jumps"]
    events._require(jumps > 0, "jumps must be positive, as the gamma law's are", jumps)
    return jumps


def jump_moments(nodes: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """`[3, target, source]`: how many jumps there are, their sum and the sum of their logarithms."""
    size = jumps.shape[1]
    parts = np.ones_like(jumps), jumps, np.log(jumps)
    return np.array([[np.bincount(nodes, column, size) for column in part.T] for part in parts])
