"""How long a whole fit would take, on the CPU and on a GPU.

The CPU's constants are rough measurements. The GPU's are estimates from counts of instructions and from published
rates, and none is a timing. `python -m benchmarks.gpu` prints both beside the times of real fits.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch

from ..engines.work import Work
from ..optimization.decay_search import has_decays_to_find
from ..optimization.job import WIDEST_SETS, Job
from ..optimization.newton.decays import SAMPLE_EVENTS
from ..optimization.optimizers import Auto, Newton
from ..support.threads import num_threads

_NEWTON_PASSES = 4  # for each decay
_GRADIENT_PASSES = 55  # for each decay, by L-BFGS
_FEW_PARAMETERS = 10
_PASSES_FOR_FEW = 15  # the same, for a model with no more parameters than that, such as ETAS
_PASSES_OF_A_REFIT = 5  # of the same data
_THREAD_POWER = 0.8  # n threads are n to this power times as fast as one
_CPU_PASS_SECONDS = 0.001  # in Python
_CPU_PARAMETER_SECONDS = 60e-9  # in each pass and its step

CONTEXT_SECONDS = 2.0
COMPILE_SECONDS = 25.0  # with the first-use check, and with nothing in Triton's cache
_UPLOAD_SECONDS = 30e-9  # for each event, with the cutting of chunks
_GPU_PASS_SECONDS = 0.002  # in Python, for each scan
_GPU_STEP_SECONDS = 0.003  # in Python, and in waits for the device
_PARAMETER_INSTRUCTIONS = 300  # as many as take the time of a parameter's kilobyte of traffic in each step
_CLOCK = 1.9e9  # an H100's
_SHARE_REACHED = 1 / 3  # of a card's peak rate
_FLOAT64_SHARE = {torch.float64: 0.25, torch.float32: 0.05}  # of the instructions, by the model's dtype
_EVENT_BYTES = 64
_PARAMETER_BYTES = 256

# Warp instructions in float64 that a multiprocessor does in a cycle, by compute capability or by AMD's architecture.
_FAST_FLOAT64 = {"6.0": 1, "7.0": 1, "8.0": 1, "9.0": 2, "10.0": 2, "gfx90a": 1, "gfx942": 1, "gfx950": 1}
_SLOW_FLOAT64 = 1 / 16

MARGIN = 1.5
"""How many times as fast as the CPU a GPU must be estimated to be, since the estimate is rough."""


class Card(NamedTuple):
    name: str
    multiprocessors: int
    issue_rate: float  # warp instructions in a cycle of each multiprocessor
    float64_rate: float  # the same, for arithmetic in float64

    @classmethod
    def at(cls, device: torch.device) -> Self:
        """This starts CUDA."""
        properties = torch.cuda.get_device_properties(device)
        is_amd = torch.version.hip is not None
        kind = properties.gcnArchName.partition(":")[0] if is_amd else f"{properties.major}.{properties.minor}"
        issue_rate = 1 if is_amd else 4
        return cls(
            properties.name, properties.multi_processor_count, issue_rate, _FAST_FLOAT64.get(kind, _SLOW_FLOAT64)
        )

    def instructions_a_second(self, dtype: torch.dtype) -> float:
        rate = min(self.issue_rate, self.float64_rate / _FLOAT64_SHARE[dtype])
        return _SHARE_REACHED * _CLOCK * self.multiprocessors * rate


@dataclass(frozen=True)
class Estimate:
    """Of one fit. The search for decays runs on the CPU in either case, and both times include it."""

    search_seconds: float
    cpu_seconds: float
    host_seconds: float  # of a fit on a GPU: all that a faster card would not shorten
    instructions: float  # of all its passes
    device_bytes: float
    dtype: torch.dtype

    def gpu_seconds(self, card: Card | None) -> float:
        """Without a card, the least that any could take."""
        if card is None:
            return self.host_seconds
        return self.host_seconds + self.instructions / card.instructions_a_second(self.dtype)

    def favours(self, card: Card | None) -> bool:
        return MARGIN * (self.gpu_seconds(card) - self.search_seconds) < self.cpu_seconds - self.search_seconds


def estimate_fit(job: Job, work: Work) -> Estimate:
    """`job` has chosen its optimiser for the CPU. A GPU cannot use Newton's method, and takes L-BFGS in its place."""
    timeline = job.shard.timeline
    speed = num_threads() ** _THREAD_POWER
    passes = _passes(job, _GRADIENT_PASSES if job.num_parameters > _FEW_PARAMETERS else _PASSES_FOR_FEW)
    search = _search_seconds(job) / speed

    if isinstance(job.optimizer, Newton):
        cpu = _passes(job, _NEWTON_PASSES) * (_CPU_PASS_SECONDS + _newton_pass_seconds(job) / speed)
    else:
        on_one_thread = 1e-9 * work.cpu_nanoseconds + _CPU_PARAMETER_SECONDS * job.num_parameters
        cpu = passes * (_CPU_PASS_SECONDS * work.scans + on_one_thread / speed)

    rows = len(timeline) * work.scans
    uploads = passes if timeline.stored else 1
    start_up = CONTEXT_SECONDS + COMPILE_SECONDS
    in_python = passes * (_GPU_PASS_SECONDS * work.scans + _GPU_STEP_SECONDS)
    held_rows = 0 if timeline.stored else rows
    return Estimate(
        search_seconds=search,
        cpu_seconds=search + cpu,
        host_seconds=search + start_up + uploads * rows * _UPLOAD_SECONDS + in_python,
        instructions=passes * (work.instructions + _PARAMETER_INSTRUCTIONS * job.num_parameters),
        device_bytes=_EVENT_BYTES * held_rows + _PARAMETER_BYTES * job.num_parameters,
        dtype=job.model.process.dtype,
    )


def _is_refit(job: Job) -> bool:
    return job.model.process.fitted_to == job.summary.fingerprint


def _passes(job: Job, for_each_decay: int) -> int:
    afresh = for_each_decay * min(job.model.process.kernel.num_components, 3)  # more were not measured
    first = min(afresh, _PASSES_OF_A_REFIT) if _is_refit(job) else afresh
    passes = first + job.restarts * afresh
    return min(passes, job.max_passes or passes)


def _newton_pass_seconds(job: Job) -> float:
    """On one thread. The cost is the square of a working set, but a wider row has a smaller share of itself in that."""
    process = job.model.process
    mask = getattr(process.excitation, "mask", None)
    sources = process.num_nodes if mask is None else float(mask.sum(1).mean())
    width = min(sources * process.kernel.num_components, WIDEST_SETS)
    return len(job.shard.timeline) * 1e-9 * (10 + 0.5 * width ** (4 / 3))


def _search_seconds(job: Job) -> float:
    """On one thread. It works on a sample, so past that size it does not grow with the events."""
    if not isinstance(job.asked, Auto) or _is_refit(job) or not has_decays_to_find(job.model.engine.design(job.shard)):
        return 0.0
    kernel = job.model.process.kernel
    share = min(len(job.shard.timeline) / SAMPLE_EVENTS[-1], 1)
    return share * (0.05 + 0.004 * job.model.num_nodes) * kernel.num_components**3
