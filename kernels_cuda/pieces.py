"""The layer's walk, in which each sequence may have parameters of its own. All is in float64.

A warp walks a piece of one sequence, with a lane for each source and decay. Over a gap Δ, with d = exp(−decay Δ):

    S ← d S,  U ← d (U + Δ S)        a row of weight w adds w · decay to S and −w to U, so U is minus the slope of S
    excited = Σ excitation[p] · S     d_excitation[p] += pull · S     d_decay −= pull · excitation[p] · U
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .common import add_to, chunk_bounds, fade
from .launch import kernel, launch

_LANES = 32
_MOST_WORKERS = 4096
_MOST_COPIED = 1 << 24  # entries, in all the copies of a gradient that the sequences share


class Pieces(NamedTuple):
    """No piece cuts a run of ties."""

    times: Tensor  # [N]
    nodes: Tensor  # [N] int32
    weights: Tensor  # [N]
    bounds: Tensor  # [C, 3] int64: the first row, the row after the last, and the sequence
    excitation: Tensor  # [1 or B, M, M, K], contiguous
    decay: Tensor  # [1 or B, G, M, K], contiguous. With G = M, each target has a walk of its own.
    is_density: bool  # or else a row adds w to S, and nothing to U
    entering: Tensor | None = None  # [C, 2, G, M, K]: S and U as of each piece's first row, if they are not 0


@kernel
def walk_pieces(
    times: tl.tensor,
    nodes: tl.tensor,
    weights: tl.tensor,
    bounds: tl.tensor,
    excitation: tl.tensor,
    decay: tl.tensor,
    entering: tl.tensor,
    leaving: tl.tensor,  # out, if given: like `entering`, as of the row after each piece
    excited: tl.tensor,  # out, if given: [blocks of lanes, N]
    pulls: tl.tensor,  # if given, [N]; and then these are added to:
    d_excitation: tl.tensor,  # [workers, M, M, K]
    d_decay: tl.tensor,  # [workers, G, M, K], or [C, G, M, K] for decays of each sequence
    is_density: tl.int64,
    has_own_excitation: tl.int64,
    has_own_decay: tl.int64,
    num_rows: tl.int64,
    num_pieces: tl.int64,
    workers: tl.int64,
    G: tl.int64,
    M: tl.int64,
    K: tl.int64,
    LANES: tl.constexpr,
) -> None:
    """One program for each worker, group and block of lanes."""
    program = tl.program_id(0).to(tl.int64)
    worker = program % workers
    group = program // workers % G
    block = program // workers // G
    size = M * K
    lanes = block * LANES + tl.arange(0, LANES)
    is_lane = lanes < size
    sources = lanes // K
    of_group = group * size + lanes
    for piece in range(worker, num_pieces, workers):
        low, high, sequence = chunk_bounds(bounds, piece)
        strengths = excitation + sequence * has_own_excitation * M * size + lanes
        speed = tl.load(decay + sequence * has_own_decay * G * size + of_group, mask=is_lane, other=0.0)
        height = tl.where(is_density != 0, speed, 1.0)
        total = tl.zeros([LANES], tl.float64)
        lagged = total
        slope = total
        pending = total  # the rows of the present instant, which do not excite each other
        if entering is not None:
            total = tl.load(entering + 2 * piece * G * size + of_group, mask=is_lane, other=0.0)
            lagged = tl.load(entering + (2 * piece + 1) * G * size + of_group, mask=is_lane, other=0.0)

        now = tl.load(times + low)
        for row in range(low, high if leaving is None else tl.minimum(high + 1, num_rows)):
            time = tl.load(times + row)
            node = tl.load(nodes + row)
            if time > now:
                left = fade(time - now, speed, is_lane)
                total += pending * height
                lagged = (lagged - pending * is_density + (time - now) * total) * left
                total *= left
                pending = tl.zeros([LANES], tl.float64)
            now = time
            pending += tl.where(sources == node, tl.load(weights + row), 0.0)

            if leaving is None:  # noqa: SIM102, since only this one is known when it compiles
                if (G == 1) | (node == group):
                    strength = tl.load(strengths + node * size, mask=is_lane, other=0.0)
                    if pulls is None:
                        tl.store(excited + block * num_rows + row, tl.sum(strength * total))
                    else:
                        pull = tl.load(pulls + row)
                        add_to(d_excitation + (worker * M + node) * size + lanes, pull * total, is_lane, PRIVATE=True)
                        slope -= pull * strength * lagged

        if leaving is not None:
            tl.store(leaving + 2 * piece * G * size + of_group, total, mask=is_lane)
            tl.store(leaving + (2 * piece + 1) * G * size + of_group, lagged, mask=is_lane)
        if pulls is not None:
            copy = tl.where(has_own_decay != 0, piece, worker)
            add_to(d_decay + copy * G * size + of_group, slope, is_lane, PRIVATE=True)


def summaries_of(pieces: Pieces) -> Tensor:
    """What each piece alone passes on to the next, like `entering`. It means nothing for the last of a sequence."""
    leaving = pieces.decay.new_empty(len(pieces.bounds), 2, *pieces.decay.shape[1:])
    _launch(pieces, len(pieces.bounds), leaving=leaving)
    return leaving


def excited_in(pieces: Pieces) -> Tensor:
    """`[N]`."""
    excited = pieces.decay.new_empty(_blocks(pieces), len(pieces.times))
    _launch(pieces, len(pieces.bounds), excited=excited)
    return excited.sum(0)


def gradients_in(pieces: Pieces, pulls: Tensor) -> tuple[Tensor, Tensor]:
    """Of Σ pulls · excited, in the excitation and the decay."""
    num_pieces = workers = len(pieces.bounds)
    if len(pieces.excitation) == 1:
        workers = max(1, min(num_pieces, _MOST_WORKERS, _MOST_COPIED // pieces.excitation.numel()))
    d_excitation = pulls.new_zeros(workers, *pieces.excitation.shape[1:])
    d_decay = pulls.new_zeros(num_pieces if len(pieces.decay) > 1 else workers, *pieces.decay.shape[1:])
    _launch(pieces, workers, pulls=pulls, d_excitation=d_excitation, d_decay=d_decay)

    def summed(copies: Tensor, parameter: Tensor) -> Tensor:
        if len(parameter) == 1:
            return copies.sum(0, keepdim=True)
        return copies.new_zeros(parameter.shape).index_add_(0, pieces.bounds[:, 2], copies)

    return summed(d_excitation, pieces.excitation), summed(d_decay, pieces.decay)


def _blocks(pieces: Pieces) -> int:
    return triton.cdiv(pieces.decay.shape[2:].numel(), _LANES)


def _launch(pieces: Pieces, workers: int, **given: Tensor) -> None:
    _, num_groups, num_nodes, num_decays = pieces.decay.shape
    arguments = dict.fromkeys(["leaving", "excited", "pulls", "d_excitation", "d_decay"]) | given | pieces._asdict()
    arguments["is_density"] = int(pieces.is_density)
    launch(
        walk_pieces,
        workers * num_groups * _blocks(pieces),
        warps=1,
        stages=1,
        **arguments,
        has_own_excitation=int(len(pieces.excitation) > 1),
        has_own_decay=int(len(pieces.decay) > 1),
        num_rows=len(pieces.times),
        num_pieces=len(pieces.bounds),
        workers=workers,
        G=num_groups,
        M=num_nodes,
        K=num_decays,
        LANES=_LANES,
    )
