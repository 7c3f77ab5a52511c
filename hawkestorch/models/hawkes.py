"""The linear Hawkes process."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..data.sequences import EventRecord
from ..design.design import mask_of
from ..engines.events import EventEngine
from ..engines.exponential_sums import MixtureEngine
from ..engines.inhibition import SignedScanEngine, SignedSplineEngine
from ..engines.layered import LayeredEngine, LayeredMixtureEngine
from ..engines.pairs import PairsEngine
from ..engines.renewal import RenewalEngine
from ..engines.scan import ScanEngine
from ..engines.splines import SplineEngine
from ..parts.baselines import Walk
from ..parts.baselines.base import Baseline, as_baseline
from ..parts.excitations import Dense, Excitation, LowRank, Masked, built
from ..parts.kernels import Spline
from ..parts.kernels.base import Kernel, require_consistent
from ..parts.kernels.exponential import ByTarget, Exponential
from ..parts.marks import as_mark_effect
from ..parts.process import Process
from ..parts.renewal import Renewal, as_renewal
from ..parts.responses import Response, as_response
from ..parts.starts import agreed, nodes_in
from ..parts.transmission import Transmission
from ..support.arguments import as_floats
from .combinations import require_combinable
from .continuous import ContinuousModel
from .features import Feature, backend_features, excitation_features, kernel_features, present
from .keywords import explaining_keywords
from .model import Model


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
        kernel: one from `ht.kernels`, or your own, in place of the exponentials. K is then its own.
        per_pair: learn a decay for each pair when `decay` is left out, or starts the same for all.
        response: "rectified", "softplus", "exponential", or one from `ht.responses`. The rate is then that function of
            the sum above, and `excitation` may be negative. It takes a baseline of steps, and exponentials or a Spline.
        per_target: with a response, learn decays for each target. `decay` may then be `[M, K]`.
        renewal: True, a number of bumps or an `ht.Renewal`, for a curve in the time since the previous event.
        transmission: any baseline, as one curve with a mean of 1 that multiplies each event's excitation, at its time.
        mark_effect: how `Events.marks` scale an event's excitation: "proportional", by the mark itself, or
            "exponential", by exp(mark_coefficient · (mark − mark_reference)). The coefficient is learned. The reference
            is held: if left out it is 0, until a fit makes it the mean mark, unless an excitation was given.
        marks: the values that simulated marks are drawn from. A fit takes the data's.
        fixed: names of parameters that a fit must leave alone.
        backend, batch_size: as in `ht.ops.log_likelihood`.
    """

    @explaining_keywords
    def __init__(
        self,
        num_nodes: int | None = None,
        num_decays: int | None = None,
        *,
        baseline: Baseline | ArrayLike | None = None,
        excitation: Excitation | ArrayLike | None = None,
        decay: ArrayLike | None = None,
        kernel: Kernel | None = None,
        per_pair: bool = False,
        response: str | Response | None = None,
        per_target: bool = False,
        renewal: bool | int | Renewal | None = None,
        transmission: Baseline | None = None,
        mark_effect: str | None = None,
        mark_coefficient: float | None = None,
        mark_reference: float | None = None,
        marks: ArrayLike | None = None,
        fixed: Iterable[str] = (),
        backend: str = "auto",
        batch_size: int | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        baseline = as_baseline(baseline)
        excitation = excitation if isinstance(excitation, nn.Module) else Dense(excitation)
        decay = None if decay is None else as_floats("decay", decay)
        shown = [] if decay is None else list(decay.shape)
        response = as_response(response)
        renewal = as_renewal(renewal)
        per_target = bool(per_target) or (len(shown) == 2 and response is not None)
        per_pair = bool(per_pair) or len(shown) == 3
        if kernel is not None and not isinstance(kernel, Kernel):
            raise TypeError(
                f"kernel must be a module such as ht.kernels.PowerLaw(), or subclass Kernel; got {kernel!r}"
            )
        features = kernel_features(kernel) | excitation_features(excitation) | backend_features(backend)
        features |= present(
            {
                Feature.RESPONSE: response is not None,
                Feature.LINEAR: response is None,
                Feature.SIGNED_SPLINE: response is not None and isinstance(kernel, Spline),
                Feature.DECAY: decay is not None,
                Feature.PER_PAIR: per_pair,
                Feature.PER_TARGET: per_target,
                Feature.RENEWAL: renewal is not None,
                Feature.TRANSMISSION: transmission is not None,
                Feature.WALKING_BASELINE: any(isinstance(each, Walk) for each in baseline.modules()),
                Feature.MARK_EFFECT: mark_effect is not None,
                Feature.SMOOTH_BASELINE: response is not None and baseline.points_per_panel() > 1,
            }
        )
        require_combinable(features)
        if len(shown) not in (0, 1, 3) and not (per_target and len(shown) == 2):
            raise ValueError(f"decay must have shape [K] or [M, M, K]; got {shown}")
        if response is not None:
            assert isinstance(excitation, Dense)
            excitation.allow_inhibition()
        sizes = {"baseline": baseline.num_nodes, "excitation": nodes_in("excitation", excitation)}
        sizes["renewal"] = nodes_in("renewal", renewal)
        num_nodes = agreed("num_nodes", num_nodes, sizes | {"decay": shown[0] if len(shown) > 1 else None})
        sizes = {"excitation": getattr(excitation, "num_decays", None), "decay": shown[-1] if shown else None}
        if isinstance(kernel, Spline):
            sizes["kernel"] = _components_of(kernel, excitation, num_decays)
        num_decays = agreed("num_decays", num_decays, sizes)
        excitation = built(excitation, num_nodes, num_decays)
        if per_pair and excitation.factors()[1] is not None:  # a user's own shows its factors only once it is built
            features.add(Feature.LOW_RANK)
        if kernel is not None and num_decays > kernel.num_components:
            features.add(Feature.NUM_DECAYS)
        require_combinable(features)
        if per_target:
            decay = np.broadcast_to(decay, (num_nodes, num_decays)) if decay is not None and decay.ndim == 1 else decay
            kernel = ByTarget(decay, (num_nodes, num_decays), 10.0 ** np.arange(num_decays).clip(max=30))
        elif kernel is None:
            shape = (num_nodes, num_nodes, num_decays) if per_pair else (num_decays,)
            decay = np.broadcast_to(decay, shape) if decay is not None and decay.ndim == 1 else decay
            kernel = Exponential(decay, shape, 10.0 ** np.arange(num_decays).clip(max=30))
        effect = as_mark_effect(mark_effect, mark_coefficient, mark_reference, marks, excitation)
        process = Process(num_nodes, baseline, excitation, kernel, effect)
        process.response = response
        process.transmission = None if transmission is None else Transmission(transmission)
        if renewal is not None:
            renewal.join(num_nodes, baseline, mask_of(process))
            process.renewal = renewal
        super().__init__(process, _engine_for(process), backend, batch_size)
        self.response = response
        self.per_target = per_target
        self.per_pair = per_pair
        self.num_decays = num_decays
        self.baseline = baseline
        self.excitation = excitation
        if isinstance(kernel, Exponential):
            self.decay = kernel.decay
        else:
            self.kernel = kernel
        self.renewal = renewal
        if process.transmission is not None:
            self.transmission = transmission
            self.transmission_window = process.transmission.window
        self._register_marks()
        self._finish(fixed, dtype)
        if isinstance(kernel, Spline) and "excitation" in self._fixed():
            kernel.is_free = False

    def spectral_radius(self) -> float:
        """The growth of a cascade from one generation to the next. The process is stable if this is below 1."""
        self.process.require_no_renewal("spectral radius")
        return super().spectral_radius()

    def _observe(self, data: EventRecord) -> None:
        super()._observe(data)
        if self.renewal is not None:
            self.renewal.observe(data)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        """A fit may have chosen other knots."""
        kernel = self.process.kernel
        key = f"{prefix}excitation.value.raw"
        if isinstance(kernel, Spline) and kernel.is_free and key in state:
            place_knots(self, state[key].shape[2] - 2)
        super()._load_from_state_dict(state, prefix, *arguments)

    def _file_arguments(self) -> dict[str, object]:
        sizes = {"num_nodes": self.num_nodes, "num_decays": self.num_decays, "per_pair": self.per_pair}
        kernel = {"kernel": self.kernel} if hasattr(self, "kernel") else {}
        signs = {} if self.response is None else {"response": self.response, "per_target": self.per_target}
        terms: dict[str, object] = {} if self.renewal is None else {"renewal": self.renewal.num_bumps}
        if self.process.transmission is not None:
            terms["transmission"] = self.process.transmission.curve
        return sizes | {"baseline": self.baseline} | self._optional_arguments() | kernel | signs | terms


class Poisson(Hawkes):
    """A baseline alone, with no excitation: the model to beat. The arguments are those of `Hawkes`."""

    @explaining_keywords
    def __init__(
        self,
        num_nodes: int | None = None,
        *,
        baseline: Baseline | ArrayLike | None = None,
        fixed: Iterable[str] = (),
        dtype: torch.dtype = torch.float64,
    ) -> None:
        nothing = LowRank(1, left=0.0, right=0.0)
        super().__init__(num_nodes, baseline=baseline, excitation=nothing, decay=1.0, fixed=fixed, dtype=dtype)
        self.process.is_excited = False
        for quantity in nothing.left, nothing.right, self.decay:
            quantity.fix()
            quantity.is_hidden = True

    def _file_arguments(self) -> dict[str, object]:
        return {"num_nodes": self.num_nodes, "baseline": self.baseline}


def _components_of(kernel: Spline, excitation: nn.Module, stated: int | None) -> int:
    """Only an excitation with no values yet leaves a fit free to choose the knots."""
    given = stated or getattr(excitation, "num_decays", None)
    if kernel.is_free and given is not None:
        if given < 4:
            raise ValueError(f"a Spline has num_knots + 2 components, so num_decays must be at least 4; got {given}")
        kernel.place_knots(given - 2)
    is_empty = type(excitation) in (Dense, Masked) and not excitation.has_given_values
    kernel.is_free &= given is None and is_empty
    return kernel.num_components


def _engine_for(process: Process) -> type[EventEngine]:
    kernel = process.kernel
    is_signed = process.response is not None
    if process.renewal is not None:
        return RenewalEngine
    if isinstance(kernel, Exponential):
        return SignedScanEngine if is_signed else ScanEngine if process.transmission is None else LayeredEngine
    if isinstance(kernel, Spline):
        return SignedSplineEngine if is_signed else SplineEngine
    if type(kernel).exponentials is not Kernel.exponentials:
        return MixtureEngine if process.transmission is None else LayeredMixtureEngine
    require_consistent(kernel)
    return PairsEngine


def place_knots(model: Model, count: int) -> None:
    """For a spline whose knots are left to a fit. With another count, the excitation starts afresh."""
    process = model.process
    assert isinstance(model, Hawkes) and isinstance(process.kernel, Spline) and isinstance(process.excitation, Dense)
    if count != process.kernel.num_knots:
        process.kernel.place_knots(count)
        model.num_decays = process.kernel.num_components
        process.excitation.rebuild(model.num_decays)
        process.fitted_to = process.fitted_rows = None


def with_decays(model: Model, count: int) -> Hawkes:
    """The same kind of model with `count` decays. Its excitation and decays are left to start from the data."""
    process = model.process
    if not isinstance(model, Hawkes) or not isinstance(process.kernel, Exponential):
        name = type(process.kernel if isinstance(model, Hawkes) else model).__name__
        raise ValueError(f"{name} has one decay for each link or none, so there is no number to select")
    if any(name.startswith(("excitation", "decay")) for name in model._fixed()):
        raise ValueError("the number of decays cannot be selected while the decay or the excitation is fixed")
    return Hawkes(
        model.num_nodes,
        count,
        baseline=copy.deepcopy(process.baseline),
        excitation=type(process.excitation)(**process.excitation.file_arguments()),
        per_pair=model.per_pair,
        response=model.response,
        per_target=model.per_target,
        renewal=model.renewal and (model.renewal.is_free or model.renewal.num_bumps),
        transmission=None if process.transmission is None else copy.deepcopy(process.transmission.curve),
        mark_effect=model.mark_effect,
        backend=model.backend,
        batch_size=model.batch_size,
        dtype=process.dtype,
    ).to(process.device)
