"""The log-likelihood under a signed drive in torch operations, for any device.

It holds one batch's graph at a time. The state between batches is kept by source with its lag-weighted twin, which
gives its slope in the decays, so no graph has to reach back into an earlier batch.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from . import blelloch
from .autograd import sum_of_terms
from .cpu.inhibition.rates import EXPONENTIAL, FAR, LARGEST_EXPONENT, PLACES, WEIGHTS
from .inhibition import DecayPass

_HALVINGS = 60
_ENTRIES = 1 << 21  # of a batch's states
_NEGLIGIBLE = 1e-11  # a stretch this short, in delays of the fastest term that is left, needs no zero found


class Rates(Protocol):
    """A response."""

    def forward(self, baseline: Tensor, excited: Tensor) -> Tensor: ...
    def log_rates(self, baseline: Tensor, excited: Tensor) -> Tensor: ...


class _Drives(NamedTuple):
    """In each gap, events add Σ_k terms_k exp(−decay_k s)."""

    baseline: Tensor  # [gaps]
    terms: Tensor  # [gaps, K]
    decay: Tensor  # [gaps, K]


class _Stretches(NamedTuple):
    """Parts of gaps."""

    gaps: Tensor  # which each lies in
    low: Tensor
    high: Tensor

    def where(self, is_kept: Tensor) -> "_Stretches":
        return _Stretches(self.gaps[is_kept], self.low[is_kept], self.high[is_kept])


def log_likelihood(sweep: DecayPass, targets: range, values: Tensor, response: Rates, batch_size: int | None) -> Tensor:
    """As `inhibition.LogLikelihood`."""
    timeline = sweep.timeline
    num_decays = sweep.num_decays
    timeline.verify()
    own = values[targets.start :: targets.step]
    size = batch_size or max(_ENTRIES // (2 * own[:, sweep.width - 1 :].numel() + 1), 16)

    def terms() -> Iterator[Callable[[], Tensor]]:
        if not len(own):
            return
        for sequence in range(len(timeline.starts)):
            decay = own.detach()[:, None, -num_decays:]
            carried = decay.new_zeros(2, len(own), len(values), num_decays)
            for gaps, sources, widths, counted, levels in _batches(sweep, sequence, targets, size, own.device):
                nodes = torch.arange(len(values), device=own.device)
                arrivals = carried.new_zeros(len(gaps), *carried.shape)
                arrivals[:, 0] = (sources[:, None] == nodes)[:, None, :, None]
                arrivals[0] += carried
                shape = len(gaps), 2, len(own), -1
                states = blelloch.scan(gaps, arrivals.view(shape), decay.repeat(1, 1, len(values)).transpose(0, 1))
                states = states.view(arrivals.shape)
                is_scored = counted[:, None] == nodes[targets.start :: targets.step]
                yield partial(_of_batch, sweep, response, own, states, widths, is_scored, levels)
                carried = states[-1]

    return torch.as_tensor(
        sum_of_terms(terms(), [own] if own.requires_grad else []), dtype=own.dtype, device=own.device
    )


def _batches(
    sweep: DecayPass, sequence: int, targets: range, size: int, device: torch.device
) -> Iterator[tuple[Tensor, ...]]:
    """Steps in time: the gap before each, the source that then arrives, the width of the stretch after it that is
    integrated for each target, the node that is scored at it (−1 for none) and the baseline's level from it on.

    An event is scored in a step of its own, before all arrivals of its instant. A batch's first step has no gap.
    """
    timeline = sweep.timeline
    low, high = timeline.offsets[sequence : sequence + 2]
    start = timeline.starts[sequence]
    end = timeline.ends[sequence]
    hidden = timeline.hidden
    edges = np.append(hidden[hidden.sequences == sequence].edges, sweep.edges)
    now = min(timeline.times[low], start) if high > low else start
    while True:
        stop = min(low + size, high)
        if stop < high:  # ties stay together
            stop = low + np.searchsorted(timeline.times[low:high], timeline.times[stop - 1], "right")
        times = timeline.times[low:stop]
        nodes = timeline.nodes[low:stop]
        until = end if stop == high else timeline.times[stop]
        cuts = np.append([now, np.clip(start, now, until)], edges[(edges > now) & (edges < until)])
        steps = np.concatenate([cuts, times, times, [until]])
        none = np.full(len(times), -1)
        sources = np.concatenate([np.full(len(cuts), -1), none, nodes, [-1]])
        counted = np.concatenate([np.full(len(cuts), -1), np.where(times >= start, nodes, -1), none, [-1]])
        order = np.argsort(steps, kind="stable")
        gaps = np.diff(steps[order], prepend=now)
        is_observed = (steps[order, None] >= start) & ~hidden.covers(sequence, np.array(targets), steps[order, None])
        widths = np.append(gaps[1:], 0)[:, None] * is_observed
        columns = gaps, sources[order], widths, counted[order], sweep.edges.searchsorted(steps[order], "right")
        yield tuple(torch.as_tensor(each, device=device) for each in columns)
        if stop == high:
            return
        low = stop
        now = until


def _of_batch(
    sweep: DecayPass, response: Rates, values: Tensor, states: Tensor, widths: Tensor, is_scored: Tensor, levels: Tensor
) -> Tensor:
    count = states.shape[-1]
    baseline = values[:, levels].T
    decay = values[:, -count:]
    excitation = values[:, sweep.width : -count].reshape(states.shape[2:])
    sums = (states * excitation).sum(3)
    terms = decay * (sums[:, 0] - (decay - decay.detach()) * sums[:, 1])  # [steps, targets, K]
    logs = response.log_rates(baseline[is_scored], terms.sum(2)[is_scored]).sum()

    steps, targets = (widths > 0).nonzero().T
    drives = _Drives(baseline[steps, targets], terms[steps, targets], decay[targets])
    with torch.no_grad():
        linear, curved = _stretches(drives, widths[steps, targets], sweep.scale)
    return logs - _linear_integral(drives, linear) - (_panel_integral(response, drives, curved) if sweep.scale else 0)


def _stretches(drives: _Drives, widths: Tensor, scale: float) -> tuple[_Stretches, _Stretches]:
    """Halve each gap until bounds on the drive settle every stretch of it.

    Gives those where the rate is the drive, and those where it needs quadrature.
    """
    baseline, terms, decay = drives
    is_exponential = scale == EXPONENTIAL
    baseline = baseline * (not is_exponential)  # which then only multiplies the rate
    scale = abs(scale)
    gaps = torch.arange(len(widths), device=widths.device)
    low = torch.zeros_like(widths)
    high = widths
    linear = []
    curved = []
    for depth in range(_HALVINGS + 1):
        first, last = (terms[gaps] * torch.exp(-decay[gaps] * edge[:, None]) for edge in (low, high))
        least = baseline[gaps] + torch.minimum(first, last).sum(1)
        most = baseline[gaps] + torch.maximum(first, last).sum(1)
        speeds = decay[gaps] * (first.abs() > 1e-14 * (scale + baseline[gaps, None].abs()))
        spans = speeds.amax(1) * (high - low)
        is_linear = (least >= FAR * scale) & (not is_exponential)
        is_open = ~is_linear & (most > -FAR * scale)
        is_small = (spans < 2) & (most - least <= 2 * scale) if scale else spans < _NEGLIGIBLE
        is_small |= (depth == _HALVINGS) | (most > (LARGEST_EXPONENT if is_exponential else torch.inf))
        stretches = _Stretches(gaps, low, high)
        linear.append(stretches.where(is_linear))
        curved.append(stretches.where(is_open & is_small))
        gaps, low, high = stretches.where(is_open & ~is_small)
        if not len(gaps):
            break
        middle = (low + high) / 2
        gaps = gaps.repeat(2)
        low = torch.cat([low, middle])
        high = torch.cat([middle, high])
    return _joined(linear), _joined(curved)


def _joined(parts: list[_Stretches]) -> _Stretches:
    return _Stretches._make(torch.cat(column) for column in zip(*parts, strict=True))


def _linear_integral(drives: _Drives, stretches: _Stretches) -> Tensor:
    baseline, terms, decay = drives
    gaps, low, high = stretches
    rates = decay[gaps]
    masses = -torch.exp(-rates * low[:, None]) * torch.expm1(-rates * (high - low)[:, None]) / rates
    return baseline[gaps] @ (high - low) + (terms[gaps] * masses).sum()


def _panel_integral(response: Rates, drives: _Drives, stretches: _Stretches) -> Tensor:
    baseline, terms, decay = drives
    gaps, low, high = stretches
    lags = low[:, None] + (high - low)[:, None] * low.new_tensor(PLACES)
    excited = (terms[gaps, None] * torch.exp(-decay[gaps, None] * lags[:, :, None])).sum(2)
    return (high - low) @ response.forward(baseline[gaps, None], excited) @ low.new_tensor(WEIGHTS)
