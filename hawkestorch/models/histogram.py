"""A free kernel over a few lags, after Browning, Rousseau and Mengersen, "A flexible, random histogram kernel for
discrete-time Hawkes processes".
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.checks import as_count, as_floats, require
from ..data.counts import Counts
from ..data.shard import Shard, Summary
from ..ops.cpu.recursion import Rule
from ..ops.lagged import Lagged, lagged_counts
from ..ops.likelihood import require_sign
from .binned import CountModel, log_factorials
from .cascade import Branching
from .quantity import Quantity, natural
from .starts import agreed, agreed_nodes, even_links

MAX_LAG = 100_000


class HistogramHawkes(CountModel):
    """rate_p(t) = baseline_p + Σ_q excitation[p, q] Σ_{lag = 1..L} kernel[p, q, lag − 1] · y_q(t − lag)

    A fit gives every lag its own height. `ht.bayes.sample_histogram` learns which lags share one.

    Args:
        max_lag: L, where `kernel` does not show it.
        baseline, excitation: `[M]`, in events per bin, and `[M, M]`.
        kernel: `[M, M, L]`, or `[L]` for all pairs alike. Each sums to 1.

    The other arguments are those of `DiscreteHawkes`.
    """

    def __init__(
        self,
        num_nodes: int | None = None,
        max_lag: int | None = None,
        *,
        baseline: Any = None,
        excitation: Any = None,
        kernel: Any = None,
        bin_width: float | None = None,
        fixed: Iterable[str] = (),
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__(bin_width)
        shown = () if kernel is None else as_floats("kernel", kernel).shape
        if kernel is not None and len(shown) not in (1, 3):
            raise ValueError(f"kernel must have shape [M, M, L] or [L]; got {list(shown)}")
        if kernel is None and max_lag is None:
            raise ValueError("give max_lag, the number of bins over which an event has its effect, or a kernel")
        lags = self.max_lag = as_count(
            "max_lag", agreed("max_lag", max_lag, {"kernel": shown[-1] if shown else None}), 1, MAX_LAG
        )
        by_pair = kernel if len(shown) == 3 else None
        nodes = self.num_nodes = agreed_nodes(num_nodes, lags, baseline=baseline, excitation=excitation, kernel=by_pair)
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        self._held = [name for name in ("excitation", "kernel") if name in fixed]
        self.baseline = Quantity("baseline", "mass", (nodes,), baseline, 1.0)
        # What is learned is their product, in which the log-likelihood is concave.
        self.offspring = Quantity("offspring", "mass", (nodes, nodes, 1 if "kernel" in fixed else lags), None, 0.0)
        self.register_buffer("stated", torch.empty(nodes, nodes, 1 + lags, dtype=torch.float64))
        self._state_as(
            0.5 / nodes if excitation is None else excitation, np.full(lags, 1 / lags) if kernel is None else kernel
        )
        self.offspring.given = excitation is not None or "excitation" in fixed
        self._finish([name for name in fixed if name not in self._held] + ["offspring"] * (len(self._held) == 2), dtype)
        self.offspring.assign(self._product())

    @torch.no_grad()
    def _state_as(self, excitation: Any, kernel: Any) -> None:
        """`stated` holds the two factors as they were last given, for whatever their product leaves open."""
        excitation, kernel, stated = (
            as_floats("excitation", excitation),
            as_floats("kernel", kernel),
            self.get_buffer("stated"),
        )
        for name, value, shape in (
            ("excitation", excitation, stated.shape[:2]),
            ("kernel", kernel, stated[..., 1:].shape),
        ):
            require_sign(name, value, strict=False)
            if value.ndim > (name == "kernel") and value.shape != shape:
                raise ValueError(f"{name} must have shape {list(shape)}; got {list(value.shape)}")
        sums = kernel.sum(-1, keepdims=True)
        require(np.abs(sums[..., 0] - 1) < 1e-5, "each kernel must sum to 1", sums[..., 0])
        stated[..., 0] = torch.tensor(excitation)
        stated[..., 1:] = torch.tensor(np.where(np.abs(sums - 1) < 1e-12, kernel, kernel / sums))
        self.offspring.assign(self._product())

    def _product(self) -> Tensor:
        stated = self.get_buffer("stated")
        return stated[..., :1] * (1 if "kernel" in self._held else stated[..., 1:])

    def _factors(self) -> tuple[Tensor, Tensor]:
        offspring, stated = self.offspring(), self.get_buffer("stated")
        total = offspring.sum(2, keepdim=True)
        shares = torch.where(total > 0, offspring / torch.where(total > 0, total, 1), stated[..., 1:])
        return stated[..., :1] if "excitation" in self._held else total, stated[
            ..., 1:
        ] if "kernel" in self._held else shares

    def _amplitude(self) -> Tensor:
        return torch.mul(*self._factors()) if self._held else self.offspring()

    @torch.no_grad()
    def estimates(self) -> dict[str, np.ndarray]:
        untouched = torch.equal(
            self.offspring(), self._product() if self.offspring.fixed else self._product().sqrt() ** 2
        )
        both = (self.get_buffer("stated") if untouched else torch.cat(self._factors(), 2)).cpu().numpy()
        return {"baseline": natural(self.baseline), "excitation": both[..., 0].copy(), "kernel": both[..., 1:].copy()}

    def _assign(self, arrays: dict[str, np.ndarray]) -> None:
        self._placeholders = {}
        self._state_as(arrays["excitation"], arrays["kernel"])
        self.baseline.assign(self.baseline.checked("baseline", arrays["baseline"]))
        for value in self.baseline, self.offspring:
            value.mark_given()

    def _fixed(self) -> list[str]:
        return ["baseline"] * self.baseline.fixed + self._held

    def _shard(self, data: Counts, rank: int = 0, num_ranks: int = 1) -> Shard:
        cells = data._timeline
        extras = Lagged(cells, self.num_nodes, self.max_lag, rank, num_ranks), log_factorials(data) * (rank == 0)
        return Shard(cells, cells.windows[rank::num_ranks], rank, num_ranks, extras)

    def _log_likelihood(self, shard: Shard) -> Tensor:
        (lagged, constant), baseline = shard.extras, self.baseline().double()
        return lagged.terms(baseline, self._amplitude().double()) - baseline.sum() * shard.duration - constant

    def _backend(self) -> str:
        return "torch"

    def _gains(self) -> np.ndarray:
        values = self._float_estimates()
        return values["excitation"][:, :, None] * values["kernel"]

    def _rule(self, counts: Counts) -> Rule:
        gains, nothing = self._gains().transpose(1, 2, 0), np.zeros(self.num_nodes)
        both = np.ascontiguousarray(np.stack([gains, 0 * gains]))
        return Rule(self._float_estimates()["baseline"], np.ones(1), both, nothing[:, None].copy(), nothing)

    def _parts(self, counts: Counts, rows: np.ndarray) -> np.ndarray:
        cells, gains, parts = counts._timeline, self._gains(), np.zeros((len(rows), 2, self.num_nodes))
        for block in np.array_split(np.arange(len(rows)), 1 + len(rows) * gains[0].size // 2**21):
            lagged = lagged_counts(cells, cells.times[rows[block]], self.num_nodes, self.max_lag)
            parts[block, 0] = (lagged * gains[cells.nodes[rows[block]]]).sum(2)
        return parts

    def _kernels(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return self._float_estimates()["kernel"][targets, sources]

    def _mean_delays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return self._kernels(targets, sources) @ np.arange(1, self.max_lag + 1)

    def _time_scales(self) -> np.ndarray:
        by_lag = self._gains().sum((0, 1))
        return np.array([by_lag @ np.arange(1, self.max_lag + 1) / (by_lag.sum() or np.nan)])

    def _branching(self) -> Branching:
        return Branching(self._float_estimates()["excitation"], None)

    def _link_slopes(self) -> dict[str, Any]:
        return {} if "excitation" in self._held else {"offspring": 1.0}

    def _mean_baseline(self) -> np.ndarray:
        return self._float_estimates()["baseline"]

    def _penalised(self) -> list[tuple[Tensor, Tensor | None]]:
        return [(self._factors()[0], None)]

    def _start(self, summary: Summary, attempt: int) -> None:
        self.baseline.start(0.5 * summary.counts / summary.duration)
        shares = 1 if "kernel" in self._held else self.get_buffer("stated")[..., 1:].cpu().numpy()
        self.offspring.start(even_links(summary, 0.5)[:, :, None] * shares)

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        return {self.baseline: summary.duration, self.offspring: summary.exposure[None, :, None]}

    def _by_target(self) -> list[nn.Module]:
        return [self.baseline, self.offspring]

    def _arguments(self) -> dict[str, Any]:
        return {"num_nodes": self.num_nodes, "max_lag": self.max_lag, "bin_width": self.bin_width}
