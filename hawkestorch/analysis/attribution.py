"""Who excites whom: event by event, link by link, and through whole cascades."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

from ..data.events import Events
from ..models.hawkes import Hawkes
from ..models.memory import require_memory
from ..models.model import require_model
from ..ops.autograd import Varying, sum_log_rates
from ..ops.backends import plan
from ..ops.cpu import parents
from ..ops.likelihood import VARYING_BATCH
from ..ops.probes import excited_at_rows
from ..ops.scan import Kernel
from .uncertainty import StandardErrors, quantile_of, standard_errors

BACKGROUND, HISTORY = -1, -2


class Attribution:
    """Probabilities under the model, given the events. All but `background` is worked out on first use."""

    def __init__(self, model: Hawkes, events: Events) -> None:
        self._model, self._events, self._kernel = model, events, model._kernel()
        timeline, baseline = events._timeline, model.baseline
        self._base = baseline._evaluate(baseline.rate, timeline.times, timeline.nodes)
        self._rates = self._base + excited_at_rows(timeline, self._kernel, model.backend)
        self.labels = events.labels
        self.background: np.ndarray = self._share(self._base)
        """`[N]`: the chance that an event had no parent."""

    def _share(self, parts: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return parts[self._events._scored] / self._rates[self._events._scored]

    def _inputs(self) -> tuple[Any, Any]:
        timeline, (amplitude, decay, factor) = self._events._timeline, self._kernel
        table = decay if decay.ndim == 3 else decay.expand(1, self._model.num_nodes, -1)
        parts = amplitude, amplitude.new_zeros(0, 1) if factor is None else factor, table
        return (timeline.times, timeline.nodes, timeline.offsets), tuple(
            x.detach().cpu().contiguous().numpy() for x in parts
        )

    @cached_property
    def _likeliest(self) -> tuple[np.ndarray, np.ndarray]:
        rows, kernel = self._inputs()
        amplitude, factor, decay = kernel
        most = np.einsum("prk,r->pk", amplitude, factor.max(0)) if len(factor) else amplitude.max(1)
        best, found = self._base.copy(), np.full(len(self._base), BACKGROUND)
        parents.likeliest_parents(rows, kernel, (most, decay.min(1) + np.zeros_like(most)), best, found)
        return np.append(self._positions(HISTORY), BACKGROUND)[found[self._events._scored]], self._share(best)

    def _positions(self, otherwise: int) -> np.ndarray:
        """Each row of the timeline's position among the scored events."""
        positions = np.full(len(self._base), otherwise)
        positions[self._events._scored] = np.arange(len(self._events))
        return positions

    @property
    def parent(self) -> np.ndarray:
        """`[N]`: the position of each event's likeliest parent; −1 if background is likelier, −2 if it is history."""
        return self._likeliest[0]

    @property
    def parent_probability(self) -> np.ndarray:
        """`[N]`: the chance that `parent` is right."""
        return self._likeliest[1]

    def by_source(self, events: Any = None) -> np.ndarray:
        """`[n, M]`: the chance that each source triggered each of `events`, which are positions; by default all."""
        rows = np.atleast_1d(np.flatnonzero(self._positions(-1) >= 0)[slice(None) if events is None else events])
        require_memory("a share for every event and source", 24 * len(rows) * len(self.labels), "ask for fewer events")
        distinct, order = np.unique(rows, return_inverse=True)
        places, out = np.full(len(self._base), -1), np.zeros((len(distinct), len(self.labels)))
        places[distinct] = np.arange(len(distinct))
        parents.rates_by_source(*self._inputs(), places, out)
        return out[order] / self._rates[rows, None]

    @cached_property
    def shares(self) -> np.ndarray:
        """`[target, source]`: the share of a target's events that each source triggered. The rest is background."""
        model, (amplitude, decay, factor) = self._model, self._kernel
        if factor is not None:
            require_memory("the whole matrix", 64 * len(factor) ** 2 * len(decay), "use by_source for chosen events")
            amplitude = torch.einsum("prk,qr->pqk", amplitude, factor)
        # amplitude · ∂ Σ log rate / ∂ amplitude is the expected number of events on each link.
        kernel = Kernel(amplitude.clone().requires_grad_(), decay)
        base = Varying(lambda batch: model._base_rates(batch).double(), [])
        with torch.enable_grad():
            total = sum_log_rates(plan(self._events._timeline, kernel, model.backend, VARYING_BATCH), base, kernel)
        expected = (amplitude * torch.autograd.grad(total, kernel.amplitude)[0]).sum(2).cpu().numpy()
        return expected / np.maximum(self._events._timeline.totals(model.num_nodes), 1)[:, None]

    def links(self, level: float | None = 0.95, top: int | None = None) -> pd.DataFrame:
        """The non-zero links, strongest first: source, target, strength, its interval (low, high) and mean delay.

        Strength is the expected number of direct offspring. `level=None` skips the standard errors, which take most
        of the time; a low-rank model has none.
        """
        has_errors = level is not None and "excitation" in self._model._values()
        errors = standard_errors(self._model, self._events) if has_errors else None
        return link_table(self._model, errors, level or 0.95, top, labels=self.labels)

    def total_effects(self) -> np.ndarray:
        """`[target, source]`: the events that one event of a source leads to, over all generations."""
        branching = self._model._branching()
        return branching.with_descendants(branching.dense(), "finite total effects")


def attribution(model: Hawkes, data: Events) -> Attribution:
    """Where the events came from, according to the model."""
    require_model(model)
    return Attribution(model, model._restated(data))


def link_table(
    model: Hawkes, errors: StandardErrors | None, level: float = 0.95, top: int | None = None, labels: Any = None
) -> pd.DataFrame:
    left, right, decay = model._arrays()
    targets = sources = np.arange(model.num_nodes)
    if right is not None and top is not None and model.num_nodes > 2000:
        # The strongest links join nodes that are large in some factor, so the matrix need not be formed.
        targets, sources = (np.unique(np.argsort(-side, 0)[:top]) for side in (left.sum(2), right))
    require_memory("a table of all links", 100 * len(targets) * len(sources), "ask for the strongest with top=")
    strengths = model._branching().block(targets, sources)
    rows, columns = np.nonzero(strengths)
    order = np.argsort(-strengths[rows, columns], kind="stable")[:top]
    strength, p, q = strengths[rows, columns][order], targets[rows[order]], sources[columns[order]]
    by_decay = left[p, q] if right is None else np.einsum("nrk,nr->nk", left[p], right[q])
    half = np.nan if errors is None or errors._links is None else ndtri(quantile_of(level)) * errors._links[p, q]
    names = np.array(labels or model.labels, dtype=object)
    table = {"source": names[q], "target": names[p], "strength": strength}
    table |= {"low": np.maximum(strength - half, 0), "high": strength + half}
    return pd.DataFrame(
        table | {"mean_delay": (by_decay / (decay[p, q] if model.per_pair else decay)).sum(1) / strength}
    )
