"""A free kernel over a few whole lags, with a height for each lag and pair."""

from collections.abc import Collection

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...data.shard import DataScales
from ...ops.checks import require_sign
from ...support.arguments import as_floats, require
from ..excitations import Excitation
from ..part import Sizes
from ..quantity import Quantity, natural
from ..starts import even_links
from .base import Kernel


class Histogram(Kernel):
    """What is learned is `offspring`, the product of excitation and kernel, in which the log-likelihood is concave.

    The buffer `stated` holds the two factors as they were last given, for whatever their product leaves open. `held`
    names those of them that are not learned.
    """

    per_pair = True
    is_in_bins = True
    stated: Tensor

    def __init__(self, num_nodes: int, max_lag: int, held: Collection[str]) -> None:
        super().__init__()
        self.max_lag = max_lag
        self.held = held
        shape = num_nodes, num_nodes, 1 if "kernel" in held else max_lag
        self.offspring = Quantity("offspring", "nonnegative", shape, None, 0.0, ("target", "source", "lag"))
        self.register_buffer("stated", torch.empty(num_nodes, num_nodes, 1 + max_lag, dtype=torch.float64))

    @torch.no_grad()
    def state_as(self, excitation: ArrayLike, kernel: ArrayLike) -> None:
        totals = as_floats("excitation", excitation)
        heights = as_floats("kernel", kernel)
        pairs = self.stated.shape[:2]
        for name, value, shape in ("excitation", totals, pairs), ("kernel", heights, (*pairs, self.max_lag)):
            require_sign(name, value, strict=False)
            if value.ndim > (name == "kernel") and value.shape != shape:
                raise ValueError(f"{name} must have shape {list(shape)}; got {list(value.shape)}")
        sums = heights.sum(-1, keepdims=True)
        require(np.abs(sums[..., 0] - 1) < 1e-5, "each kernel must sum to 1", sums[..., 0])
        self.stated[..., 0] = torch.tensor(totals)
        self.stated[..., 1:] = torch.tensor(np.where(np.abs(sums - 1) < 1e-12, heights, heights / sums))
        self.offspring.assign(self.stated_product())

    def stated_product(self) -> Tensor:
        return self.stated[..., :1] * (1 if "kernel" in self.held else self.stated[..., 1:])

    def totals(self) -> Tensor:
        """`[M, M, 1]`."""
        return self.stated[..., :1] if "excitation" in self.held else self.offspring().sum(2, keepdim=True)

    def shares(self) -> Tensor:
        """`[M, M, L]`, which sum to 1."""
        if "kernel" in self.held:
            return self.stated[..., 1:]
        offspring = self.offspring()
        total = offspring.sum(2, keepdim=True)
        return torch.where(total > 0, offspring / torch.where(total > 0, total, 1), self.stated[..., 1:])

    @torch.no_grad()
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The excitation and the kernel; to the last bit as they were stated, if nothing has moved them."""
        product = self.stated_product()
        is_untouched = torch.equal(self.offspring(), product if self.offspring.fixed else product.sqrt() ** 2)
        both = (self.stated if is_untouched else torch.cat([self.totals(), self.shares()], 2)).cpu().numpy()
        return both[..., 0].copy(), both[..., 1:].copy()

    def redundant(self) -> dict[Quantity, np.ndarray]:
        """Beside a held excitation only the shares count, so each pair's largest height can stay as it is."""
        if "excitation" not in self.held:
            return {}
        heights = natural(self.offspring)
        return {self.offspring: np.arange(heights.shape[2]) == heights.argmax(2, keepdims=True)}

    def link_densities(self, lags: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        padded = np.pad(self.factors()[1][targets, sources].astype(float), [(0, 0), (1, 1)])
        return padded.T[lags.clip(0, self.max_lag + 1).astype(np.int64), :, None]

    def link_delays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return self.factors()[1][targets, sources] @ np.arange(1.0, self.max_lag + 1)[:, None]

    def typical_delays(self) -> tuple[str, np.ndarray]:
        by_lag = np.einsum("pq,pql->l", *self.factors())
        return "Mean", np.array([by_lag @ np.arange(1, self.max_lag + 1) / (by_lag.sum() or np.nan)])

    def lags_to_draw(self, strengths: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> tuple[float, float]:
        return 1, self.max_lag

    def start_from(self, summary: DataScales, attempt: int) -> None:
        shares = 1 if "kernel" in self.held else self.stated[..., 1:].cpu().numpy()
        self.offspring.start(even_links(summary, 0.5)[:, :, None] * shares)

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.offspring: summary.exposure[None, :, None]}


class SummedLags(Excitation):
    """The excitation that a histogram holds."""

    def __init__(self, kernel: Histogram) -> None:
        super().__init__()
        self.kernel = kernel

    def factors(self) -> tuple[Tensor, Tensor | None]:
        return self.kernel.totals(), None

    def link_slopes(self) -> Sizes:
        return {} if "excitation" in self.kernel.held else {self.kernel.offspring: 1.0}
