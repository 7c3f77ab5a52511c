"""The linear Hawkes process with exponential kernels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.checks import MAX_NODES, as_count, as_floats
from ..data.events import Events
from ..data.shard import Shard, Summary
from ..data.timeline import Timeline
from ..ops.autograd import Varying, sum_of_terms
from ..ops.backends import check_name
from ..ops.device import rows_on
from ..ops.likelihood import excited_terms
from ..ops.probes import excited_at
from ..ops.scan import Kernel
from . import simulation
from .baselines import Baseline, Constant
from .cascade import Branching
from .excitations import Dense, Excitation, LowRank
from .memory import require_memory
from .model import Model
from .quantity import Quantity

# Each restart stretches the slowest and the fastest starting decay by these factors; later ones draw them at random.
_SPREADS = [(1, 1), (10, 10), (0.1, 0.1), (0.1, 10), (10, 100), (0.01, 1), (100, 1)]


class Hawkes(Model):
    """rate_p(t) = baseline_p(t) + Σ_{j: t_j < t} Σ_k excitation[p, m_j, k] · decay_k · exp(−decay_k (t − t_j))

    Kernels integrate to 1, so `excitation[target, source]` is the expected number of direct offspring. A parameter
    that is left out starts from the data when a fit begins; one that is given is the starting value. One number
    stands for an array full of it.

    Args:
        num_nodes, num_decays: M and K, where the parameters do not show them. Both default to 1.
        baseline: `[M]`, or a module from `ht.baselines`.
        excitation: `[M, M, K]`, or a module from `ht.excitations`.
        decay: `[K]`, or `[M, M, K]` for a decay per pair.
        per_pair: learn a decay for each pair when `decay` is left out, or starts the same for all.
        fixed: names of parameters that a fit must leave alone.
        backend, batch_size: as in `ht.ops.log_likelihood`.
    """

    def __init__(
        self,
        num_nodes: int | None = None,
        num_decays: int | None = None,
        *,
        baseline: Any = None,
        excitation: Any = None,
        decay: Any = None,
        per_pair: bool = False,
        fixed: Iterable[str] = (),
        backend: str = "auto",
        batch_size: int | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        for name, part, kind in ("baseline", baseline, Baseline), ("excitation", excitation, Excitation):
            if isinstance(part, nn.Module) and not isinstance(part, kind):
                raise TypeError(f"a {name} module must subclass ht.{name}s.{kind.__name__}")
        self.baseline: Baseline = baseline if isinstance(baseline, Baseline) else Constant(baseline)
        self.excitation: Excitation = excitation if isinstance(excitation, Excitation) else Dense(excitation)
        decay = None if decay is None else as_floats("decay", decay)
        shown = [] if decay is None else list(decay.shape)
        if len(shown) not in (0, 1, 3):
            raise ValueError(f"decay must have shape [K] or [M, M, K]; got {shown}")
        self.per_pair = bool(per_pair) or len(shown) == 3
        sizes = {"baseline": self.baseline.num_nodes, "excitation": self.excitation.num_nodes}
        self.num_nodes = _agreed("num_nodes", num_nodes, sizes | {"decay": shown[0] if len(shown) == 3 else None})
        sizes = {"excitation": self.excitation.num_decays, "decay": shown[-1] if shown else None}
        self.num_decays = self.excitation.num_decays = _agreed("num_decays", num_decays, sizes)
        self.baseline.attach(self.num_nodes)
        self.excitation.attach(self.num_nodes)
        if self.per_pair and self.excitation.factors()[1] is not None:
            raise ValueError("a low-rank excitation needs shared decays: a decay per pair would be M × M again")
        shape = (*[self.num_nodes] * (2 * self.per_pair), self.num_decays)
        decay = np.broadcast_to(decay, shape) if decay is not None and decay.ndim == 1 else decay
        self.decay = Quantity("decay", "rate", shape, decay, 10.0 ** np.arange(self.num_decays).clip(max=30))
        self.backend = check_name(backend)
        self.batch_size = None if batch_size is None else as_count("batch_size", batch_size)
        self._finish(fixed, dtype)

    def intensity(self, data: Events, at: Any, *, sequence: int | None = None) -> np.ndarray:
        """`[len(at), M]`: every node's rate at the times `at`, given the events strictly before each.

        `at` is on the data's clock and may be in any order; rates are per unit of the model's. With several sequences,
        say which.
        """
        events, times = self._restated(data), np.atleast_1d(as_floats("at", at))
        if times.ndim != 1:
            raise ValueError(f"at must be a list of times; got shape {list(times.shape)}")
        if sequence is None and events.num_sequences > 1:
            raise ValueError(f"the data has {events.num_sequences} sequences; choose one with sequence=")
        require_memory("the intensity at that many times", 100 * len(times) * self.num_nodes, "ask for fewer")
        scale, shift = data._clock.conversion_to(self._clock)
        timeline, kernel = events.sequence(sequence or 0)._timeline, self._kernel()
        times, nodes = (
            grid.ravel() for grid in np.meshgrid(times * scale + shift, range(self.num_nodes), indexing="ij")
        )
        excited = excited_at(timeline, kernel, self.backend, np.zeros(len(times), int), times, nodes)
        return (self.baseline._evaluate(self.baseline.rate, times, nodes) + excited).reshape(-1, self.num_nodes)

    def simulate(
        self, end: float, history: Events | None = None, seed: Any = None, *, max_events: int = simulation.MAX_EVENTS
    ) -> Events:
        """Exact events from time 0, or onward from the end of `history`, up to `end`.

        The result is on the model's clock and keeps `history` as its history. More than `max_events` is an error.
        """
        return simulation.simulate(self, end, history, seed, max_events)

    def spectral_radius(self) -> float:
        """The growth of a cascade from one generation to the next. The process is stable if this is below 1."""
        return self._branching().spectral_radius()

    def stationary_rate(self) -> np.ndarray:
        """`[M]`: the long-run mean rates, (I − Σ_k excitation)⁻¹ · baseline."""
        mean = self.baseline.mean_rate().detach().double().cpu().numpy()
        return self._branching().with_descendants(mean, "stationary rate")

    def _log_likelihood(self, shard: Shard) -> Tensor:
        (excitation, factor), decay = self.excitation.factors(), self.decay()
        base: Tensor | Varying
        background: Tensor | float
        if type(self.baseline) is Constant:
            base = self.baseline.value()
            background = base.double().sum() * float(np.ptp(shard.windows, axis=1).sum())
        else:
            parameters = [parameter for parameter in self.baseline.parameters() if parameter.requires_grad]
            base = Varying(self._base_rates, parameters)
            background = sum_of_terms(self.baseline._total_terms(shard.windows), parameters)
        return excited_terms(shard, base, excitation, decay, factor, self.backend, self.batch_size) - background

    def _base_rates(self, batch: Timeline) -> Tensor:
        rows = rows_on(batch, self._like.device)
        rates = self.baseline.rate(rows.times, rows.nodes.long())
        if rates.shape != rows.times.shape:
            raise ValueError(f"{type(self.baseline).__name__}.rate must give one rate a point; got {list(rates.shape)}")
        return rates.to(self._like.dtype)

    @torch.no_grad()
    def _kernel(self) -> Kernel:
        excitation, factor = self.excitation.factors()
        decay = self.decay().double()
        return Kernel(excitation * decay, decay, None if factor is None else factor.double())

    @torch.no_grad()
    def _arrays(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """The excitation's factors and the decay, in float64."""
        left, right, decay = (
            None if part is None else part.double().cpu().numpy() for part in (*self.excitation.factors(), self.decay())
        )
        assert left is not None and decay is not None
        return left, right, decay

    def _branching(self) -> Branching:
        left, right, _ = self._arrays()
        return Branching(left.sum(2), right)

    def _start(self, summary: Summary, attempt: int) -> None:
        self.baseline.start(summary, 0.5)
        self.excitation.start(summary, 0.5)
        self.decay.start(self._spread(summary, attempt))
        if attempt and self.decay.given and not self.decay.fixed:  # given decays were the first start; now try ours
            self.decay.assign(self._spread(summary, attempt - 1))

    def _spread(self, summary: Summary, index: int) -> np.ndarray:
        """Starting decays, across the data's own time scales."""
        slow, fast = _SPREADS[index] if index < len(_SPREADS) else 10 ** np.random.default_rng(index).uniform(-2, 2, 2)
        slowest, fastest = slow * summary.exposure.sum() / summary.duration / 100, fast / summary.short_gap
        places = np.linspace(0, 1, self.num_decays) if self.num_decays > 1 else np.array([0.5])
        return slowest * (fastest / slowest) ** places

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        offspring = summary.exposure[:, None, None] / self.num_nodes if self.per_pair else summary.exposure.sum()
        decays: dict[nn.Module, Any] = {self.decay: np.maximum(offspring * 0.25 / self.num_decays, 1)}
        return {**self.baseline.sizes(summary), **self.excitation.sizes(summary), **decays}

    def _by_target(self) -> list[nn.Module]:
        return [*self.baseline.by_target(), *self.excitation.by_target(), *[self.decay] * self.per_pair]

    def _arguments(self) -> dict[str, Any]:
        sizes = {"num_nodes": self.num_nodes, "num_decays": self.num_decays, "per_pair": self.per_pair}
        return sizes | {"baseline": self.baseline, "excitation": self.excitation}


class Poisson(Hawkes):
    """A baseline alone, with no excitation: the model to beat. The arguments are those of `Hawkes`."""

    def __init__(
        self,
        num_nodes: int | None = None,
        *,
        baseline: Any = None,
        fixed: Iterable[str] = (),
        dtype: torch.dtype = torch.float64,
    ) -> None:
        nothing = LowRank(1, left=0.0, right=0.0)
        super().__init__(num_nodes, baseline=baseline, excitation=nothing, decay=1.0, fixed=fixed, dtype=dtype)
        for quantity in nothing.left, nothing.right, self.decay:
            quantity.fix()

    def _values(self) -> dict[str, Quantity | nn.Parameter]:
        return {name: value for name, value in super()._values().items() if name.startswith("baseline")}

    def _start(self, summary: Summary, attempt: int) -> None:
        self.baseline.start(summary, 1.0)

    def _arguments(self) -> dict[str, Any]:
        return {"num_nodes": self.num_nodes, "baseline": self.baseline}


def _agreed(name: str, stated: int | None, implied: dict[str, int | None]) -> int:
    sizes = {key: size for key, size in ({name: stated} | implied).items() if size is not None}
    if len(set(sizes.values())) > 1:
        found = " and ".join(f"{size} by {key}" for key, size in sizes.items())
        raise ValueError(f"the shapes disagree: {name} is {found}")
    return as_count(name, next(iter(sizes.values()), 1), 1, MAX_NODES)
