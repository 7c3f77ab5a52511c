"""The Hawkes log-likelihood, put together from the autograd functions."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..data.events import Events, require_events
from ..data.periods import Watch
from ..data.shard import Shard
from ..data.views import record_of
from ..support.arguments import as_count
from .autograd import Pass, Varying, hidden_mass, kernel_mass, sum_log_rates
from .backends import plan
from .checks import as_tensors, is_by_sequence, require_shapes, require_signs, warn_of_unused_marks
from .device import constant_on
from .exchange import state_before
from .layer import log_likelihoods
from .modes import is_traced, without_autocast
from .scan import ScanKernel

VARYING_BATCH = 1 << 18  # a varying baseline holds its autograd graph for a whole batch


def log_likelihood(
    events: Events,
    baseline: Tensor | ArrayLike,
    excitation: Tensor | ArrayLike,
    decay: Tensor | ArrayLike,
    weights: Tensor | ArrayLike | None = None,
    reduction: str = "sum",
    *,
    backend: str = "auto",
    batch_size: int | None = None,
) -> Tensor:
    """The exact log-likelihood, differentiable in the three parameters and the weights.

        rate_p(t) = baseline_p + Σ_{j: t_j < t} w_j Σ_k excitation[p, m_j, k] · decay_k · exp(−decay_k (t − t_j))

    It works under `torch.compile`, `torch.func.grad` and `torch.autocast`.

    Args:
        baseline: `[M]`, or `[B, M]` for each of the B sequences.
        excitation: `[M, M, K]` or `[B, M, M, K]`, indexed `[target, source]`: the expected number of direct offspring.
        decay: `[K]` or `[B, K]`, or `[M, M, K]` for a decay per pair.
        weights: `[B, L]`, laid out like `events.to_padded()`. Each is 1 by default, and the padding is ignored.
        reduction: "sum" for a scalar, or "sequence" for `[B]`.
        backend: "numba" (what "auto" means on a CPU), "triton" (on a GPU) or "torch" (any device).
        batch_size: events scanned at a time, in a sum with shared parameters and no weights. It bounds memory and
            does not change the result.

    Returns:
        A tensor with the parameters' dtype, float64 or float32. Under autocast, half precision becomes float32.
    """
    record = record_of(require_events("events", events))
    by_sequence = is_by_sequence(reduction)
    given = {"baseline": baseline, "excitation": excitation, "decay": decay}
    tensors = as_tensors(given if weights is None else given | {"weights": weights})
    baseline, excitation, decay = (tensors[name] for name in given)
    require_shapes(baseline, excitation, decay, len(record.timeline.tensors().starts), record.num_nodes)
    if batch_size is not None:
        as_count("batch_size", batch_size)
    has_unused_marks = weights is None and "marks" in record.columns
    is_shared = baseline.ndim == 1 and excitation.ndim == 3 and decay.ndim != 2
    if is_shared and weights is None and not by_sequence and not is_traced(tensors.values()):
        if has_unused_marks:
            warn_of_unused_marks()
        require_signs(tensors)
        with without_autocast(baseline.device):
            kernel = ScanKernel(excitation * decay, decay)
            scored = excited_terms(Shard.of(record), baseline, kernel, excitation, backend, batch_size)
            return (scored - constant_total(baseline, record.timeline.watch)).to(baseline.dtype)
    values = log_likelihoods(
        record.timeline,
        baseline,
        excitation,
        decay,
        backend,
        weights=tensors.get("weights"),
        width=record.padded_width,
        is_checked=True,
        has_unused_marks=has_unused_marks,
    )
    return (values if by_sequence else values.sum()).to(baseline.dtype)


def constant_total(rates: Tensor, watch: Watch) -> Tensor:
    """The events that `[M]` constant rates bring while they are observed, in float64."""
    if not watch.missed:
        return rates.double().sum() * watch.duration
    missed = np.bincount(watch.missed.nodes, watch.missed.lengths, len(rates))
    return rates.double() @ constant_on(watch.duration - missed, rates.device)


def excited_terms(
    shard: Shard,
    base: Tensor | Varying,
    kernel: ScanKernel,
    excitation: Tensor | None,
    backend: str,
    batch_size: int | None,
) -> Tensor:
    """All of a shard's log-likelihood but the baseline's integral, in float64.

    `excitation` is the offspring that the kernel's amplitudes stand for: by default, amplitude / decay.
    """
    sweep = planned_pass(shard, base, kernel, backend, batch_size)
    return sum_log_rates(sweep, base, kernel) - expected_offspring(sweep, kernel, excitation)


def planned_pass(
    shard: Shard, base: Tensor | Varying, kernel: ScanKernel, backend: str, batch_size: int | None
) -> Pass:
    sweep = plan(shard.timeline, kernel, backend, batch_size, state_before if shard.num_ranks > 1 else None)
    sweep = replace(sweep, weight=shard.weight)
    if batch_size is None and isinstance(base, Varying):
        return replace(sweep, batch_size=min(sweep.batch_size, VARYING_BATCH))
    return sweep


def expected_offspring(sweep: Pass, kernel: ScanKernel, excitation: Tensor | None) -> Tensor:
    """In the observed parts of the windows. `excitation` is as for `excited_terms`."""
    mass = kernel_mass(sweep, kernel.decay, kernel.num_sources)
    return _offspring_of(mass - hidden_mass(sweep, kernel) if sweep.timeline.hidden else mass, kernel, excitation)


def hidden_offspring(sweep: Pass, kernel: ScanKernel) -> Tensor | float:
    """In their unobserved parts."""
    return _offspring_of(hidden_mass(sweep, kernel), kernel, None) if sweep.timeline.hidden else 0.0


def _offspring_of(mass: Tensor, kernel: ScanKernel, excitation: Tensor | None) -> Tensor:
    """`mass` is `[1 or P, Q, K]`."""
    excitation = kernel.amplitude / kernel.decay if excitation is None else excitation
    if kernel.factor is not None:
        mass = kernel.factor.double().T @ mass
    if kernel.sparsity is not None:
        targets = torch.arange(len(mass), device=mass.device)[:, None] if len(mass) > 1 else 0
        return (excitation * mass[targets, kernel.sparsity.sources]).sum()
    offspring = excitation if kernel.per_pair or len(mass) > 1 else excitation.sum(0, dtype=torch.float64)
    return (offspring * mass).sum()
