"""The linear Hawkes process with exponential kernels."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.checks import as_floats
from ..data.events import Events
from ..data.shard import Shard, Summary, span_of
from ..data.timeline import Timeline
from ..ops.autograd import Varying, sum_of_terms
from ..ops.device import rows_on
from ..ops.likelihood import excited_terms
from ..ops.probes import state_after
from ..ops.scan import Kernel
from . import marks as marking
from .baselines import Baseline, Constant
from .continuous import ContinuousModel
from .excitations import Dense, Excitation, LowRank
from .generations import WithMarks
from .quantity import Quantity, named_values
from .simulation import MAX_EVENTS, Simulator, simulate
from .starts import agreed, spread


class Hawkes(ContinuousModel):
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
        mark_effect: how `Events.marks` scale an event's excitation: "proportional", by the mark itself, or
            "exponential", by exp(mark_coefficient · (mark − mark_reference)). The coefficient is learned. The reference
            is held: if left out it is 0, until a fit makes it the mean mark, unless an excitation was given.
        marks: the values that simulated marks are drawn from. A fit takes the data's.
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
        mark_effect: str | None = None,
        mark_coefficient: float | None = None,
        mark_reference: float | None = None,
        marks: Any = None,
        fixed: Iterable[str] = (),
        backend: str = "auto",
        batch_size: int | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__(backend, batch_size)
        for name, part, kind in ("baseline", baseline, Baseline), ("excitation", excitation, Excitation):
            if isinstance(part, nn.Module) and not isinstance(part, kind):
                raise TypeError(f"a {name} module must subclass ht.{name}s.{kind.__name__}")
        self.baseline = baseline if isinstance(baseline, Baseline) else Constant(baseline)
        self.excitation: Excitation = excitation if isinstance(excitation, Excitation) else Dense(excitation)
        decay = None if decay is None else as_floats("decay", decay)
        shown = [] if decay is None else list(decay.shape)
        if len(shown) not in (0, 1, 3):
            raise ValueError(f"decay must have shape [K] or [M, M, K]; got {shown}")
        self.per_pair = bool(per_pair) or len(shown) == 3
        sizes = {"baseline": self.baseline.num_nodes, "excitation": self.excitation.num_nodes}
        self.num_nodes = agreed("num_nodes", num_nodes, sizes | {"decay": shown[0] if len(shown) == 3 else None})
        sizes = {"excitation": self.excitation.num_decays, "decay": shown[-1] if shown else None}
        self.num_decays = self.excitation.num_decays = agreed("num_decays", num_decays, sizes)
        self.baseline._attach(self.num_nodes)
        self.excitation._attach(self.num_nodes)
        if self.per_pair and self.excitation.factors()[1] is not None:
            raise ValueError("a low-rank excitation needs shared decays: a decay per pair would be M × M again")
        shape = (*[self.num_nodes] * (2 * self.per_pair), self.num_decays)
        decay = np.broadcast_to(decay, shape) if decay is not None and decay.ndim == 1 else decay
        self.decay = Quantity("decay", "rate", shape, decay, 10.0 ** np.arange(self.num_decays).clip(max=30))
        self._add_mark_effect(mark_effect, mark_coefficient, mark_reference, marks)
        self._finish(fixed, dtype)

    def _add_mark_effect(self, effect: str | None, coefficient: Any, reference: Any, marks: Any) -> None:
        if effect not in marking.EFFECTS:
            raise ValueError(f"mark_effect must be 'proportional', 'exponential' or None; got {effect!r}")
        self.mark_effect, self._marks = effect, None if marks is None else np.sort(as_floats("marks", marks), None)
        if effect == "exponential":
            self.mark_coefficient = Quantity("mark_coefficient", "real", (), coefficient, 0.0)
            self.mark_reference = Quantity("mark_reference", "real", (), reference, 0.0)
            self.mark_reference.fix()
            self.mark_reference.given |= any(each.given for each in named_values(self.excitation).values())  # type: ignore[union-attr]
        elif coefficient is not None or reference is not None:
            raise ValueError("mark_coefficient and mark_reference need mark_effect='exponential'")
        if marks is not None and (effect is None or not np.size(marks)):
            raise ValueError("marks needs a mark_effect, and at least one value")

    def simulate(
        self,
        end: float,
        history: Events | None = None,
        seed: Any = None,
        *,
        max_events: int = MAX_EVENTS,
        marks: Any = None,
    ) -> Events:
        """Exact events from time 0, or onward from the end of `history`, up to `end`.

        The result is on the model's clock and keeps `history` as its history. More than `max_events` is an error.
        With a `mark_effect`, marks come from `marks`, a list of values or a torch or SciPy distribution. By default
        they come from those that the model was fitted to, or else from the history's.
        """
        return simulate(self._simulator(seed, max_events, marks, history), end, history)

    def _simulator(self, seed: Any, max_events: int, marks: Any = None, history: Events | None = None) -> Simulator:
        if self.mark_effect is None:
            if marks is not None:
                raise ValueError("marks was given, but the model has no mark_effect")
            return Simulator(self, seed, max_events)
        seen = history._columns.get("marks") if isinstance(history, Events) and self._marks is None else self._marks
        return WithMarks(self, seed, max_events, seen if marks is None else marks)

    def _weights(self, events: Events) -> np.ndarray | None:
        if self.mark_effect is None:
            return None
        return marking.weights_of(marking.marks_of(events, self.mark_effect), self)[:, None]

    def _sources(self, events: Events) -> Timeline:
        weights = self._weights(events)
        return events._timeline if weights is None else replace(events._timeline, weights=weights[:, 0])

    def _state(self, history: Events, weight: float = 1.0) -> np.ndarray:
        """`weight` is an average event's."""
        state = state_after(self._sources(history), self._kernel(), self.backend, history.end)
        return state * self._arrays(1.0)[0] if self.per_pair else state / weight

    def _shard(self, data: Events, rank: int = 0, num_ranks: int = 1) -> Shard:
        shard = Shard.of(data, rank, num_ranks)
        if self.mark_effect is None:
            return shard
        marks = marking.marks_of(data, self.mark_effect)
        own = marks[span_of(len(marks), rank, num_ranks)]
        if self.mark_effect == "proportional":
            return replace(shard, timeline=replace(shard.timeline, weights=own))
        return replace(shard, extras=(own, float(marks.min()) if len(marks) else 0.0))

    def _log_likelihood(self, shard: Shard) -> Tensor:
        (excitation, factor), decay = self.excitation.factors(), self.decay()
        base: Tensor | Varying
        background: Tensor | float
        if type(self.baseline) is Constant:
            base = self.baseline.value()
            background = base.double().sum() * shard.duration
        else:
            parameters = [parameter for parameter in self.baseline.parameters() if parameter.requires_grad]
            base = Varying(self._base_rates, parameters)
            background = sum_of_terms(self.baseline._total_terms(shard.windows), parameters)
        kernel = Kernel(excitation * decay, decay, factor)
        if self.mark_effect != "exponential":
            return excited_terms(shard, base, kernel, excitation, self.backend, self.batch_size) - background
        (marks, least), coefficient = shard.extras, self.mark_coefficient()
        timeline = replace(shard.timeline, weights=marking.weights_of(marks, self))
        if coefficient.requires_grad and torch.is_grad_enabled():
            offsets = marks - least, least - float(self.mark_reference())
            timeline, kernel = marking.with_slope(timeline, *offsets, coefficient, kernel)
        shard = replace(shard, timeline=timeline)
        return excited_terms(shard, base, kernel, None, self.backend, self.batch_size) - background

    def _base_rates(self, batch: Timeline) -> Tensor:
        rows = rows_on(batch, self._like.device)
        rates = self.baseline.rate(rows.times, rows.nodes.long() % self.num_nodes)
        if rates.shape != rows.times.shape:
            raise ValueError(f"{type(self.baseline).__name__}.rate must give one rate a point; got {list(rates.shape)}")
        return rates.to(self._like.dtype)

    @torch.no_grad()
    def _kernel(self) -> Kernel:
        excitation, factor = self.excitation.factors()
        decay = self.decay().double()
        return Kernel(excitation * decay, decay, None if factor is None else factor.double())

    @torch.no_grad()
    def _arrays(self, weight: float | None = None) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """`weight` is an average event's, by default that of the marks seen."""
        left, right, decay = (
            None if part is None else part.double().cpu().numpy() for part in (*self.excitation.factors(), self.decay())
        )
        assert left is not None and decay is not None
        weight = marking.mean_weight(self) if weight is None else weight
        return left if weight == 1 else left * weight, right, decay

    def _penalised(self) -> list[tuple[Tensor, Tensor | None]]:
        return [self.excitation.factors()]

    def _link_slopes(self) -> dict[str, Any]:
        return {"excitation": marking.mean_weight(self)} if "excitation" in self._values() else {}

    def _observe(self, data: Events) -> None:
        if self.mark_effect is not None:
            self._marks = marking.sample_of(marking.marks_of(data, self.mark_effect)[data._scored])

    def _start(self, summary: Summary, attempt: int) -> None:
        if self.mark_effect == "exponential" and self._marks is not None:
            self.mark_reference.start(self._marks.mean())
            self.mark_coefficient.start(0.0)
        self.baseline._start(summary, 0.5)
        self.excitation._start(summary, 0.5 / (marking.mean_weight(self) or 1))
        self.decay.restart(lambda index: spread(summary, index, self.num_decays), attempt)

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        offspring = summary.exposure[:, None, None] / self.num_nodes if self.per_pair else summary.exposure.sum()
        sizes = self.baseline._sizes(summary) | self.excitation._sizes(summary)
        sizes[self.decay] = np.maximum(offspring * 0.25 / self.num_decays, 1)
        if self._marks is not None:
            for quantity in self.excitation._by_target():
                sizes[quantity] = sizes[quantity] * (marking.mean_weight(self) or 1)
            if self.mark_effect == "exponential":
                sizes[self.mark_coefficient] = 0.25 * summary.exposure.sum() * (self._marks.var() or 1)
        return sizes

    def _by_target(self) -> list[nn.Module]:
        return [*self.baseline._by_target(), *self.excitation._by_target(), *[self.decay] * self.per_pair]

    def _arguments(self) -> dict[str, Any]:
        sizes = {"num_nodes": self.num_nodes, "num_decays": self.num_decays, "per_pair": self.per_pair}
        marks = {} if self.mark_effect is None else {"mark_effect": self.mark_effect, "marks": self._marks}
        return sizes | {"baseline": self.baseline, "excitation": self.excitation} | marks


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
        self.baseline._start(summary, 1.0)

    def _arguments(self) -> dict[str, Any]:
        return {"num_nodes": self.num_nodes, "baseline": self.baseline}
