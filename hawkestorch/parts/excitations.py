"""Who may excite whom, and how that is parameterised. Every matrix is indexed `[target, source]`."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
import scipy
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..data.labels import Label
from ..data.shard import DataScales
from ..ops.scan import Sparsity
from ..support.arguments import as_array, as_count, as_floats, require
from ..support.memory import LOW_RANK_HINT, require_memory
from .by_label import NodeOrder
from .limits import Limits
from .part import Part, Sizes
from .quantity import Kind, Quantity
from .starts import agreed, even_links

__all__ = ["Dense", "Excitation", "Graph", "LowRank", "Masked"]

_BYTES_PER_ENTRY = 64  # the copies that one pass makes
STRONGEST = 20.0  # signed link. Two decays that merge gain a little for ever as their links grow apart.
_SPARSE_FROM = 24  # nodes for each link of the busiest target

Factors = tuple[Tensor, Tensor | None]
Array = TypeVar("Array", Tensor, np.ndarray)


class Excitation(Part):
    """The expected number of direct offspring, for each target, source and decay."""

    num_decays: int | None = None

    def factors(self) -> tuple[Tensor, Tensor | None]:
        """The whole `[M, M, K]` array and None, or `[M, R, K]` and `[M, R]` factors whose product over R it is."""
        raise NotImplementedError(f"{type(self).__name__} must define factors()")

    def matrix(self) -> Tensor:
        """The whole `[M, M, K]` array, for the engines that cannot use factors."""
        left, right = self.factors()
        return left if right is None else torch.einsum("prk,qr->pqk", left, right)

    def offspring_by_source(self) -> Tensor:
        """`[M]`, summed over targets and components."""
        left, right = self.factors()
        return left.sum((0, 2)) if right is None else right @ left.sum((0, 2))

    def link_slopes(self) -> Sizes:
        """The slope of a pair's summed excitation in that pair's own parameters, if it has any."""
        return {}

    def start_from(self, summary: DataScales, share: float) -> None:
        """Set the parameters that were left out, so that this part explains `share` of the events."""

    def _infer(self, name: str, value: ArrayLike | None, shape: str) -> None:
        if value is None:
            return
        array = as_floats(name, value)
        if array.ndim:
            if array.ndim != 3:
                raise ValueError(
                    f"{name} must have shape {shape}, with a last axis for decays; got {list(array.shape)}"
                )
            self.num_nodes = array.shape[0]
            self.num_decays = array.shape[2]


class Dense(Excitation):
    """A free value for every pair. A plain `[M, M, K]` array given as a model's `excitation` means this."""

    mask: np.ndarray | None = None
    kind: Kind = "nonnegative"

    def __init__(self, excitation: ArrayLike | None = None) -> None:
        super().__init__()
        self._given = excitation
        self._infer("excitation", excitation, "[M, M, K]")

    @property
    def has_given_values(self) -> bool:
        return self._given is not None

    def allow_inhibition(self) -> None:
        """Let the values that `build` creates be negative."""
        self.kind = "real"

    def build(self, num_nodes: int) -> None:
        assert self.num_decays is not None
        shape = num_nodes, num_nodes, self.num_decays
        require_memory(
            f"a dense excitation for {num_nodes:,} nodes", _BYTES_PER_ENTRY * math.prod(shape), LOW_RANK_HINT
        )
        mask = None if self.mask is None else self.mask[:, :, None]
        self.value = Quantity(
            "excitation",
            self.kind,
            shape,
            self._given,
            0.5 / (num_nodes * self.num_decays),
            ("target", "source", "k"),
            mask,
        )
        del self._given

    def rebuild(self, num_components: int) -> None:
        """With another number of components, and no values yet."""
        assert self.num_nodes is not None
        old = self.value.raw
        self.num_decays = num_components
        self._given = None
        self.build(self.num_nodes)
        self.value.to(old.device, old.dtype)

    def factors(self) -> tuple[Tensor, Tensor | None]:
        return self.value(), None

    def link_slopes(self) -> Sizes:
        return {self.value: 1.0}

    def start_from(self, summary: DataScales, share: float) -> None:
        self.value.start(even_links(summary, share / (self.num_decays or 1), self.mask)[:, :, None])

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.value: summary.exposure[None, :, None]}

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        advice = "Links of opposite signs cancel there, or a pause is total; try fewer decays or knots."
        return {self.value: Limits(-STRONGEST, STRONGEST, advice)} if self.kind == "real" else {}


class Masked(Dense):
    """Only the links where `mask[target, source]` is true; the rest are exactly zero."""

    _lists: list[Tensor] | None = None

    def __init__(self, mask: ArrayLike, excitation: ArrayLike | None = None) -> None:
        super().__init__(excitation)
        self.mask = checked_mask(mask, excitation=excitation)
        self.num_nodes = agreed("num_nodes", None, {"mask": len(self.mask), "excitation": self.num_nodes})

    @cached_property
    def is_sparse(self) -> bool:
        """Whether listing each target's sources is much quicker than going through all."""
        assert self.mask is not None
        return _SPARSE_FROM * max(self.mask.sum(1).max(), 1) <= len(self.mask)

    def listed(self) -> tuple[Tensor, Sparsity]:
        """`[M, L, K]` values of the listed sources. Shorter lists are filled up with sources whose value is zero."""
        assert self.mask is not None and self.value.mask is not None
        device = self.value.mask.device
        if self._lists is None or self._lists[0].device != device or self._lists[0].is_inference():
            self._lists = [
                torch.tensor(each.astype(np.int32, order="C"), device=device) for each in _lists_of(self.mask)
            ]
        targets, sources, is_link = self._lists
        return self.value.at((targets, sources)) * is_link[:, :, None], Sparsity(sources, len(self.mask))

    def file_arguments(self) -> dict[str, object]:
        return {"mask": self.mask}


def _lists_of(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each list's target and its sources, and which entries are links."""
    sources = np.argsort(~mask, 1, kind="stable")[:, : max(mask.sum(1).max(), 1)]
    return np.arange(len(mask))[:, None], sources, np.take_along_axis(mask, sources, 1)


class Matrix(Excitation):
    """`[M, M]` values, which is what an array means in the families whose kernels have one component."""

    def __init__(self, num_nodes: int, excitation: ArrayLike | None, mask: np.ndarray | None) -> None:
        super().__init__()
        self.mask = mask
        shape = num_nodes, num_nodes
        self.value = Quantity(
            "excitation", "nonnegative", shape, excitation, 0.5 / num_nodes, ("target", "source"), mask
        )

    def factors(self) -> Factors:
        return self.value()[:, :, None], None

    def link_slopes(self) -> Sizes:
        return {self.value: 1.0}

    def start_from(self, summary: DataScales, share: float) -> None:
        self.value.start(even_links(summary, share, self.mask))

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.value: summary.exposure[None]}


def built(excitation: nn.Module, num_nodes: int, num_components: int = 1) -> Excitation:
    """A module that was given as a model's `excitation`, with its parameters created."""
    if not isinstance(excitation, Excitation):
        raise TypeError("an excitation module must subclass ht.excitations.Excitation")
    excitation.num_decays = agreed("num_decays", num_components, {"excitation": excitation.num_decays})
    excitation.attach_to(num_nodes)
    return excitation


def link_values(factors: tuple[Array, Array | None], targets: Array, sources: Array) -> Array:
    """`[links, K]`."""
    left, right = factors
    return left[targets, sources] if right is None else (left[targets] * right[sources][:, :, None]).sum(1)


def checked_mask(mask: ArrayLike, **given: ArrayLike | None) -> np.ndarray:
    array = as_array("mask", mask)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"mask must have shape [M, M]; got {list(array.shape)}")
    require((array == 0) | (array == 1), "mask must hold only true and false", array)
    for name, value in given.items():
        if value is None:
            continue
        values = as_floats(name, value)
        if values.shape[:2] == array.shape:
            require(((array.T == 1) | (values.T == 0)).T, f"{name} must be 0 where the mask is false", values)
    return array.astype(bool)


class LowRank(Excitation):
    """excitation[p, q, k] = Σ_r left[p, r, k] · right[q, r]. The matrix is never formed, and a pass costs N × rank.

    Args:
        left, right: `[M, rank, K]` and `[M, rank]`, not negative.
        seed: for the start, which must be random to tell the factors apart.
    """

    def __init__(self, rank: int, left: ArrayLike | None = None, right: ArrayLike | None = None, seed: int = 0) -> None:
        super().__init__()
        self.rank = as_count("rank", rank)
        self.seed = as_count("seed", seed, 0)
        self._given = (left, right)
        self._infer("left", left, "[M, rank, K]")

    def build(self, num_nodes: int) -> None:
        assert self.num_decays is not None
        shape = num_nodes, self.rank, self.num_decays
        require_memory(f"rank {self.rank:,}", _BYTES_PER_ENTRY * math.prod(shape), LOW_RANK_HINT)
        left, right = self._jitter(np.full(num_nodes, 0.5 / num_nodes))
        self.left = Quantity("left", "nonnegative", shape, self._given[0], left, ("target", "factor", "k"))
        self.right = Quantity("right", "nonnegative", shape[:2], self._given[1], right, ("source", "factor"))

    def _jitter(self, per_source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, right = np.random.default_rng(self.seed).uniform(0.5, 1.5, (2, len(per_source), self.rank))
        return (left * per_source[:, None] / (self.rank * (self.num_decays or 1)))[:, :, None], right

    def factors(self) -> tuple[Tensor, Tensor | None]:
        return self.left(), self.right()

    def start_from(self, summary: DataScales, share: float) -> None:
        left, right = self._jitter(share * summary.counts / summary.exposure.sum())
        self.left.start(left)
        self.right.start(right * (summary.counts > 0)[:, None])

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.left: summary.exposure.sum(), self.right: summary.exposure[:, None] * 0.5 / self.rank}

    def file_arguments(self) -> dict[str, object]:
        return {"rank": self.rank, "seed": self.seed}


class Graph(Excitation):
    """Tied links: excitation[p, p] = own, and excitation[p, q] = neighbours[h − 1] if q is h hops from p.

    With one hop, `neighbours` is multiplied by the edge's weight. A table's diagonal is not used.

    Args:
        adjacency: `[target, source]` weights, or the numbers of hops between nodes. A frame or a file may hold such a
            table or a list of edges, and is matched to the data by label. An array goes by position.
        hops: the furthest neighbours that are linked.
        own, neighbours: `[K]` and `[hops, K]`.
        labels: of an array's nodes.
    """

    def __init__(
        self,
        adjacency: ArrayLike | pd.DataFrame | str | os.PathLike[str],
        hops: int = 1,
        own: ArrayLike | None = None,
        neighbours: ArrayLike | None = None,
        labels: Sequence[Label] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(adjacency, pd.DataFrame | str | os.PathLike):
            from ..data.reading.side_tables import read_graph  # only now, since the readers are slow to import

            adjacency, labels = read_graph(adjacency)
        self.hops = as_count("hops", hops)
        self.adjacency = as_floats("adjacency", adjacency).copy()
        if self.adjacency.ndim != 2 or len(self.adjacency) != self.adjacency.shape[1]:
            raise ValueError(f"adjacency must have shape [M, M]; got {list(self.adjacency.shape)}")
        require(self.adjacency >= 0, "adjacency must not be negative", self.adjacency)
        self.num_nodes = len(self.adjacency)
        self.order = NodeOrder("the graph", self.num_nodes, labels)
        self._rings, self._weights = _rings_of(self.adjacency, self.hops)
        self._given = own, neighbours
        if own is not None and as_floats("own", own).ndim:
            self.num_decays = len(as_floats("own", own))

    def build(self, num_nodes: int) -> None:
        count = self.num_decays
        assert count is not None
        require_memory(f"a graph of {num_nodes:,} nodes", _BYTES_PER_ENTRY * count * num_nodes**2, LOW_RANK_HINT)
        own, neighbours = self._given
        even = 0.25 / (count * self.hops * self._by_ring(self._weights)[1:, None] / num_nodes)
        self.own = Quantity("own", "nonnegative", (count,), own, 0.25 / count, ("k",))
        self.neighbours = Quantity("neighbours", "nonnegative", (self.hops, count), neighbours, even, ("hop", "k"))

    def follow_labels(self, labels: Sequence[Label] | None) -> list[str] | None:
        return self.order.follow(labels)

    def factors(self) -> Factors:
        strengths = torch.cat([self.own()[None], self.neighbours()])
        rows = self.tensor_of(self.order.rows)
        weights = self.tensor_of(self._weights).to(strengths.dtype)
        return (strengths[self.tensor_of(self._rings)] * weights[:, :, None])[rows[:, None], rows], None

    def _by_ring(self, values: np.ndarray) -> np.ndarray:
        """`[1 + hops]` sums."""
        return np.bincount(self._rings.ravel(), values.ravel())

    def _exposures(self, summary: DataScales) -> np.ndarray:
        """`[1 + hops]`: the offspring of all events at a strength of 1."""
        return self._by_ring(self._weights * summary.exposure[np.argsort(self.order.rows)])

    def start_from(self, summary: DataScales, share: float) -> None:
        halves = share / 2 * summary.counts.sum() / self._exposures(summary) / (self.num_decays or 1)
        self.own.start(halves[0])
        self.neighbours.start(halves[1:, None] / self.hops)

    def step_sizes(self, summary: DataScales) -> Sizes:
        exposures = self._exposures(summary)
        return {self.own: exposures[0], self.neighbours: exposures[1:, None]}

    def file_arguments(self) -> dict[str, object]:
        return {"adjacency": self.adjacency, "hops": self.hops, "labels": self.order.labels}


def _rings_of(adjacency: np.ndarray, hops: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's number of hops and its weight. Both are 0 for a pair that is further apart.

    A table counts hops if each entry that is not 0 is the length of the shortest path along its 1s.
    """
    weights = adjacency * (1 - np.eye(len(adjacency)))
    is_edge = weights > 0
    distances = np.where(is_edge, 1.0, np.inf)
    if (weights == weights.round()).all():
        paths = scipy.sparse.csgraph.dijkstra(weights == 1, unweighted=True, limit=max(hops, weights.max()))
        if (paths == weights)[is_edge].all():
            distances = paths
            weights = np.ones_like(weights)
    if hops > 1 and (weights[is_edge] != 1).any():
        raise ValueError("adjacency holds weights, which need hops=1; for more hops give only 0 and 1, or the hops")
    if not (distances == hops).any():
        raise ValueError(f"no two nodes of the graph are {hops} hop(s) apart")
    np.fill_diagonal(distances, 0)
    np.fill_diagonal(weights, 1)
    is_linked = distances <= hops
    return np.where(is_linked, distances, 0).astype(np.int64), weights * is_linked
