"""Geometric kernels on counts, after Brisley, Ross, Paulin and Easto, "Estimation of Multivariate Discrete Hawkes
Processes: Application to Incident Monitoring".

With r = −log(1 − decay), the kernel is (exp(r) − 1) · exp(−r · lag). So this is the continuous scan over the occupied
cells, with counts as weights and marked events as M more sources, and empty bins cost nothing.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.checks import as_floats, require
from ..data.counts import Counts
from ..data.shard import Shard, Summary, part_of
from ..data.timeline import Timeline
from ..ops.autograd import Varying
from ..ops.cpu.recursion import Rule
from ..ops.device import rows_on
from ..ops.likelihood import excited_terms
from ..ops.probes import by_source_at
from ..ops.scan import Kernel
from . import seasons
from .binned import CountModel, log_factorials
from .cascade import Branching
from .excitations import checked_mask
from .quantity import Quantity, natural
from .starts import agreed_nodes, even_links, offspring_by_pair, spread


class DiscreteHawkes(CountModel):
    """rate_p(t) = baseline_p · profile[t mod P]
              + Σ_q Σ_{s < t} y_q(s) · (excitation[p, q] + mark_excitation[p, q] · mark_q(s))
                                     · decay · (1 − decay)^(t − s − 1)

    Args:
        baseline, excitation: `[M]`, in events per bin, and `[M, M]`.
        decay: in (0, 1), the share of offspring that come in the next bin. One number, or `[M, M]`.
        per_pair: learn a decay for each pair when `decay` is left out, or starts the same for all.
        mark_excitation: `[M, M]`, the further offspring of a marked event.
        mark_probability: the chance that a simulated event is marked, for all nodes or each. A fit takes the data's.
        marked: whether the model has those two. By default it does if either is given, or it is fitted to marks.
        profile: `[P]`, which is held. Or a fit estimates it from all nodes' counts together, with a mean of 1:
            "hour_of_day", "day_of_week", or a period as a whole number of bins.
        mask: `[M, M]`, true for the links that may be non-zero.
        bin_width: the width that data must have. A fit takes the data's.

    The other arguments are those of `Hawkes`.
    """

    def __init__(
        self,
        num_nodes: int | None = None,
        *,
        baseline: Any = None,
        excitation: Any = None,
        decay: Any = None,
        per_pair: bool = False,
        mark_excitation: Any = None,
        mark_probability: Any = None,
        marked: bool | None = None,
        profile: Any = None,
        mask: Any = None,
        bin_width: float | None = None,
        fixed: Iterable[str] = (),
        backend: str = "auto",
        batch_size: int | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__(bin_width, backend, batch_size)
        given = {"baseline": baseline, "excitation": excitation, "decay": decay, "mask": mask}
        marks = {"mark_excitation": mark_excitation, "mark_probability": mark_probability}
        nodes = self.num_nodes = agreed_nodes(num_nodes, 2, **given, **marks)
        self.mask = None if mask is None else checked_mask(mask, excitation=excitation, mark_excitation=mark_excitation)
        self.per_pair = bool(per_pair) or (decay is not None and as_floats("decay", decay).ndim > 0)
        self.baseline = Quantity("baseline", "mass", (nodes,), baseline, 1.0)
        self.excitation = Quantity("excitation", "mass", (nodes, nodes), excitation, 0.5 / nodes, self.mask)
        self.decay = Quantity("decay", "chance", (nodes, nodes) * self.per_pair, decay, 0.5)
        self._marks_if_seen, self._marked_share = marked is None, 0.0
        if any(value is not None for value in marks.values()) and marked is not None and not marked:
            raise ValueError("marked is false, so the model has no mark_excitation or mark_probability")
        if marked or any(value is not None for value in marks.values()):
            self._add_marks(mark_excitation, mark_probability)
        self._season = seasons.checked_season(profile)
        if profile is not None and self._season is None:
            self._set_profile(profile)
        self._finish([name for name in ([fixed] if isinstance(fixed, str) else fixed) if name != "profile"], dtype)

    def _add_marks(self, excitation: Any = None, probability: Any = None) -> None:
        like, self.marked, pairs = self._like, True, (self.num_nodes, self.num_nodes)
        self.mark_excitation = Quantity("mark_excitation", "mass", pairs, excitation, 0.0, self.mask).to(like)
        shape = () if probability is None else as_floats("mark_probability", probability).shape[:1]
        self.mark_probability = Quantity("mark_probability", "mass", shape, probability, 0.0).to(like)
        self.mark_probability.fix()
        chance = natural(self.mark_probability)
        require(chance <= 1, "mark_probability must not be above 1", chance)

    def _set_profile(self, values: Any) -> None:
        if (profile := as_floats("profile", values)).ndim != 1 or not profile.any():
            raise ValueError(f"profile must be a list of numbers, not all zero; got shape {list(profile.shape)}")
        self.profile = Quantity("profile", "mass", profile.shape, profile, None).to(self._like)
        self.profile.fix()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A fit may have added parameters."""
        if f"{prefix}mark_probability.held" in state and not self.marked and self._marks_if_seen:
            self._add_marks()
        if f"{prefix}profile.held" in state and self._season is not None:
            self._set_profile(state[f"{prefix}profile.held"])
        super()._load_from_state_dict(state, prefix, *arguments)

    def _observe(self, data: Counts) -> None:
        if data._marked and self._marks_if_seen and not self.marked:
            self._add_marks()
        if data._marked:
            self._marked_share = float(
                (data._values * data._columns["marks"])[data._cells._scored].sum() / data.num_events
            )
        if self._season is not None:
            self._set_profile(seasons.estimated(self._season, data))

    def _profile(self, counts: Counts) -> np.ndarray:
        """Turned so that bin 0 reads its first entry."""
        if not hasattr(self, "profile"):
            if self._season is not None:
                raise ValueError(f"the profile ({self._season!r}) has not been estimated yet; fit the model first")
            return np.ones(1)
        profile = natural(self.profile).astype(float)
        return np.roll(profile, -seasons.phase(counts, len(profile)))

    def _sources(self, counts: Counts) -> tuple[Timeline, np.ndarray]:
        """The scan's rows, and where the cells are among them. An event's mass runs to the last bin's number."""
        cells, edges = counts._timeline, (np.array([counts.start - 1]), np.array([counts.end - 1]))
        marked = counts._values * counts._columns["marks"] if self.marked and counts._marked else np.zeros(0)
        if self.marked and not counts._marked and len(cells):
            warnings.warn(
                "The model has mark_excitation, but the counts have no marks; none is taken as marked", stacklevel=4
            )
        twins = np.flatnonzero(marked)
        times, nodes, weights, scored, own = (
            np.insert(values, twins + 1, extra)
            for values, extra in (
                (cells.times, cells.times[twins]),
                (cells.nodes, cells.nodes[twins] + self.num_nodes),
                (counts._values, marked[twins]),
                (counts._values * cells.in_window(), 0),
                (np.ones(len(cells), bool), False),
            )
        )
        return Timeline(times, nodes, np.array([0, len(times)]), *edges, weights, scored), np.flatnonzero(own)

    def _scan_kernel(self) -> tuple[Kernel, Tensor]:
        """And the offspring that its amplitudes stand for."""
        excitation, decay = self.excitation(), self.decay()
        if self.marked:
            excitation = torch.cat([excitation, self.mark_excitation()], 1)
            decay = decay.repeat(1, 2) if self.per_pair else decay
        excitation, decay = excitation[:, :, None], decay[..., None]
        return Kernel(excitation * (decay / (1 - decay)), -torch.log1p(-decay)), excitation

    def _shard(self, data: Counts, rank: int = 0, num_ranks: int = 1) -> Shard:
        profile = self._profile(data)
        totals = float(profile @ seasons.visits(data, len(profile))), log_factorials(data)
        extras = profile, *(total * (rank == 0) for total in totals)
        return Shard(part_of(self._sources(data)[0], rank, num_ranks), data._timeline.windows, rank, num_ranks, extras)

    def _log_likelihood(self, shard: Shard) -> Tensor:
        (profile, exposure, constant), baseline = shard.extras, self.baseline()
        base: Tensor | Varying = baseline * profile[0]
        if len(profile) > 1:
            base = Varying(partial(self._base_rates, baseline, profile), [baseline] * baseline.requires_grad)
        scored = excited_terms(shard, base, *self._scan_kernel(), self.backend, self.batch_size)
        return scored - baseline.double().sum() * exposure - constant

    def _base_rates(self, baseline: Tensor, profile: np.ndarray, batch: Timeline) -> Tensor:
        if (key := ("season", baseline.device, baseline.dtype)) not in batch.cache:
            nodes = rows_on(batch, baseline.device).nodes.long() % self.num_nodes
            batch.cache[key] = nodes, baseline.new_tensor(profile[batch.times.astype(np.int64) % len(profile)])
        nodes, season = batch.cache[key]
        return baseline.index_select(0, nodes) * season

    def _rule(self, counts: Counts) -> Rule:
        values, nodes = self._float_estimates(), self.num_nodes
        decay = values["decay"] * np.ones((nodes, nodes if self.per_pair else 1))
        gains = np.stack([values["excitation"], values.get("mark_excitation", np.zeros((nodes, nodes)))]) * decay
        chance = values.get("mark_probability", 0.0) * np.ones(nodes)
        by_source = np.ascontiguousarray(gains.transpose(0, 2, 1)[:, :, None])
        return Rule(values["baseline"], self._profile(counts), by_source, 1 - decay, chance)

    @torch.no_grad()
    def _parts(self, counts: Counts, rows: np.ndarray) -> np.ndarray:
        (timeline, places), parts = self._sources(counts), np.zeros((len(rows), 2, self.num_nodes))
        found = by_source_at(timeline, self._scan_kernel()[0], timeline.weights[:, None], places[rows])  # type: ignore[index]
        parts[:, : 1 + self.marked] = found.reshape(len(rows), 1 + self.marked, self.num_nodes)
        return parts

    def _decays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return np.broadcast_to(natural(self.decay).astype(float), (self.num_nodes,) * 2)[targets, sources]

    def _kernels(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        decay = self._decays(targets, sources)[:, None]
        return decay * (1 - decay) ** np.arange(np.clip(int(5 / decay.min(initial=1)), 5, 100_000))

    def _mean_delays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return 1 / self._decays(targets, sources)

    def _time_scales(self) -> np.ndarray:
        return np.atleast_1d(np.median(1 / natural(self.decay)))

    def _branching(self) -> Branching:
        values = self._float_estimates()
        return Branching(np.sum([values[name] * slope for name, slope in self._link_slopes().items()], 0), None)

    def _link_slopes(self) -> dict[str, Any]:
        return {"excitation": 1.0} | ({"mark_excitation": natural(self.mark_probability)} if self.marked else {})

    def _mean_baseline(self) -> np.ndarray:
        values = self._float_estimates()
        return values["baseline"] * np.mean(values.get("profile", 1.0))

    def _penalised(self) -> list[tuple[Tensor, Tensor | None]]:
        return [
            (each()[:, :, None], None) for each in (self.excitation, *([self.mark_excitation] if self.marked else []))
        ]

    def _start(self, summary: Summary, attempt: int) -> None:
        season = float(natural(self.profile).mean()) if hasattr(self, "profile") else 1.0
        self.baseline.start(0.5 * summary.counts / (summary.duration * season))
        self.excitation.start(links := even_links(summary, 0.5, self.mask))
        busy = (
            max(summary.num_events / summary.duration / 10, 1) ** 0.5
        )  # many events in a bin say nothing of the delay
        self.decay.restart(lambda index: -np.expm1(-np.minimum(spread(summary, index)[0] / busy, 3)), attempt)
        if self.marked:
            self.mark_excitation.start(links / 4 * (self._marked_share > 0))
            self.mark_probability.start(self._marked_share)

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        season = float(natural(self.profile).mean()) if hasattr(self, "profile") else 1.0
        offspring = offspring_by_pair(summary) if self.per_pair else max(0.25 * summary.exposure.sum(), 1)
        sizes: dict[nn.Module, Any] = {
            self.baseline: summary.duration * season,
            self.excitation: summary.exposure[None],
            self.decay: offspring,
        }
        marked: dict[nn.Module, Any] = (
            {self.mark_excitation: np.maximum(summary.exposure[None] * self._marked_share, 1)} if self.marked else {}
        )
        return {**sizes, **marked}

    def _by_target(self) -> list[nn.Module]:
        marks = [self.mark_excitation] if self.marked else []
        return [self.baseline, self.excitation, *marks, *[self.decay] * self.per_pair]

    def _arguments(self) -> dict[str, Any]:
        held = {
            name: value for name, value in self._float_estimates().items() if name in ("profile", "mark_probability")
        }
        shape = {"num_nodes": self.num_nodes, "per_pair": self.per_pair, "marked": self.marked, "mask": self.mask}
        return shape | {"bin_width": self.bin_width, "profile": self._season} | held
