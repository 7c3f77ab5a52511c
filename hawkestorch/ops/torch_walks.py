"""The layer in plain torch, on any device: a Blelloch scan with a leaf for each row, over some sources at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.timeline import Timeline
from .blelloch import decayed, scan
from .device import rows_on
from .torch_backend import gaps_within, run_starts
from .walks import LinkGradients, Links

_MOST_ENTRIES = 1 << 25  # of one scan on a GPU, unless a single source has more


class _Block(NamedTuple):
    """The state just before the rows that read it, for some sources."""

    group: int
    sources: slice
    readers: Tensor | slice
    sequences: Tensor  # [readers]
    targets: Tensor
    total: Tensor  # [readers, sources, K]
    slope: Tensor | None  # in the decay


def _blocks(timeline: Timeline, weights: Tensor, links: Links, has_slope: bool) -> Iterator[_Block]:
    rows = rows_on(timeline, weights.device)
    _, num_groups, num_nodes, num_decays = links.decay.shape
    gaps = gaps_within(rows.times, rows.sequences)
    gaps[0] = torch.inf
    firsts = run_starts(rows)
    nodes = torch.arange(num_nodes, device=weights.device)
    step = max(1, _MOST_ENTRIES // (32 if weights.is_cpu else 1) // (len(timeline) * num_decays))
    for group in range(num_groups):
        readers = slice(None) if num_groups == 1 else (rows.nodes == group).nonzero()[:, 0]
        first = firsts[readers]
        for low in range(0, num_nodes, step):
            sources = slice(low, low + step)
            decay = links.decay[:, group, sources if num_groups > 1 else slice(1)][rows.sequences % len(links.decay)]
            jumps = ((rows.nodes[:, None] == nodes[sources]) * weights[:, None])[:, :, None].expand(-1, -1, num_decays)
            # Minus the slope follows the recursion of the scan's lag-weighted sum.
            parts = [jumps * decay, -jumps] if links.is_density else [jumps, torch.zeros_like(jumps)]
            seen = scan(gaps, torch.stack(parts[: 1 + has_slope], 1), decay)[first - 1]  # the leaf before the ties
            left, lag_left = decayed(gaps[first, None, None], decay[readers], torch.float64)
            slope = -(seen[:, 1] * left + seen[:, 0] * lag_left) if has_slope else None
            sequences = rows.sequences[readers].long()
            yield _Block(group, sources, readers, sequences, rows.nodes[readers].long(), seen[:, 0] * left, slope)


def excited(rows: Timeline, weights: Tensor, links: Links) -> Tensor:
    found = weights.new_zeros(len(rows))
    for block in _blocks(rows, weights, links, has_slope=False):
        excitation = links.excitation[block.sequences % len(links.excitation), block.targets, block.sources]
        found[block.readers] += (excitation * block.total).sum((1, 2))
    return found


def excited_gradients(rows: Timeline, weights: Tensor, links: Links, pulls: Tensor) -> LinkGradients:
    d_excitation = pulls.new_zeros(links.excitation.shape)
    d_decay = pulls.new_zeros(links.decay.shape)
    for block in _blocks(rows, weights, links, has_slope=True):
        assert block.slope is not None
        pull = pulls[block.readers, None, None]
        owners = block.sequences % len(d_excitation)
        excitation = links.excitation[owners, block.targets, block.sources]
        d_excitation[:, :, block.sources].index_put_((owners, block.targets), pull * block.total, accumulate=True)
        slope = pull * excitation * block.slope
        d_decay[:, block.group, block.sources].index_add_(0, block.sequences % len(d_decay), slope)
    return LinkGradients(d_excitation, d_decay)


class _Masses(NamedTuple):
    """Each row's, for one of the G targets: `[N, K]`."""

    excitation: Tensor
    mass: Tensor
    slope: Tensor


def _masses(timeline: Timeline, links: Links) -> Iterator[_Masses]:
    rows = rows_on(timeline, links.decay.device)
    entry = torch.maximum(rows.times, rows.starts[rows.sequences])
    age = (entry - rows.times)[:, None]
    span = (rows.ends[rows.sequences] - entry)[:, None]
    for excitation, decays in zip(links.excitation.unbind(1), links.decay.unbind(1), strict=True):
        decay = decays[rows.sequences % len(decays), rows.nodes]
        at_entry = torch.exp(-decay * age)
        spent = -torch.expm1(-decay * span)
        slope = at_entry * (span * torch.exp(-decay * span) - age * spent)
        yield _Masses(excitation[rows.sequences % len(excitation), rows.nodes], at_entry * spent, slope)


def offspring(rows: Timeline, links: Links) -> Tensor:
    found = links.decay.new_zeros(len(rows))
    for excitation, mass, _ in _masses(rows, links):
        found += (excitation * mass).sum(1)
    return found


def offspring_gradients(rows: Timeline, links: Links, pulls: Tensor) -> LinkGradients:
    held = rows_on(rows, pulls.device)

    def summed(values: Tensor, parameter: Tensor) -> Tensor:
        size, _, num_nodes, num_decays = parameter.shape
        cells = held.sequences.long() % size * num_nodes + held.nodes
        sums = values.new_zeros(size * num_nodes, num_decays).index_add_(0, cells, values * pulls[:, None])
        return sums.view(size, num_nodes, num_decays)

    d_excitation = []
    d_decay = []
    for excitation, mass, slope in _masses(rows, links):
        d_excitation.append(summed(mass, links.excitation))
        d_decay.append(summed(excitation * slope, links.decay))
    return LinkGradients(torch.stack(d_excitation, 1), torch.stack(d_decay, 1))
