"""The baseline's part in a likelihood, which is the same for every way of summing over the past."""

from collections.abc import Callable
from itertools import chain

from torch import Tensor, nn

from ..data.periods import Watch
from ..data.shard import Shard
from ..data.timeline import Timeline
from ..design.design import Background
from ..ops.autograd import Varying, sum_of_terms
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


def background_of(process: Process, timeline: Timeline, watch: Watch) -> Background:
    """In continuous time."""
    baseline = process.baseline
    rates = baseline.on_arrays(baseline.rate, timeline.times, timeline.nodes % process.num_nodes)
    return Background(rates, baseline.totals_by_node(watch))
