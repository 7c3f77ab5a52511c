"""How far the CPU pass is from what a core can load and multiply."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from hawkestorch.ops.cpu.jit import jit
from hawkestorch.ops.cpu.simd import LANES, aligned, load, padded, pointer, splat, store, sum_lanes
from hawkestorch.support.threads import side_by_side

from .common import DECAYS, THREADS, header, in_turn, one_pass, row, stream


@jit
def _multiply_adds(count: int, x: float) -> float:
    """Ten independent chains, in registers."""
    a, b, c, d, e = splat(0.0), splat(0.1), splat(0.2), splat(0.3), splat(0.4)
    f, g, h, i, j = splat(0.5), splat(0.6), splat(0.7), splat(0.8), splat(0.9)
    for _ in range(count // 10):
        a, b, c, d, e = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x
        f, g, h, i, j = f * x + x, g * x + x, h * x + x, i * x + x, j * x + x
    return sum_lanes(a + b + c + d + e + f + g + h + i + j)


@jit
def _bare_rows(arrays: Any, nodes: np.ndarray, width: int) -> float:
    """The pass's two inner loops and nothing else: per vector, five loads, three multiply-adds and one store."""
    amplitude, gradient, total, lagged = pointer(arrays[0]), pointer(arrays[1]), pointer(arrays[2]), pointer(arrays[3])
    kept = splat(0.0)
    for node in nodes:
        dot, lag_dot = splat(0.0), splat(0.0)
        dot1, dot2, lag1, lag2 = dot, dot, dot, dot  # three sums of each kind, so that none waits for another
        for at in range(0, width, 3 * LANES):
            first, second = load(amplitude, node * width + at), load(amplitude, node * width + at + LANES)
            third = load(amplitude, node * width + at + 2 * LANES)
            dot, lag_dot = dot + first * load(total, at), lag_dot + first * load(lagged, at)
            dot1, lag1 = dot1 + second * load(total, at + LANES), lag1 + second * load(lagged, at + LANES)
            dot2, lag2 = dot2 + third * load(total, at + 2 * LANES), lag2 + third * load(lagged, at + 2 * LANES)
        kept += (dot + dot1 + dot2) + (lag_dot + lag1 + lag2)
        for at in range(0, width, LANES):
            store(gradient, node * width + at, load(gradient, node * width + at) + load(total, at) * 0.5)
    return sum_lanes(kept)


def bare_loops(nodes: int, size: int, threads: int) -> Callable[[], Any]:
    """The inner loops on private memory, split among threads: the best scaling this machine allows them just now."""
    width = padded(nodes) * len(DECAYS)
    private = [tuple(aligned(width) for _ in range(4)) for _ in range(threads)]
    rows = np.zeros(size // threads, np.int64)
    return partial(side_by_side, lambda arrays: _bare_rows(arrays, rows, width), private)


def limits() -> None:
    columns = "Multiply-adds alone", "With loads, one row in L1", "With loads, the whole matrix", "The pass"
    header("One thread against this CPU's limits, in ns per event", "Nodes", *columns)
    torch.set_num_threads(1)
    for nodes, size in (22, 2_000_000), (125, 1_000_000), (500, 500_000):
        events, width = stream(nodes, size), padded(nodes) * len(DECAYS)
        arrays = aligned(nodes * width), aligned(nodes * width), aligned(width), aligned(width)
        for array in arrays:
            array += 1
        jobs: dict[str, Any] = {
            "registers": partial(_multiply_adds, size * 3 * width // LANES, 0.5),
            "one row": partial(_bare_rows, arrays, np.zeros(size, np.int64), width),
            "all rows": partial(_bare_rows, arrays, events.nodes.astype(np.int64), width),
            "pass": one_pass(events),
        }
        row(nodes, *(seconds / size * 1e9 for seconds in in_turn(jobs, 5).values()))
    torch.set_num_threads(THREADS)
