"""What a pass costs on the CPU and in Triton's kernels, roughly, so that a fit can choose between the two.

The CPU's times are rounded down from measurements on one thread. The kernels' costs are counts of instructions, and
not timings. Where a cost depends on the data, it is taken so as to favour the CPU.
"""

from typing import NamedTuple

import numpy as np

from ..parts.excitations import LowRank, Masked
from ..parts.process import Process
from ..parts.quantity import is_learned

MOST_ON_GPU = 300_000  # events. The kernel meets every pair within reach in time, and the CPU only those near in space.

# Warp instructions for an event, by nodes times decays. Past the last they grow in proportion.
_WIDTHS = [0, 50, 192, 1500]
_INSTRUCTIONS = [200, 250, 250, 1200]
_PAIR_INSTRUCTIONS = 20  # for two events that meet in the kernel for pairs


class Work(NamedTuple):
    """Of one pass with all gradients."""

    cpu_nanoseconds: float  # on one thread
    instructions: float  # of a warp
    scans: int = 1  # each has its own launches, and so its own time in Python


def rows_for_an_event(process: Process) -> int:
    """The scan finds the slope in a mark coefficient from a second row."""
    coefficient = None if process.marks is None else process.marks.coefficient
    return 2 if coefficient is not None and is_learned(coefficient) else 1


def exponential_work(num_events: int, process: Process) -> Work:
    """A sparse mask or a low rank spares the CPU most sources. The kernels are taken to gain nothing from either."""
    rows = num_events * rows_for_an_event(process)
    decays = process.kernel.num_components
    width = process.num_nodes * decays
    if process.kernel.per_pair:
        return per_pair_work(rows, width)
    excitation = process.excitation
    is_narrow = isinstance(excitation, LowRank) or (isinstance(excitation, Masked) and excitation.is_sparse)
    return scan_work(rows, width, min(width, 130 * decays) if is_narrow else width)


def scan_work(num_events: int, width: int, cpu_width: int) -> Work:
    """With shared decays. `width` is nodes times decays, of which the CPU goes through `cpu_width` for an event."""
    instructions = float(np.interp(width, _WIDTHS, _INSTRUCTIONS)) * max(width / _WIDTHS[-1], 1)
    return Work(num_events * (8 + 0.18 * cpu_width), num_events * instructions)


def per_pair_work(num_events: int, width: int) -> Work:
    """With a decay for each pair, which takes an exponential for each of the `width` entries."""
    return Work(num_events * (8 + 3 * width), num_events * (200 + 6 * width))


def mixture_work(num_events: int, num_nodes: int) -> Work:
    """With the many exponentials of a power law. Fewer nodes than about 22 leave a warp's lanes idle."""
    return Work(num_events * (50 + 33 * num_nodes), num_events * 100 * max(num_nodes, 22))


def spline_work(num_events: int) -> Work:
    """With ten earlier events in reach of each. More would raise both costs alike."""
    return Work(num_events * 10 * 12, num_events * 10 * _PAIR_INSTRUCTIONS)


def work_in_space(num_events: int, nanoseconds_each: float) -> Work | None:
    """The CPU takes `nanoseconds_each` for an event, and the kernel may have to meet every pair."""
    if num_events > MOST_ON_GPU:
        return None
    return Work(num_events * nanoseconds_each, num_events**2 / 2 * _PAIR_INSTRUCTIONS)
