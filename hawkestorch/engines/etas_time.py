"""The engine for ETAS in time. On one CPU its pass gives each event's slopes too, which guide the optimiser's steps."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard
from ..ops.cpu.scan.etas import log_rates, scan_omori
from ..ops.cpu.simd import padded
from ..parts.kernels.exponential_sum import power_with_slopes
from ..parts.magnitudes import Magnitudes, Omori, Productivity
from ..parts.quantity import natural
from .background import background_total
from .exponential_sums import MixtureEngine, MixtureShard

_STEEPEST = 100  # exponent, past which a line search is turned back


@dataclass
class LastPass:
    products: np.ndarray | None = None  # as `Engine.outer_products` gives them


@dataclass(frozen=True, eq=False, kw_only=True)
class EtasShard(MixtureShard):
    last_pass: LastPass = field(default_factory=LastPass)


@dataclass(frozen=True, eq=False, kw_only=True)
class OmoriShard(EtasShard):
    """With the rows as the compiled pass takes them: there is one more, of no weight, at each end of every window."""

    gaps: np.ndarray
    is_watched: np.ndarray
    is_event: np.ndarray
    marks_above_reference: np.ndarray
    scored: np.ndarray
    scored_times: np.ndarray


class EtasEngine(MixtureEngine):
    """What ETAS in time and in space share. The scan answers all questions about the times alone."""

    def marks_above_reference(self, events: EventRecord) -> np.ndarray:
        effect = self.process.marks
        assert isinstance(effect, Magnitudes)
        return effect.marks_of(events) - float(natural(effect.reference))

    def shape(self) -> tuple[Tensor, Tensor]:
        """The mark coefficient, offset, exponent and one over the taper; and what the sums are multiplied by."""
        kernel = self.process.kernel
        effect = self.process.marks
        excitation = self.process.excitation
        assert isinstance(kernel, Omori) and isinstance(effect, Magnitudes) and isinstance(excitation, Productivity)
        offset = kernel.offset()
        fading = torch.zeros_like(offset) if kernel.taper is None else 1 / kernel.taper()
        shape = torch.stack([effect.coefficient(), offset, kernel.exponent(), fading])
        return shape.double(), excitation.value().double()

    def base_at(self, times: np.ndarray) -> Tensor:
        baseline = self.process.baseline
        if baseline.is_constant:
            return baseline.mean_rate().double()
        at = baseline.tensor_of(times)
        return baseline.checked_rate(at, torch.zeros_like(at, dtype=torch.int64)).double()

    def outer_products(self, shard: Shard) -> tuple[Tensor, np.ndarray] | None:
        products = shard.last_pass.products if isinstance(shard, EtasShard) else None
        if products is None or not self.process.baseline.is_constant or not np.isfinite(products).all():
            return None
        shape, factor = self.shape()
        return torch.cat([self.process.baseline.mean_rate().double(), factor.log()[None], shape]), products


class OmoriEngine(EtasEngine):
    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> MixtureShard:
        shard = super().shard(data, rank, num_ranks)
        timeline = data.timeline
        if num_ranks > 1 or timeline.stored or timeline.hidden:
            return shard
        opening = timeline.search(np.arange(len(timeline.starts)), timeline.starts)
        places = np.stack([opening, timeline.offsets[1:]], 1).ravel()
        times = np.insert(timeline.times, places, timeline.windows.ravel())
        gaps = np.diff(times, prepend=0)
        gaps[timeline.offsets[:-1] + 2 * np.arange(len(opening))] = -1
        is_event = np.insert(np.ones(len(timeline), bool), places, False)
        is_watched = np.insert(timeline.in_window(), places, np.tile([False, True], len(opening)))
        marks = np.insert(self.marks_above_reference(data), places, 0)
        scored = np.flatnonzero(is_event & is_watched)
        return OmoriShard(
            **vars(shard),
            gaps=gaps,
            is_watched=is_watched,
            is_event=is_event,
            marks_above_reference=marks,
            scored=scored,
            scored_times=times[scored],
        )

    def log_likelihood(self, shard: Shard) -> Tensor:
        if not isinstance(shard, OmoriShard) or self.backend_in_use() != "numba":
            return super().log_likelihood(shard)
        shape, factor = self.shape()
        coefficient, offset, exponent, fading = shape.tolist()
        if not (0 < offset < math.inf and 0 < exponent < _STEEPEST and math.isfinite(coefficient + fading)):
            return (factor + shape.sum()) * math.nan
        marks = shard.marks_above_reference
        found = np.empty((len(shard.gaps), 5))
        with np.errstate(all="ignore"):
            heights, rates = power_with_slopes(offset, exponent, shard.longest_lag)
            spare = padded(len(rates)) - len(rates)
            heights = np.hstack([heights, np.zeros((3, spare))])
            rates = np.append(rates + fading, np.ones(spare))
            weights = np.exp(coefficient * marks) * shard.is_event
            integrals = scan_omori(shard.gaps, shard.is_watched, weights, marks, heights, rates, fading > 0, found)
        base = self.base_at(shard.scored_times)
        logs, shard.last_pass.products = summed_logs(base, np.ones(1), factor, shape, found, shard.scored)
        return logs - background_total(self.process, shard) - factor * with_slopes(torch.from_numpy(integrals), shape)


def with_slopes(found: Tensor, parameters: Tensor) -> Tensor:
    """The first column, as a function of the parameters, in which the other columns are its slopes."""
    return found[..., 0] + found[..., 1:] @ (parameters - parameters.detach())


def summed_logs(
    base: Tensor, densities: np.ndarray, factor: Tensor, shape: Tensor, found: np.ndarray, rows: np.ndarray
) -> tuple[Tensor, np.ndarray]:
    """As `log_rates`: the value, as a function of the three tensors, and the outer products."""
    value, by_base, slopes, products = log_rates(
        base.detach().cpu().numpy().copy(), densities, factor.item(), found, rows
    )
    parameters = torch.cat([base, factor.log()[None], shape])
    return with_slopes(shape.new_tensor(np.concatenate([[value], by_base[: len(base)], slopes])), parameters), products
