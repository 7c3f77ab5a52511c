"""What one float64 pass with all gradients costs on sm_90, counted by running its compiled code. It needs no GPU.

Instructions are the PTX instructions that warps issue. Bytes are the distinct ones that each load or store of a warp
touches in global memory, and sector bytes are the whole 32-byte blocks that hold them; neither assumes a cache, and
neither includes atomic adds. Registers and spilled bytes are ptxas's, for a thread of the kernel that has the most.
Torch's own operations are not counted.
"""

import functools
from collections import defaultdict

from tests import emulator

from .common import header, main, model_pass, row
from .families import FAMILIES, Case, hawkes

DENSE = {"dense, 1 node": hawkes(1), "dense, 22 nodes": hawkes(22), "dense, 500 nodes": hawkes(500)}
CASES = DENSE | FAMILIES
MAIN_SIZES = {"dense, 1 node": 4096, "dense, 22 nodes": 4096, "dense, 500 nodes": 2048, "power law, 22 nodes": 512}
OTHER_SIZE = 1024
COLUMNS = (
    "Instructions",
    "Atomic adds",
    "Bytes read",
    "Bytes written",
    "Sector bytes read",
    "Sector bytes written",
    "Launches",
    "Registers",
    "Spilled bytes",
)


def _launches(case: Case, size: int, run: bool = True) -> list[emulator.Launch]:
    """Of a second pass, since the first also checks the kernels and fills caches."""
    emulator.install()
    model, data = case(size)
    model.backend = "triton"
    one_pass = model_pass(model, data)
    with emulator.counting(run):
        one_pass()
    with emulator.counting(run) as launches:
        one_pass()
    return launches


@functools.cache
def _measured(name: str) -> list[emulator.Launch]:
    return _launches(CASES[name], MAIN_SIZES.get(name, OTHER_SIZE))


def _cells(launches: list[emulator.Launch], size: int) -> list[float]:
    """In the order of COLUMNS."""
    totals = [
        sum(launch.instructions for launch in launches),
        sum(launch.atomic_adds for launch in launches),
        sum(launch.bytes_read for launch in launches),
        sum(launch.bytes_written for launch in launches),
        32 * sum(launch.sectors_read for launch in launches),
        32 * sum(launch.sectors_written for launch in launches),
    ]
    resources = [launch.resources() for launch in launches]
    registers = max(each.registers for each in resources)
    spilled = max(each.spilled_bytes for each in resources)
    return [*(total / size for total in totals), len(launches), registers, spilled]


def passes() -> None:
    header("A pass: instructions, atomic adds and bytes for each event", "Model", "Events", *COLUMNS)
    for name in MAIN_SIZES | CASES:
        size = MAIN_SIZES.get(name, OTHER_SIZE)
        if launches := _measured(name):
            row(name, size, *_cells(launches, size))


def kernels() -> None:
    header("The same, by kernel", "Model", "Kernel", *COLUMNS)
    for name, size in MAIN_SIZES.items():
        by_kernel = defaultdict(list)
        for launch in _measured(name):
            by_kernel[launch.kernel].append(launch)
        for kernel, launches in by_kernel.items():
            row(name, kernel, *_cells(launches, size))


def long_passes() -> None:
    header("A pass over 2²⁰ events", "Model", "Launches")
    for name in "dense, 22 nodes", "dense, 500 nodes":
        row(name, len(_launches(CASES[name], 2**20, run=False)))


if __name__ == "__main__":
    main(__doc__, passes, kernels, long_passes)
