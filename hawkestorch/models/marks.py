"""How one number on each event, such as a magnitude or a trade's size, scales its excitation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.checks import as_floats, require
from ..data.events import Events
from ..data.timeline import Timeline
from ..ops.scan import Kernel

EFFECTS = (None, "proportional", "exponential")
KEPT = 1 << 16  # marks that a model remembers

Draw = Callable[[np.random.Generator, int], np.ndarray]


def marks_of(events: Events, effect: str) -> np.ndarray:
    """Every row's mark, history included."""
    if "marks" not in events._columns and len(events._timeline):
        raise ValueError(
            f"mark_effect={effect!r} needs events with marks; give marks=, or read a mark= column (--mark)"
        )
    marks = events._columns.get("marks", np.zeros(0))
    if effect == "proportional":
        events._require(marks >= 0, "marks must not be negative when excitation is proportional to them", marks)
    return marks


def sample_of(marks: np.ndarray) -> np.ndarray:
    """All of them, sorted, or evenly spaced ranks of very many."""
    ordered = np.sort(marks)
    return ordered if len(marks) <= KEPT else ordered[((np.arange(KEPT) + 0.5) * len(marks) / KEPT).astype(np.int64)]


def drawing_from(marks: Any) -> tuple[Draw, np.ndarray | None]:
    """A way to draw marks, and all their possible values if those are a list."""
    if isinstance(marks, torch.distributions.Distribution):

        def from_torch(random: np.random.Generator, size: int) -> np.ndarray:
            with torch.random.fork_rng([]):
                torch.default_generator.manual_seed(int(random.integers(2**63)))
                return _one_each(marks.sample((size,)), size)

        return from_torch, None
    if hasattr(marks, "rvs"):
        return lambda random, size: _one_each(marks.rvs(size=size, random_state=random), size), None
    if (values := np.atleast_1d(as_floats("marks", marks))).ndim != 1 or not len(values):
        raise ValueError("marks must be a list of values to draw from, or a torch or SciPy distribution")
    return lambda random, size: values[random.integers(len(values), size=size)], values


def _one_each(drawn: Any, size: int) -> np.ndarray:
    if (values := as_floats("marks", drawn)).size != size:
        raise ValueError("the distribution of marks must give one number for each event")
    return values.ravel()


def weights_of(marks: np.ndarray, model: Any) -> np.ndarray:
    if model.mark_effect == "proportional":
        require(marks >= 0, "marks must not be negative when excitation is proportional to them", marks)
        return marks
    coefficient, reference = (float(each().detach()) for each in (model.mark_coefficient, model.mark_reference))
    return np.exp(np.minimum(coefficient * (marks - reference), 200))  # capped, for a line search's wildest steps


def mean_weight(model: Any) -> float:
    if model.mark_effect is None:
        return 1.0
    if model._marks is None:
        warnings.warn("The model has not been fitted to any marks, so every event is taken to weigh 1", stacklevel=5)
        return 1.0
    return float(weights_of(model._marks, model).mean())


def with_slope(
    timeline: Timeline, above: np.ndarray, least: float, coefficient: Tensor, kernel: Kernel
) -> tuple[Timeline, Kernel]:
    """The same rates, in a form that is differentiable in the coefficient, although the scan's weights are not.

    A weight's derivative is weight · mark. So each row gets a twin of that weight, on one of M further sources whose
    amplitude is 0 and has the slope 1 in the coefficient. Weights may not be negative, so each mark is split into the
    `least` of all and its part `above` that.
    """
    assert timeline.weights is not None
    (amplitude, decay, factor), change = kernel, coefficient - coefficient.detach()
    weights = np.stack([timeline.weights, timeline.weights * above], 1).ravel()
    nodes = np.stack([timeline.nodes, timeline.nodes + kernel.num_sources], 1).ravel()
    edges = 2 * timeline.offsets, timeline.starts, timeline.ends
    doubled = Timeline(timeline.times.repeat(2), nodes, *edges, weights=weights, first=timeline.first)

    def both(values: Tensor, axis: int) -> Tensor:
        return torch.cat([values * (1 + change * least), values.detach() * change], axis)

    if factor is not None:
        return doubled, Kernel(amplitude, decay, both(factor, 0))
    return doubled, Kernel(both(amplitude, 1), decay.repeat(1, 2, 1) if kernel.per_pair else decay)
