"""The chunked scan, stage by stage.

1. `collect` summarises each chunk, and `sweep` scans the summaries, so that each chunk has a slot to start from.
2. `walk` runs the recursion through each chunk, `rates` adds up the rates, and a second walk gives the gradient.
   With listed sources or a decay for each pair, `lazy_walk` does all three.
3. A wide state is too much to read at every row, so `matmul` carries each slot to all targets, and the gradient back.
4. The gradient of low-rank keys is the amplitude's gradient with time reversed.

Nothing here waits for the device, and nothing has more than a few entries per row and decay, or per chunk and state.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from triton import next_power_of_2

from .collect import CARRIED, SUMMARY, collect_into, last_state
from .copies import affordable_copies
from .inputs import PER_PAIR, SPARSE, WIDE, Batch, Links, Sums
from .lazy_walk import walk_lazily
from .matmul import STEP, multiply
from .rates import rates_from
from .sweep import scan_slots
from .walk import excited_in_chunks, gradient_in_chunks

_CHUNKS = 4096  # fill a large GPU with a warp each
_SHORTEST = 64
_LONGEST = 1024


class LogRates(NamedTuple):
    """All are float64."""

    value: Tensor  # Σ count · log rate
    inverses: Tensor  # [N] count / rate
    d_base: Tensor | None  # [P] summed by target
    d_amplitude: Tensor | None
    d_decay: Tensor | None


def chunk_size(links: Links, num_rows: int) -> int:
    """A walk costs the same in any chunk, so chunks are as long as will fill the device and keep the slots small.

    With a wide amplitude, a row reads about half a chunk's sources and costs 3 M² / chunk multiply-adds.
    """
    if links.layout == WIDE:
        return 64 if links.num_sources <= 256 else 128 if links.num_sources <= 1024 else 256
    wanted = max(num_rows // _CHUNKS, math.prod(links.state_shape) // 8, _SHORTEST)
    return min(next_power_of_2(wanted), _LONGEST)


def log_rates(batch: Batch, base: Tensor, per_event: bool, links: Links, state: Sums, gradient: bool) -> LogRates:
    """`base` is `[N]` if `per_event` and else `[P]`. `state` is as of the first row."""
    slots = _scan_chunks(batch, links, state, 1 + gradient)
    d_base = d_amplitude = None
    if links.layout in (SPARSE, PER_PAIR):
        found, d_base, d_amplitude = walk_lazily(batch, base, per_event, links, slots)
    else:
        carried = _carried_to_targets(slots, links) if links.layout == WIDE else None
        found = rates_from(batch, base, per_event, links, excited_in_chunks(batch, links, slots), carried)
        del carried
        if gradient:
            d_base, d_amplitude = gradient_in_chunks(batch, links, slots, found.inverses)
            if links.layout == WIDE:
                d_amplitude += _gradient_through_slots(batch._replace(weights=found.inverses), links, slots)
    value = torch.xlogy(batch.counts, found.rates).sum()
    return LogRates(value, found.inverses, d_base, d_amplitude, found.d_decay)


def key_gradient(mirrored: Batch, inverses: Tensor, links: Links) -> tuple[Tensor, Sums]:
    """Of the keys through the batch's own rows, and as `last_state` has it, of the state that came in.

    `mirrored` is the batch in reverse, with its times negated. `inverses` are from `log_rates`.
    """
    assert links.keys is not None
    swapped = Links(links.keys, links.decay, len(links.amplitude), keys=links.amplitude)
    pulled = mirrored._replace(weights=inverses.flip(0))
    slots = _scan_chunks(pulled, swapped, None, 1)
    _, d_keys = gradient_in_chunks(pulled, swapped, slots, mirrored.weights)
    return d_keys, last_state(pulled, links.decay, links.keys.shape[1], links.amplitude)


def _scan_chunks(batch: Batch, links: Links, state: Sums | None, parts: int) -> Tensor:
    """`[C + 2, parts, G, Q, K]`: the slots that chunks start from. The scan runs in float64."""
    slots = _zeros(batch, (batch.num_chunks + 2, parts, *links.state_shape), links.layout == WIDE)
    if state is not None:
        slots[0] = torch.stack(state[:parts])
        slots[1, 0] = state.pending
    collect_into(slots[2:], batch, links.decay, links.keys, SUMMARY)
    scan_slots(slots, batch, links.decay)
    return slots


def _zeros(batch: Batch, shape: tuple[int, ...], for_products: bool) -> Tensor:
    """For matrix products, the last two axes are stored the other way round, so that each decay has its own rows."""
    if not for_products:
        return batch.times.new_zeros(shape)
    return batch.times.new_zeros(*shape[:-2], shape[-1], shape[-2]).mT


def _carried_to_targets(slots: Tensor, links: Links) -> Tensor:
    """`[K, (C + 2) · parts, P]`."""
    states = slots.flatten(0, 2).permute(2, 0, 1)
    dtype = links.decay.dtype
    return multiply(states, links.amplitude.permute(2, 1, 0).contiguous(), dtype, dtype)


def _gradient_through_slots(pulled: Batch, links: Links, slots: Tensor) -> Tensor:
    """`[P, Q, K]`. The batch's weights are its rows' count / rate."""
    num_targets, _, num_decays = links.amplitude.shape
    d_carried = _zeros(pulled, (pulled.num_chunks, 1, 1, num_targets, num_decays), for_products=True)
    collect_into(d_carried, pulled, links.decay, None, CARRIED)
    by_chunk = d_carried[:, 0, 0].permute(2, 1, 0)
    states = slots[:, 0, 0].permute(2, 0, 1)
    splits = min(affordable_copies(pulled, links.amplitude.numel(), 2), pulled.num_chunks // (8 * STEP) + 1)
    picks = pulled.chunks[:, 2].contiguous()
    return multiply(by_chunk, states, links.decay.dtype, torch.float64, splits, picks).permute(1, 2, 0)
