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
from ..support.arguments import as_floats, is_one_of, require
from .autograd import Pass, Varying, hidden_mass, kernel_mass, sum_log_rates
from .backends import plan
from .device import constant_on
from .exchange import state_before
from .scan import ScanKernel

VARYING_BATCH = 1 << 18  # a varying baseline holds its autograd graph for a whole batch


def log_likelihood(
    events: Events,
    baseline: Tensor | ArrayLike,
    excitation: Tensor | ArrayLike,
    decay: Tensor | ArrayLike,
    *,
    backend: str = "auto",
    batch_size: int | None = None,
) -> Tensor:
    """The exact log-likelihood, differentiable in all three parameters.

        rate_p(t) = baseline_p + Σ_{j: t_j < t} Σ_k excitation[p, m_j, k] · decay_k · exp(−decay_k (t − t_j))

    Args:
        baseline: `[M]`.
        excitation: `[M, M, K]`, indexed `[target, source]`: the expected number of direct offspring.
        decay: `[K]`, or `[M, M, K]` for a decay per pair.
        backend: "numba" (what "auto" means on a CPU), "triton" (on a GPU) or "torch" (any device).
        batch_size: events scanned at a time. It bounds memory and does not change the result.

    Returns:
        A scalar with the parameters' dtype, float64 or float32.
    """
    record = record_of(require_events("events", events))
    given = {"baseline": baseline, "excitation": excitation, "decay": decay}
    kinds = {(value.dtype, value.device) for value in given.values() if isinstance(value, Tensor)}
    dtype, device = next(iter(kinds), (torch.float64, torch.device("cpu")))
    if len(kinds) > 1 or dtype not in (torch.float32, torch.float64):
        found = ", ".join(sorted(f"{dtype} on {device}" for dtype, device in kinds))
        raise ValueError(
            f"baseline, excitation and decay must be all float64 or all float32, on one device; got {found}"
        )
    baseline, excitation, decay = (
        value if isinstance(value, Tensor) else torch.tensor(as_floats(name, value), dtype=dtype, device=device)
        for name, value in given.items()
    )
    nodes = events.num_nodes
    decays = decay.shape[-1] if decay.ndim else 0
    if decays == 0 or decay.shape not in ((decays,), (nodes, nodes, decays)):
        raise ValueError(f"decay must have shape [K] or [{nodes}, {nodes}, K]; got {list(decay.shape)}")
    for name, value, shape in ("baseline", baseline, [nodes]), ("excitation", excitation, [nodes, nodes, decays]):
        if list(value.shape) != shape:
            raise ValueError(f"{name} must have shape {shape} for these events and decays; got {list(value.shape)}")
    _check_signs(baseline=baseline, excitation=excitation, decay=decay)
    scored = excited_terms(
        Shard.of(record), baseline, ScanKernel(excitation * decay, decay), excitation, backend, batch_size
    )
    return (scored - constant_total(baseline, record.timeline.watch)).to(dtype)


def is_by_sequence(reduction: object) -> bool:
    if not is_one_of(reduction, "sum", "sequence"):
        raise ValueError(f'reduction must be "sum" or "sequence"; got {reduction!r}')
    return reduction == "sequence"


def constant_total(rates: Tensor, watch: Watch) -> Tensor:
    """The events that `[M]` constant rates bring while they are observed, in float64."""
    if not watch.missed:
        return rates.double().sum() * watch.duration
    missed = np.bincount(watch.missed.nodes, watch.missed.lengths, len(rates))
    return rates.double() @ constant_on(watch.duration - missed, rates.device)


def _check_signs(**parameters: Tensor) -> None:
    """One wait for the device, before the pass. Models skip it, since their parameters cannot go wrong."""
    ranges = torch.stack([torch.stack(value.detach().aminmax()) for value in parameters.values()]).tolist()
    for (name, value), (least, most) in zip(parameters.items(), ranges, strict=True):
        if not (least > 0 or (least == 0 and name != "decay")) or most == torch.inf:
            require_sign(name, value, strict=name == "decay")


def require_sign(name: str, value: Tensor | ArrayLike, strict: bool) -> None:
    array = as_floats(name, value)
    require(array > 0 if strict else array >= 0, f"{name} must {'be positive' if strict else 'not be negative'}", array)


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
