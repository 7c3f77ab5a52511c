"""Batches as tensors, and getting them to the device without making the host wait."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline

Held = TypeVar("Held")
_SMALL = 1 << 16  # entries
_HOLDERS: weakref.WeakSet[Timeline] = weakref.WeakSet()


class DeviceRows(NamedTuple):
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


def constant_on(values: np.ndarray, device: torch.device) -> Tensor:
    """Small arrays that every pass needs, such as windows, go to a device only once. The result must not be changed."""
    if device.type == "cpu" or values.size > _SMALL or torch.is_inference_mode_enabled():
        return upload(values, device)
    return _uploaded(values.tobytes(), values.dtype, values.shape, device)


@functools.lru_cache(64)
def _uploaded(content: bytes, dtype: np.dtype, shape: tuple[int, ...], device: torch.device) -> Tensor:
    return upload(np.frombuffer(content, dtype).reshape(shape), device)


def held_on(timeline: Timeline, device: torch.device, name: object, make: Callable[[], Held]) -> Held:
    """Tensors that are made once for a timeline, and that stay on the device between passes."""
    held = timeline.cache.setdefault(device, {})
    key = name, torch.is_inference_mode_enabled()
    if key not in held:
        held[key] = make()
        _HOLDERS.add(timeline)
    return held[key]


def free_devices() -> None:
    """Drop all that timelines hold away from the CPU. A later pass uploads it again."""
    for timeline in list(_HOLDERS):
        for key in [key for key in timeline.cache if isinstance(key, torch.device) and key.type != "cpu"]:
            del timeline.cache[key]
    _uploaded.cache_clear()
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()


@functools.cache
def require_float64(device: torch.device) -> None:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:
        raise ValueError(
            f"{device} has no float64, which times and sums need even in a float32 model; use model.cpu()"
        ) from None


def rows_on(batch: Timeline, device: torch.device) -> DeviceRows:
    def uploaded() -> DeviceRows:
        arrays = batch.times, batch.nodes, batch.offsets, batch.starts, batch.ends
        times, nodes, offsets, starts, ends = (upload(array, device) for array in arrays)
        sequences = torch.searchsorted(offsets, torch.arange(len(batch), device=device), right=True, out_int32=True) - 1
        weights = torch.ones_like(times) if batch.weights is None else upload(batch.weights, device)
        counts = (times >= starts[sequences]).double()
        counts = counts if batch.counts is None else counts * upload(batch.counts, device)
        return DeviceRows(times, nodes, sequences, starts, ends, weights, counts)

    rows = held_on(batch, device, "rows", uploaded)
    return rows._replace(weights=batch.cache.get("weights", rows.weights))


@torch.no_grad()
def reweighed(batch: Timeline, device: torch.device, weight: Callable[[Tensor], Tensor]) -> Timeline:
    """A twin for one pass, whose weights on the device are the batch's times the `weight` of its marks."""
    marks = batch.marks
    assert marks is not None
    weights = rows_on(batch, device).weights * weight(held_on(batch, device, "marks", lambda: upload(marks, device)))
    twin = replace(batch)
    object.__setattr__(twin, "cache", batch.cache | {"weights": weights})
    return twin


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
        if timeline.stored or (device.type == "cpu" and len(batches) > 1):
            batch.cache.pop(device, None)
        timeline.release()
