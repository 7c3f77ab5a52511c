"""Batches as tensors, and getting them to the device without making the host wait."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline


class Rows(NamedTuple):
    times: Tensor  # [N] float64
    nodes: Tensor  # [N] int32
    sequences: Tensor  # [N] int32, counted from the batch's first
    starts: Tensor  # [S]
    ends: Tensor  # [S]
    weights: Tensor  # [N] float64
    counts: Tensor  # [N] float64, 0 for history


def upload(values: np.ndarray, device: torch.device) -> Tensor:
    """A copy on `device`. To a GPU it goes through pinned memory, so the call returns at once."""
    if device.type != "cuda":
        return torch.tensor(values, device=device)
    staged = torch.empty(values.shape, dtype=getattr(torch, values.dtype.name), pin_memory=True)
    staged.numpy()[...] = values
    return staged.to(device, non_blocking=True)


def rows_on(batch: Timeline, device: torch.device) -> Rows:
    rows = batch.cache.get(device)
    if rows is None or (rows.times.is_inference() and not torch.is_inference_mode_enabled()):
        arrays = batch.times, batch.nodes, batch.offsets, batch.starts, batch.ends
        times, nodes, offsets, starts, ends = (upload(array, device) for array in arrays)
        sequences = torch.searchsorted(offsets, torch.arange(len(batch), device=device), right=True, out_int32=True) - 1
        ones = times.new_ones(1).expand(len(batch))
        weights = ones if batch.weights is None else upload(batch.weights, device)
        counts = ones if batch.counts is None else upload(batch.counts, device)
        rows = Rows(times, nodes, sequences, starts, ends, weights, counts * (times >= starts[sequences]))
        batch.cache[device] = rows
    return rows


def stream(timeline: Timeline, batch_size: int, device: torch.device) -> Iterator[Timeline]:
    """The batches of one pass.

    In-memory data stays on a GPU between passes. Other tensors last for their batch only, and data on disk is copied
    to a GPU one batch ahead, on a stream of its own, while the current batch computes.
    """
    batches = timeline.batches(batch_size)
    on_gpu = device.type == "cuda"
    copier = torch.cuda.Stream(device) if on_gpu and timeline.stored else None
    for index, batch in enumerate(batches):
        batch.verify()
        yield batch
        if copier is not None and index + 1 < len(batches):
            # The batch just yielded is queued on the device and still running.
            with torch.cuda.stream(copier):
                rows = rows_on(batches[index + 1], device)
            torch.cuda.current_stream(device).wait_stream(copier)
            for tensor in rows:
                tensor.record_stream(torch.cuda.current_stream(device))
        if timeline.stored or (not on_gpu and len(batches) > 1):
            batch.cache.pop(device, None)
            batch.cache.pop((device, "chunks"), None)
        timeline.release()
