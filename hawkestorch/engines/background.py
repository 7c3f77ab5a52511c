"""The baseline's part in a likelihood, which is the same for every way of summing over the past."""

from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from ..data.periods import Periods, Watch
from ..data.shard import Shard
from ..data.timeline import Timeline
from ..design.design import Background
from ..ops.autograd import Varying, sum_of_terms
from ..ops.device import upload
from ..ops.likelihood import constant_total
from ..parts.process import Process


def learned_in(*modules: nn.Module | None) -> list[Tensor]:
    return [each for module in modules if module is not None for each in module.parameters() if each.requires_grad]


def base_rates(process: Process, of_batch: Callable[[Timeline], Tensor]) -> Tensor | Varying:
    """The baseline as the scan takes it: `[M]` if it is constant, and else as `of_batch` gives it."""
    baseline = process.baseline
    if baseline.is_constant and process.profile is None:
        return baseline.mean_rate()
    return Varying(lambda batch: of_batch(batch).to(process.dtype), learned_in(baseline))


def background_total(process: Process, shard: Shard) -> Tensor | float:
    """The baseline's integral over all nodes and the shard's share of the observed time."""
    baseline = process.baseline
    if baseline.is_constant:
        return constant_total(baseline.mean_rate(), shard.watch)
    terms = chain(baseline.total_terms(shard.watch.windows), baseline.missed_terms(shard.watch.missed))
    return sum_of_terms(terms, learned_in(baseline))


def background_by_sequence(process: Process, timeline: Timeline) -> Tensor:
    """`[sequences]`: the baseline's integral over all nodes and the time for which they were observed."""
    size = process.num_nodes
    windows = Periods.of(np.arange(len(timeline.starts))[:, None], np.arange(size), *timeline.windows.T[:, :, None])
    spans = timeline.hidden.outside(windows).periods if timeline.hidden else windows
    on_device = partial(upload, device=process.device)
    integrals = process.baseline.integral(on_device(spans.starts), on_device(spans.ends), on_device(spans.nodes))
    totals = torch.zeros(len(timeline.starts), dtype=torch.float64, device=process.device)
    return totals.index_add(0, on_device(spans.sequences), integrals.double())


def background_of(process: Process, timeline: Timeline, watch: Watch) -> Background:
    """In continuous time."""
    baseline = process.baseline
    if baseline.is_constant:
        rates = baseline.mean_rate().detach().double().cpu().numpy().take(timeline.nodes, mode="wrap")
    else:
        rates = baseline.on_arrays(baseline.rate, timeline.times, timeline.nodes % process.num_nodes)
    return Background(rates, baseline.totals_by_node(watch))
