"""What the scan's kernels are given. N counts a batch's rows, C its chunks, P targets, Q sources and K decays."""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

# How a target reads the state.
NARROW = tl.constexpr(0)  # a dense amplitude with few sources: a lane holds each
WIDE = tl.constexpr(1)  # with many: lanes hold the chunk's own sources, and a matrix product gives the rest
FACTORED = tl.constexpr(2)  # a lane holds each factor
SPARSE = tl.constexpr(3)  # from a list of its sources
PER_PAIR = tl.constexpr(4)  # from entries of its own, with a decay for each

_MOST_NARROW = 64


class Batch(NamedTuple):
    """The scan has C + 2 slots: the state that is carried in, its pending part, and then one for each chunk."""

    times: Tensor  # [N] float64, sorted within each sequence
    nodes: Tensor  # [N] int32
    sequences: Tensor  # [N] int32, from 0
    weights: Tensor  # [N] float64
    counts: Tensor  # [N] float64; 0 for rows that are not scored. Nor is a node that is no target.
    chunks: Tensor  # [C, 3] int64: first row, end row and starting slot; ties span chunks only if they fill them
    slot_times: Tensor  # [C + 2] of the first row, twice, and then of each chunk's last
    slot_sequences: Tensor
    starts: Tensor  # [S] of the windows
    ends: Tensor
    chunk_size: int  # no chunk is longer
    newcomers: Tensor | None = None  # if wide, [N] int32: the node, at its first row in a chunk, and else −1

    @property
    def num_chunks(self) -> int:
        return len(self.chunks)


class Links(NamedTuple):
    """A row of source q adds Σ_k strength[p, q, k] · exp(−decay · lag) to the rate of target p.

    The strength is the amplitude itself; or with `sources`, the amplitude where it lists q; or with `keys`, the product
    of the two over their middle axes. All are contiguous.
    """

    amplitude: Tensor  # [P, L, K]
    decay: Tensor  # [K], or like the amplitude
    num_sources: int
    keys: Tensor | None = None  # [Q, L, K]
    sources: Tensor | None = None  # [P, L] int32

    @property
    def layout(self) -> tl.constexpr:
        if self.decay.ndim == 3:
            return PER_PAIR
        if self.keys is not None:
            return FACTORED
        if self.sources is not None:
            return SPARSE
        return NARROW if self.num_sources <= _MOST_NARROW else WIDE

    @property
    def state_shape(self) -> tuple[int, int, int]:
        """`[G, Q, K]`, where G is P for a decay per pair and else 1. With keys, the factors take the sources' place."""
        num_targets, width, num_decays = self.amplitude.shape
        groups = num_targets if self.layout == PER_PAIR else 1
        return groups, self.num_sources if self.layout == SPARSE else width, num_decays


class Sums(NamedTuple):
    """What earlier rows pass on, as of some time, in float64."""

    total: Tensor  # [G, Q, K] Σ_j w_j exp(−decay (time − t_j))
    lagged: Tensor  # [G, Q, K] the same sum, each term times (time − t_j)
    pending: Tensor  # the weights of the rows at exactly that time; it broadcasts against the others
