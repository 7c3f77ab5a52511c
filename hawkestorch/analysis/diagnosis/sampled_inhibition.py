"""Trying inhibition on large data, where its passes are slow: fit a sample, and then step to all the events."""

from dataclasses import replace

import numpy as np

from ...data.sequences import EventRecord
from ...data.shard import DataRecord
from ...design.signed import SignedDesign
from ...models.hawkes import Hawkes
from ...models.model import Model, adopt
from ...ops.inhibition import Pass
from ...optimization.newton.samples import stretches
from ...parts.excitations import Masked
from ...support.threads import in_turns
from ...training.result import FitResult

SAMPLE_EVENTS = 4000
_NUDGE = 1e-3  # of the softplus's scale, by which a difference moves the drive


def sample_of(data: DataRecord) -> EventRecord | None:
    """Evenly spread stretches; None if there are not many more events in all."""
    if not isinstance(data, EventRecord) or len(data) <= 1.5 * SAMPLE_EVENTS:
        return None
    return data.with_rows(stretches(data.timeline, SAMPLE_EVENTS), {}, None)


def extended(model: Model, result: FitResult, data: DataRecord, price: float) -> tuple[Model, FitResult]:
    """From a sample's fit, a model of all the data, whose mask holds the links that gain their `price` there."""
    size = model.num_nodes
    count = model.process.kernel.num_components
    design = SignedDesign(model.process, data.timeline)
    sweep = design.sweep()
    start = design.read()
    steps = in_turns(lambda target: _stepped(sweep, target, start[target], count, price), range(size))
    values = np.array([own for _, own in steps])
    links = values[:, design.link_columns].reshape(size, size, count)
    whole = Hawkes(
        baseline=values[:, 0],
        excitation=Masked(links.any(2), links),
        decay=values[:, -count:],
        response=model.process.response,
        per_target=True,
    )
    adopt(whole, data)
    return whole, replace(result, log_likelihood=sum(log_likelihood for log_likelihood, _ in steps))


def _stepped(sweep: Pass, target: int, start: np.ndarray, count: int, price: float) -> tuple[float, np.ndarray]:
    """The log-likelihood and the values after a Newton step in the baseline and the links, in which it is concave."""
    before, slopes = sweep.of_target(target, start)
    size = len(start) - count
    # A link adds its value times its decay to the drive.
    nudges = _NUDGE * sweep.scale / np.append(1, np.resize(start[size:], size - 1))
    curvature = np.empty((size, size))
    for column, nudge in enumerate(nudges):
        nudged = start.copy()
        nudged[column] += nudge
        curvature[column] = (slopes - sweep.of_target(target, nudged)[1])[:size] / nudge
    curvature = (curvature + curvature.T) / 2
    values = start.copy()
    values[:size] = _best_with_priced_links(curvature, slopes[:size] + curvature @ start[:size], count, price)
    values[0] = max(values[0], 0)
    after = sweep.of_target(target, values)[0]
    added = _num_links(values, count) - _num_links(start, count)
    return (after, values) if after - price * added > before else (before, start)


def _num_links(values: np.ndarray, count: int) -> int:
    return int(values[1:-count].reshape(-1, count).any(1).sum())


def _best_with_priced_links(curvature: np.ndarray, pull: np.ndarray, count: int, price: float) -> np.ndarray:
    """The maximum of pull · x − x · curvature · x / 2, without the links that gain under `price`, the weakest first."""
    scales = np.sqrt(curvature.diagonal().clip(1e-300))
    scaled = curvature / np.outer(scales, scales)
    sources = np.arange(-1, len(pull) - 1) // count  # −1 for the baseline

    def best(is_free: np.ndarray) -> np.ndarray:
        point = np.zeros(len(pull))
        point[is_free] = np.linalg.lstsq(scaled[np.ix_(is_free, is_free)], (pull / scales)[is_free], 1e-4)[0]
        return point / scales

    is_free = curvature.diagonal() > 0
    while len(kept := np.unique(sources[is_free & (sources >= 0)])):
        losses = [pull @ (best(is_free) - best(is_free & (sources != source))) / 2 for source in kept]
        if min(losses) >= price:
            break
        is_free &= sources != kept[np.argmin(losses)]
    return best(is_free)
