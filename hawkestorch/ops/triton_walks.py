"""The layer on a GPU. Long sequences are cut into pieces, which start from a Blelloch scan over their summaries."""

import numpy as np
import torch
from torch import Tensor

from kernels_cuda.pieces import Pieces, excited_in, gradients_in, summaries_of

from ..data.timeline import Timeline
from .blelloch import scan
from .device import rows_on, upload
from .torch_backend import gaps_within
from .torch_walks import offspring, offspring_gradients
from .walks import LinkGradients, Links

__all__ = ["excited", "excited_gradients", "offspring", "offspring_gradients"]  # the last two need no walk

_PIECE = 512  # rows
_ENTRIES_A_ROW = 16  # of the copy of the gradient that a piece may have


def excited(rows: Timeline, weights: Tensor, links: Links) -> Tensor:
    return excited_in(_pieces(rows, weights, links))


def excited_gradients(rows: Timeline, weights: Tensor, links: Links, pulls: Tensor) -> LinkGradients:
    return LinkGradients(*gradients_in(_pieces(rows, weights, links), pulls.contiguous()))


def _bounds(rows: Timeline, size: int) -> np.ndarray:
    """As `Pieces.bounds`. A cut moves back to the start of its run of ties."""
    sequences = rows.sequences()
    cuts = np.flatnonzero((np.arange(len(rows)) - rows.offsets[sequences]) % size == 0)
    lows = np.unique(rows.search(sequences[cuts], rows.times[cuts]))
    return np.stack([lows, np.append(lows[1:], len(rows)), sequences[lows]], 1)


def _pieces(rows: Timeline, weights: Tensor, links: Links) -> Pieces:
    held = rows_on(rows, weights.device)
    bounds = _bounds(rows, max(_PIECE, links.excitation.shape[1:].numel() // _ENTRIES_A_ROW))
    pieces = Pieces(
        times=held.times,
        nodes=held.nodes,
        weights=weights.contiguous(),
        bounds=upload(bounds, weights.device),
        excitation=links.excitation.contiguous(),
        decay=links.decay.contiguous(),
        is_density=links.is_density,
    )
    is_cut = (bounds[1:, 2] == bounds[:-1, 2]).any()
    return pieces._replace(entering=_entering(pieces)) if is_cut else pieces


def _entering(pieces: Pieces) -> Tensor:
    lows, _, sequences = pieces.bounds.unbind(1)
    gaps = gaps_within(pieces.times[lows], sequences)
    goes_on = (gaps > 0) & (gaps < torch.inf)
    passed_on = torch.where(goes_on[:, None, None, None, None], summaries_of(pieces).roll(1, 0), 0)
    decay = pieces.decay[sequences] if len(pieces.decay) > 1 else pieces.decay
    return scan(gaps, passed_on.flatten(2, 3), decay.flatten(1, 2)).view(passed_on.shape)
