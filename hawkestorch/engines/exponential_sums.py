"""The engine for a kernel that is a mixture of many exponentials, such as the power law.

Rates come from the scan. Integrals do not: the slowest exponentials have a vast mass of which next to nothing falls in
the window, and the scan would take one as the difference of two such numbers. They come from the kernel's `cdf`, or
from a walk that adds them up gap by gap.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..data.sequences import EventRecord
from ..data.shard import Shard
from ..ops import rates_at
from ..ops.autograd import sum_log_rates
from ..ops.cpu.scan.many_decays import FROM_DECAYS
from ..ops.likelihood import expected_offspring, hidden_offspring, planned_pass
from ..ops.reach import Points
from ..ops.scan import ScanKernel
from ..parts.excitations import Factors
from .background import background_total, base_rates
from .events import EventEngine
from .scan import ScanEngine, longest_lag_in
from .work import Work, mixture_work, rows_for_an_event


@dataclass(frozen=True, eq=False, kw_only=True)
class MixtureShard(Shard):
    longest_lag: float  # in all ranks' rows


class MixtureEngine(ScanEngine):
    state = EventEngine.state
    simulator = EventEngine.simulator

    def work_on_gpu(self, num_events: int) -> Work | None:
        work = mixture_work(num_events, self.process.num_nodes)
        return work._replace(instructions=work.instructions * rows_for_an_event(self.process))

    def scan_kernel(self, longest_lag: float, factors: Factors | None = None) -> ScanKernel:
        amplitude, decay, factor, _ = super().scan_kernel(longest_lag, factors)
        spare = max(FROM_DECAYS - len(decay), 0)  # the scan compiles anew for each smaller number of decays
        amplitude = torch.nn.functional.pad(amplitude, (0, spare))
        return ScanKernel(amplitude, torch.cat([decay, decay[:1].expand(spare)]), factor)

    def shard(self, data: EventRecord, rank: int = 0, num_ranks: int = 1) -> MixtureShard:
        shard = super().shard(data, rank, num_ranks)
        return MixtureShard(**vars(shard), longest_lag=longest_lag_in(data.timeline))

    def log_likelihood(self, shard: Shard) -> Tensor:
        assert isinstance(shard, MixtureShard)
        weighted, kernel = self.with_marks(shard, self.scan_kernel(shard.longest_lag))
        base = base_rates(self.process, self.baseline_at)
        sweep = planned_pass(weighted, base, kernel, self.backend, self.batch_size)
        if self.backend_in_use() == "triton":  # whose kernel takes each exponential's mass directly
            offspring: Tensor | float = expected_offspring(sweep, kernel, None)
        else:
            offspring = self.offspring_by_cdf(shard, shard.marks) - hidden_offspring(sweep, kernel)
        return sum_log_rates(sweep, base, kernel) - background_total(self.process, shard) - offspring

    def log_likelihood_by_sequence(self, data: EventRecord) -> Tensor:
        """The layer takes the mass in an unobserved period as a difference."""
        return self.each_sequence_alone(data) if data.timeline.hidden else super().log_likelihood_by_sequence(data)

    @torch.no_grad()
    def offspring_until(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        weights, rates = self.process.kernel.exponentials(longest_lag_in(events.timeline, points))
        return rates_at.offspring_until(self.sources(events), self.process.excitation.factors(), weights, rates, points)
