"""The autograd functions. Each finds its gradients during its forward pass, batch by batch, and keeps only those."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline
from .device import free_devices, reweighed, stream, upload
from .graphs import warn_of_other_sources
from .hidden import hidden_decay_masses
from .scan import Backend, ScanKernel, Sparsity, State

_FITTING_SIZE = "the batch size that fits in memory"
_SMALLEST_BATCH = 1024
ONLY_FIRST_DERIVATIVES = (
    "the log-likelihood has hand-derived first derivatives only, so it cannot be differentiated twice; use "
    "ht.standard_errors for its curvature, or take differences of the gradient"
)


class Varying(NamedTuple):
    """A base rate that differs from row to row: any differentiable function of a batch and of `parameters`."""

    rate: Callable[[Timeline], Tensor]
    parameters: Sequence[Tensor]


@dataclass(frozen=True)
class Pass:
    """One sweep over a timeline.

    If the timeline is a rank's part of a longer one, `exchange` trades this part's summary for the state before it.
    """

    timeline: Timeline
    backend: Backend
    batch_size: int
    exchange: Callable[[State, Tensor], State] | None = None
    weight: Callable[[Tensor], Tensor] | None = None  # of the timeline's marks

    def batches(self, device: torch.device) -> Iterator[Timeline]:
        size = min(self.batch_size, self.timeline.cache.get(_FITTING_SIZE, self.batch_size))
        for batch in stream(self.timeline, size, device):
            yield batch if self.weight is None else reweighed(batch, device, self.weight)

    def weighed_on_cpu(self, device: torch.device) -> Timeline:
        """With the weights that the batches have on `device`."""
        timeline = self.timeline
        if self.weight is None or timeline.marks is None:
            return timeline
        weights = self.weight(upload(timeline.marks, device)).cpu().numpy()
        return replace(timeline, weights=weights if timeline.weights is None else timeline.weights * weights)

    def within_memory(self, run: Callable[[], Tensor]) -> Tensor:
        """If the device runs out of memory, try again with batches of half the size, which later passes keep."""
        while True:
            try:
                return run()
            except torch.OutOfMemoryError:
                size = min(self.batch_size, len(self.timeline), self.timeline.cache.get(_FITTING_SIZE, self.batch_size))
            if size <= _SMALLEST_BATCH or self.exchange is not None:  # the other ranks would not try again
                raise MemoryError(
                    f"the device ran out of memory with batches of {size:,} events. Lower batch_size, use "
                    "dtype=torch.float32, a mask or a low-rank excitation, or stream the events from a store"
                )
            self.timeline.cache[_FITTING_SIZE] = size // 2
            free_devices()

    def with_states(self, kernel: ScanKernel) -> Iterator[tuple[Timeline, State]]:
        """Each batch, with the state at its first row."""
        decay = kernel.decay
        num_sources = kernel.num_sources
        state = State.empty(decay, num_sources)
        if self.exchange is not None:
            state = self.exchange(self.summary(decay, num_sources), decay)
        remaining = len(self.timeline)
        for batch in self.batches(decay.device):
            state = state.entering(batch, decay)
            yield batch, state
            if remaining := remaining - len(batch):
                state = state.then(self.backend.summarise(batch, decay, num_sources), decay)

    def summary(self, decay: Tensor, num_sources: int) -> State:
        """The state that this timeline alone leaves at its last row."""
        state = State.empty(decay, num_sources)
        for batch in self.batches(decay.device):
            if batch.last == self.timeline.last:
                state = state.then(self.backend.summarise(batch, decay, num_sources), decay)
        return state


class _FirstOrderOnly(torch.autograd.Function):
    """A gradient, tied to the value that it is of, so that differentiating it again is an error and not zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, value: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        raise NotImplementedError(ONLY_FIRST_DERIVATIVES)


def _guarded(gradient: Tensor, value: Tensor) -> Tensor:
    return _FirstOrderOnly.apply(gradient, value) if torch.is_grad_enabled() else gradient


class Precomputed(torch.autograd.Function):
    """A scalar whose gradients `forward` has already left in the context, for the inputs after the first."""

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        value, *gradients = ctx.saved_tensors
        pairs = zip(gradients, ctx.dtypes, strict=True)
        return None, *(None if each is None else (_guarded(each, value) * upstream).to(dtype) for each, dtype in pairs)


def keep(ctx: Any, value: Tensor, inputs: Sequence[Tensor | None], gradients: Sequence[Tensor | None]) -> None:
    """A parameter that no batch touched has a gradient of zeros."""
    needed = ctx.needs_input_grad[1:]
    ctx.dtypes = [None if tensor is None else tensor.dtype for tensor in inputs]
    ctx.save_for_backward(
        value,
        *(
            None if tensor is None or not need else torch.zeros_like(tensor) if gradient is None else gradient
            for tensor, gradient, need in zip(inputs, gradients, needed, strict=True)
        ),
    )


def _add(totals: list[Tensor | None], terms: Iterable[Tensor | None]) -> None:
    for index, term in enumerate(terms):
        if term is not None:
            total = totals[index]
            totals[index] = term.double() if total is None else total + term


def _gradients(output: Tensor, parameters: Sequence[Tensor], upstream: Tensor | None = None) -> Sequence[Tensor | None]:
    warn_of_other_sources(output, parameters)
    if not (output.requires_grad and parameters):
        return [None] * len(parameters)
    return torch.autograd.grad(output, parameters, upstream, allow_unused=True)


class _Setting(NamedTuple):
    sweep: Pass
    varying: Varying | None
    sparsity: Sparsity | None
    gradient: bool


class _LogRates(Precomputed):
    """Σ_i count_i · log rate_i, where, with S the state just before event i and U its lag-weighted twin,

    rate_i                         = base_i + Σ_k amplitude[m_i, :, k] · S[:, k]
    ∂ log rate_i / ∂ base_i        = 1 / rate_i
    ∂ log rate_i / ∂ amplitude[m_i] = S / rate_i
    ∂ log rate_i / ∂ decay_k       = −amplitude[m_i, :, k] · U[:, k] / rate_i
    """

    @staticmethod
    def forward(
        ctx: Any, setting: _Setting, amplitude: Tensor, decay: Tensor, factor: Tensor | None, *of_base: Tensor
    ) -> Tensor:
        """`of_base` is the constant base rate, or the parameters of a varying one."""
        sweep, varying, sparsity, gradient = setting
        inputs = [amplitude, decay, factor, *of_base]
        # Detached, because worker threads do not inherit no_grad.
        kernel = ScanKernel(amplitude.detach(), decay.detach(), None if factor is None else factor.detach(), sparsity)
        value = kernel.decay.new_zeros((), dtype=torch.float64)
        totals: list[Tensor | None] = [None] * len(inputs)
        for batch, state in sweep.with_states(kernel):
            with torch.set_grad_enabled(gradient):
                base = of_base[0] if varying is None else varying.rate(batch)
            score = sweep.backend.score(batch, state, base.detach(), kernel, varying is not None, gradient)
            value = value + score.value
            if gradient:
                d_base: Sequence[Tensor | None] = [score.d_base]
                if varying is not None:
                    assert score.inverse is not None
                    d_base = _gradients(base, varying.parameters, score.inverse.to(base.dtype))
                _add(totals, [score.d_amplitude, score.d_decay, score.d_factor, *d_base])
        if gradient:
            keep(ctx, value, inputs, totals)
        return value


class _KernelMass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sweep: Pass, decay: Tensor, num_sources: int) -> Tensor:
        zeros = State.empty(decay, num_sources)
        mass = zeros.total
        slope = zeros.lagged
        for batch in sweep.batches(decay.device):
            batch_mass, batch_slope = sweep.backend.kernel_mass(batch, decay, num_sources)
            mass = mass + batch_mass
            slope = slope + batch_slope
        ctx.save_for_backward(mass, slope, decay)
        return mass

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor, None]:
        mass, slope, decay = ctx.saved_tensors
        return None, (_guarded(slope, mass) * upstream).sum_to_size(decay.shape).to(decay.dtype), None


class _HiddenMass(_KernelMass):
    @staticmethod
    def forward(ctx: Any, sweep: Pass, decay: Tensor, shape: tuple[int, int]) -> Tensor:  # type: ignore[override]
        num_targets, num_sources = shape
        rates = decay.detach().double().cpu().numpy()
        rates = np.broadcast_to(rates, (len(rates) if rates.ndim == 3 else 1, num_sources, rates.shape[-1]))
        timeline = sweep.weighed_on_cpu(decay.device)
        found = [hidden_decay_masses(timeline, each, num_targets) for each in rates.transpose(2, 0, 1)]
        masses, slopes, _ = np.stack(found, -1).swapaxes(0, 1)
        mass = upload(masses, decay.device)
        ctx.save_for_backward(mass, upload(slopes / rates, decay.device), decay)
        return mass


class _SumOfTerms(Precomputed):
    @staticmethod
    def forward(ctx: Any, terms: Iterable[Callable[[], Tensor]], *parameters: Tensor) -> Tensor:
        value = parameters[0].new_zeros((), dtype=torch.float64)
        totals: list[Tensor | None] = [None] * len(parameters)
        for term in terms:
            with torch.enable_grad():
                part = term()
            value = value + part.detach()
            _add(totals, _gradients(part, parameters))
        keep(ctx, value, parameters, totals)
        return value


def sum_log_rates(sweep: Pass, base: Tensor | Varying, kernel: ScanKernel) -> Tensor:
    """The first half of a log-likelihood, as a float64 scalar."""
    varying = base if isinstance(base, Varying) else None
    of_base = base.parameters if isinstance(base, Varying) else [base]
    inputs = [kernel.amplitude, kernel.decay, kernel.factor, *of_base]
    gradient = torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in inputs)
    if varying is not None and not gradient and torch.is_grad_enabled() and len(sweep.timeline):
        warn_of_other_sources(varying.rate(sweep.timeline.slice(0, 1)), [])
    setting = _Setting(sweep, varying, kernel.sparsity, gradient)
    return sweep.within_memory(lambda: _LogRates.apply(setting, *inputs))


def kernel_mass(sweep: Pass, decay: Tensor, num_sources: int) -> Tensor:
    """The offspring that each source's events would have inside the windows at an excitation of 1: `[G, Q, K]`."""
    return sweep.within_memory(lambda: _KernelMass.apply(sweep, decay, num_sources))


def hidden_mass(sweep: Pass, kernel: ScanKernel) -> Tensor:
    """The part of `kernel_mass` that falls in unobserved periods: `[1 or P, Q, K]`."""
    return _HiddenMass.apply(sweep, kernel.decay, (len(kernel.amplitude), kernel.num_sources))


def sum_of_terms(terms: Iterable[Callable[[], Tensor]], parameters: Sequence[Tensor]) -> Tensor | float:
    """A differentiable sum that holds one term's graph at a time."""
    if torch.is_grad_enabled() and parameters:
        return _SumOfTerms.apply(terms, *parameters)
    return sum((term().double() for term in terms), 0.0)
