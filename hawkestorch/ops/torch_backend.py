"""The scan in plain torch, on any device.

This is the algorithm of Raza and Smith, "Massively Parallel Exact Inference for Hawkes Processes": one Blelloch scan
leaf per event, in batches. It differs in keeping the state by source and by lag, so one scan gives every gradient.
"""

import torch
from torch import Tensor

from ..data.timeline import Timeline
from .blelloch import decayed, scan
from .device import DeviceRows, rows_on
from .scan import ScanKernel, Score, State


def default_batch_size(kernel: ScanKernel) -> int:
    """A batch that fills a tree of a power of two leaves, with a bounded number of entries."""
    targets, width, decays = kernel.amplitude.shape
    entries = 1 << (20 if kernel.decay.device.type == "cpu" else 25)
    leaves = 1 << max(10, (entries // (width * decays)).bit_length() - 1)
    carried = 2 * width if kernel.per_pair else 2
    return max(leaves - carried - 1, carried)


def _by_row(decay: Tensor, rows: DeviceRows) -> Tensor:
    """Each row's decays as a source, `[N or 1, G, K]`."""
    return decay.double().transpose(0, 1)[rows.nodes] if decay.ndim == 3 else decay.double()[None, None]


def _by_source(values: Tensor, rows: DeviceRows, num_sources: int) -> Tensor:
    weighted = values * rows.weights[:, None, None]
    return values.new_zeros(num_sources, *values.shape[1:]).index_add_(0, rows.nodes, weighted).transpose(0, 1)


def summarise(batch: Timeline, decay: Tensor, num_sources: int) -> State:
    rows = rows_on(batch, decay.device)
    age = torch.where(rows.sequences == rows.sequences[-1], rows.times[-1] - rows.times, torch.inf)
    parts = decayed(torch.where(age > 0, age, torch.inf)[:, None, None], _by_row(decay, rows), torch.float64)
    total, lagged = (_by_source(part, rows, num_sources) for part in parts)
    pending = age.new_zeros(num_sources).index_add_(0, rows.nodes, rows.weights * (age == 0))
    return State(float(batch.times[-1]), batch.last, total, lagged, pending)


def kernel_mass(batch: Timeline, decay: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    rows = rows_on(batch, decay.device)
    entry = torch.maximum(rows.times, rows.starts[rows.sequences])
    age = (entry - rows.times)[:, None, None]
    span = (rows.ends[rows.sequences] - entry)[:, None, None]
    rate = _by_row(decay, rows)
    left = torch.exp(-rate * age)
    spent = -torch.expm1(-rate * span)
    slope = left * (span * torch.exp(-rate * span) - age * spent)
    return _by_source(left * spent, rows, num_sources), _by_source(slope, rows, num_sources)


def score(batch: Timeline, state: State, base: Tensor, kernel: ScanKernel, per_event: bool, gradient: bool) -> Score:
    rows = rows_on(batch, base.device)
    dtype = kernel.amplitude.dtype
    num_targets = len(kernel.amplitude)
    targets = rows.nodes.clamp(max=num_targets - 1).long()
    counts = rows.counts * (rows.nodes < num_targets)
    seen = _PairScan(rows, targets, state, kernel) if kernel.per_pair else _SharedScan(rows, state, kernel, gradient)

    amplitude = kernel.amplitude[targets]  # [N, Q, K]
    rate = (base if per_event else base[targets]) + (amplitude * seen.total).sum((1, 2))
    rate = torch.where(counts != 0, rate.double(), 1)
    value = (counts * rate.log()).sum()
    inverse = counts / rate
    if not gradient:
        return Score(value, inverse)

    def by_target(values: Tensor) -> Tensor:
        return inverse.new_zeros(num_targets, *values.shape[1:]).index_add_(0, targets, values.double())

    share = inverse.to(dtype)[:, None, None]
    amplitude *= share
    slope = -amplitude * seen.lagged
    d_decay = by_target(slope) if kernel.per_pair else slope.sum(1).double().sum(0)
    d_factor = seen.factor_gradient(amplitude) if isinstance(seen, _SharedScan) else None
    return Score(value, inverse, by_target(inverse), by_target(seen.total * share), d_decay, d_factor)


def gaps_within(times: Tensor, groups: Tensor) -> Tensor:
    """Time since the element before; infinite where the group changes."""
    return torch.where(groups.diff(prepend=groups[:1]) == 0, times.diff(prepend=times[:1]), torch.inf)


def run_starts(rows: DeviceRows) -> Tensor:
    """For each row, the first row of its run of ties."""
    moved = gaps_within(rows.times, rows.sequences) > 0
    return (torch.arange(len(moved), device=moved.device) * moved).cummax(0).values


class _SharedScan:
    """The state just before each row, `[N, Q, K]`. Leaves are the carried state, its pending part, then the rows."""

    def __init__(self, rows: DeviceRows, state: State, kernel: ScanKernel, gradient: bool) -> None:
        self.rows = rows
        self.state = state
        self.factor = kernel.factor
        self.decay = kernel.decay.double()[None, None]
        dtype = kernel.amplitude.dtype
        size = len(rows.times)
        width, num_decays = kernel.amplitude.shape[1:]
        total, lagged, pending = state.project(kernel.factor)
        leaves = kernel.amplitude.new_zeros(size + 2, 1 + gradient, width, num_decays)
        leaves[0] = torch.stack([total.T, lagged.T])[: 1 + gradient]
        leaves[1, 0] = pending[:, None]
        weights = rows.weights.to(dtype)[:, None]
        if kernel.factor is None:
            leaves[torch.arange(2, size + 2, device=leaves.device), 0, rows.nodes] = weights.expand(-1, num_decays)
        else:
            leaves[2:, 0] = (weights * kernel.factor[rows.nodes])[:, :, None]
        gaps = gaps_within(rows.times, rows.sequences)
        self.gaps = torch.cat([gaps.new_zeros(2), gaps])

        # A row sees the leaf before its run of ties; the batch's first run sees the carried state alone.
        first = run_starts(rows)
        self.leaf = torch.where(first > 0, first + 1, 0)
        seen = scan(self.gaps, leaves, self.decay)[self.leaf]
        self.left, lag_left = decayed(gaps[first][:, None, None], self.decay, dtype)
        self.total = seen[:, 0] * self.left
        if gradient:
            self.lagged = seen[:, 1] * self.left + seen[:, 0] * lag_left

    def factor_gradient(self, d_total: Tensor) -> Tensor | None:
        """Send each row's gradient back to the leaves it saw, by the same scan in reverse."""
        if self.factor is None:
            return None
        sent = d_total.new_zeros(len(self.gaps), *d_total.shape[1:]).index_add_(0, self.leaf, d_total * self.left)
        d_leaves = scan(self.gaps.roll(-1).flip(0), sent.flip(0)[:, None], self.decay).flip(0)[:, 0]
        d_factor = self.state.pull_back(d_leaves[0].T, d_leaves[1].sum(1))
        return d_factor.index_add_(0, self.rows.nodes, d_leaves[2:].sum(2) * self.rows.weights[:, None])


class _PairScan:
    """The same for a decay per pair.

    A source's state changes only at its own events, so leaves are grouped by source and hold all its targets. Each
    row then reads, for every source, the last leaf before it. Both steps are N × M; neither is N × M².
    """

    def __init__(self, rows: DeviceRows, targets: Tensor, state: State, kernel: ScanKernel) -> None:
        num_targets, width, num_decays = kernel.amplitude.shape
        dtype = kernel.amplitude.dtype
        size = len(rows.times)
        decay = kernel.decay.double()
        every = torch.arange(width, device=decay.device)
        leaves = kernel.amplitude.new_zeros(2 * width + size, 2, num_targets, num_decays)
        leaves[:width] = torch.stack([state.total, state.lagged]).permute(2, 0, 1, 3)
        leaves[width:, 0] = torch.cat([state.pending, rows.weights])[:, None, None]
        sources, order = torch.cat([every, every, rows.nodes]).sort(stable=True)
        times, sequences = (torch.cat([x[:1].expand(2 * width), x])[order] for x in (rows.times, rows.sequences))
        gaps = gaps_within(times, sources * len(rows.starts) + sequences)
        scanned = scan(gaps, leaves[order], decay.transpose(0, 1)[sources])

        first = run_starts(rows)
        hits = (rows.nodes[:, None] == every).long()
        leaf = torch.searchsorted(sources, every) + (hits.cumsum(0) - hits)[first] + (first > 0)[:, None]  # [N, Q]
        age = torch.where(sequences[leaf] == rows.sequences[:, None], rows.times[:, None] - times[leaf], torch.inf)
        left, lag_left = decayed(age[:, :, None], decay[targets], dtype)
        total, lagged = (scanned[leaf, part, targets[:, None]] for part in (0, 1))
        self.total = total * left
        self.lagged = lagged * left + total * lag_left
