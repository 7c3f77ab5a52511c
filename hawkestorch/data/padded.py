"""Sequences as rows of equal width, which is how networks take them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..support.arguments import as_array, as_flag, as_floats, require
from ..support.memory import require_memory
from .clock import Clock
from .labels import Label
from .new_records import numbered
from .sequences import EventRecord
from .timeline import Timeline, just_after

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, eq=False)
class Padded:
    """A row for each sequence, with its history and seeds first and zeros last. It unpacks as times, nodes, lengths."""

    times: Tensor  # [B, L] float64
    nodes: Tensor  # [B, L] int64
    lengths: Tensor  # [B] int64
    marks: Tensor | None  # [B, L] float64

    def __iter__(self) -> Iterator[Tensor]:
        return iter([self.times, self.nodes, self.lengths])


def padded(record: EventRecord) -> Padded:
    import torch  # which reading and converting files do without

    rows = record.timeline.tensors()
    lengths = rows.offsets.diff()
    width = record.padded_width
    if not torch.compiler.is_compiling():
        require_memory("padding every sequence to the longest", 25 * len(lengths) * width, "take fewer at a time")
    is_event = torch.arange(width, device="cpu") < lengths[:, None]

    def laid_out(values: Tensor) -> Tensor:
        return values.new_zeros(is_event.shape).masked_scatter(is_event, values)

    marks = (
        laid_out(torch.from_numpy(record.columns["marks"].astype(np.float64))) if "marks" in record.columns else None
    )
    return Padded(laid_out(rows.times), laid_out(rows.nodes.long()), lengths, marks)


def unpadded(
    times: ArrayLike,
    nodes: ArrayLike | None,
    lengths: ArrayLike,
    *,
    end: ArrayLike | None,
    seeds: bool,
    num_nodes: int | None,
    labels: Iterable[Label] | None,
    marks: ArrayLike | None,
) -> EventRecord:
    """From the arguments of `Events.from_padded`."""
    times = as_array("times", times)
    if times.ndim != 2 or not len(times):
        raise ValueError(f"times must have shape [B, L], with at least one sequence; got {list(times.shape)}")
    lengths = _checked_lengths(lengths, times.shape)
    is_event = np.arange(times.shape[1]) < lengths[:, None]
    times = _numbers("times", times, is_event)
    is_early = is_event & (np.diff(times, prepend=times[:, :1]) < 0)
    require(~is_early, "times must be in order within each sequence", times)

    nodes = None if nodes is None else _of_shape("nodes", nodes, is_event.shape)[is_event]
    nodes, num_nodes, named = numbered(nodes, int(lengths.sum()), num_nodes, labels)
    columns = {} if marks is None else {"marks": _numbers("marks", marks, is_event)[is_event]}

    has_seed = as_flag("seeds", seeds) & (lengths > 0)
    openings = np.where(has_seed, times[:, :1].sum(1), 0.0)
    starts = np.where(has_seed, just_after(openings), 0.0)
    lasts = np.maximum(times.max(1, initial=-np.inf, where=is_event), openings)
    ends = lasts if end is None else _checked_ends(end, lasts)
    timeline = Timeline(times[is_event], nodes, np.append(0, lengths.cumsum()), starts, np.maximum(ends, starts))
    return EventRecord(timeline, num_nodes, named, Clock(), columns, width=times.shape[1])


def _of_shape(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = as_array(name, values)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {list(shape)}, like times; got {list(array.shape)}")
    return array


def _numbers(name: str, values: ArrayLike, is_event: np.ndarray) -> np.ndarray:
    """With zeros for the padding, which may have held anything."""
    array = _of_shape(name, values, is_event.shape)
    return as_floats(name, np.where(is_event, array, np.zeros((), array.dtype)))


def _checked_lengths(lengths: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = as_floats("lengths", lengths)
    if array.shape != shape[:1]:
        raise ValueError(f"lengths must have shape [{shape[0]}], with one for each sequence; got {list(array.shape)}")
    is_valid = (array == np.floor(array)) & (array >= 0) & (array <= shape[1])
    require(is_valid, f"lengths must be whole numbers from 0 to {shape[1]}, the width of times", array)
    return array.astype(np.int64)


def _checked_ends(end: ArrayLike, lasts: np.ndarray) -> np.ndarray:
    ends = as_floats("end", end)
    if ends.shape not in ((), lasts.shape):
        raise ValueError(f"end must be one number or have shape [{len(lasts)}]; got {list(ends.shape)}")
    ends = np.broadcast_to(ends, lasts.shape)
    require(ends >= lasts, "end must not be before a sequence's start or its last event", ends)
    return ends
