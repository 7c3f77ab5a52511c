"""Engines whose likelihood is the layer's, since that is differentiable in each row's weight and further rate."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard, span_of
from .exponential_sums import MixtureEngine
from .scan import ScanEngine
from .work import Work


@dataclass(frozen=True, eq=False, kw_only=True)
class SequenceShard(Shard):
    events: EventRecord
    share: float  # 0 for a rank that is left without a sequence, and so repeats another's


class LayeredEngine(ScanEngine):
    """Ranks share out whole sequences."""

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> SequenceShard:
        own = np.arange(data.num_sequences)[span_of(data.num_sequences, rank, num_ranks)]
        if num_ranks > 1:
            kept = own if len(own) else np.zeros(1, np.int64)
            data = data.cut(kept, *data.windows[kept].T)
        whole = replace(ScanEngine.shard(self, data), rank=rank, num_ranks=num_ranks)
        return SequenceShard(**vars(whole), events=data, share=float(len(own) > 0))

    def log_likelihood(self, shard: Shard) -> Tensor:
        assert isinstance(shard, SequenceShard)
        return shard.share * self.log_likelihood_by_sequence(shard.events).sum()

    def log_likelihood_by_sequence(self, data: EventRecord) -> Tensor:
        return self.by_the_layer(data)

    def work_on_gpu(self, num_events: int) -> Work | None:
        return None


class LayeredMixtureEngine(LayeredEngine, MixtureEngine):  # type: ignore[misc]  # its shard is the first one's
    def log_likelihood_by_sequence(self, data: EventRecord) -> Tensor:
        """The layer takes the mass in an unobserved period as a difference, which the slowest exponentials spoil."""
        data.require_all_observed("a transmission on a power law", "use exponentials or a Spline")
        return self.by_the_layer(data)
