"""Data, timing and output that the benchmarks share."""

import argparse
import functools
import multiprocessing
import os
import platform
import re
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import hawkestorch as ht
from hawkestorch.bayes.chains import Plan

RESULTS = Path(__file__).parent / "results"
DECAYS = [0.1, 1.0, 10.0]
THREADS = 2
TABLES: dict[str, list[tuple[Any, ...]]] = {"": []}  # the rows printed so far, by title


def real_file(name: str) -> Path | None:
    path = Path(os.environ.get("HAWKESTORCH_DATA", "absent")) / name
    return path if path.is_file() else None


def stream(nodes: int, size: int, rate: float = 30.0, seed: int = 0) -> ht.Events:
    """Evenly spread events. A pass's cost depends on the gaps and the nodes, not on what caused them."""
    random = np.random.default_rng(seed)
    times = np.cumsum(random.exponential(1 / rate, size))
    return ht.Events(times, random.integers(0, nodes, size, dtype=np.int32), end=times[-1], num_nodes=nodes)


def network(nodes: int, seed: int = 0, links: int = 3) -> ht.Hawkes:
    """`links` into each node, a spectral radius of 0.7, one decay of 1, and 30 events per unit of time."""
    random, excitation, links = np.random.default_rng(seed), np.zeros((nodes, nodes, 1)), min(links, nodes)
    for row in excitation:
        row[random.choice(nodes, links, replace=False)] = 0.7 / links
    return ht.Hawkes(baseline=9 / nodes, excitation=excitation, decay=[1.0])


def parameters(nodes: int, decays: Sequence[float] = DECAYS) -> list[np.ndarray]:
    random, shape = np.random.default_rng(1), (nodes, nodes, len(decays))
    return [random.uniform(5, 15, nodes) / nodes, random.uniform(0, 1.4, shape) / np.prod(shape[1:]), np.array(decays)]


def one_pass(
    events: ht.Events, backend: str = "auto", decays: Sequence[float] = DECAYS, **placement: Any
) -> Callable[[], float]:
    """The value and all gradients, through the public function."""
    tensors = [torch.tensor(each, requires_grad=True, **placement) for each in parameters(events.num_nodes, decays)]

    def run() -> float:
        value = ht.ops.log_likelihood(events, tensors[0], tensors[1], tensors[2], backend=backend)
        return float(value.detach()) + 0 * float(torch.autograd.grad(value, tensors)[2][0])  # waits for a GPU

    return run


def model_pass(model: Any, data: Any) -> Callable[[], Any]:
    """The value and all gradients as a fit computes them, with the data already laid out."""
    shard, learned = model.engine.shard(model.engine.prepare(data)), list(model.parameters())
    return lambda: torch.autograd.grad(model.engine.log_likelihood(shard), learned)


def sweep_seconds(sampler: Callable[..., Any], data: Any, others: Mapping[str, Callable[[], Any]]) -> dict[str, float]:
    """One sweep of a warmed-up chain, timed in turn with `others`."""
    caught, run = [], Plan.run

    def keeping(plan: Plan, start: Any, shapes: Any, work: float, finish: Any) -> Any:
        caught.append(chain := start(np.random.default_rng(0), 0))
        return run(plan, lambda *_: chain, shapes, work, finish)

    with mock.patch.object(Plan, "run", keeping):
        draws = sampler(data, chains=1, draws=1, warmup=30, thin=1, progress=False).draws
    out, count = np.empty((1, sum(each.size for each in draws.values()))), 1 + 300_000 // len(data)
    seconds = in_turn({"sweep": lambda: caught[0].advance(out, count, False), **others})
    return seconds | {"sweep": seconds["sweep"] / count}


def in_turn(jobs: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """Each job's best seconds, after one call to warm up. They take turns, so a busy spell slows all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - began)
    return {name: min(each[1:]) for name, each in seconds.items()}


def isolated(limit: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run in a fresh process; None if that takes over `limit` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(limit)
        except multiprocessing.TimeoutError:
            return None


def _alone() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", UserWarning)


def side_by_side_over(function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """A study's data sets, shared among processes of one thread each."""
    return _pool().starmap(function, jobs, chunksize=1 + len(jobs) // 64)


@functools.cache
def _pool() -> Any:
    return multiprocessing.get_context("spawn").Pool(THREADS, _alone)


def memory(field: str = "VmHWM") -> float:
    """This process's peak resident memory in GiB, or another field of its status."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def quiet_fit(model: Any, events: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ht.fit(model, events, progress=False, **options)


def header(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    TABLES[title] = []


def row(*cells: Any) -> None:
    def text(cell: Any) -> str:
        if isinstance(cell, float) and abs(cell) < 1000:
            return f"{cell:.3g}"
        return f"{cell:,.0f}" if isinstance(cell, int | float) else str(cell)

    print(f"| {' | '.join(map(text, cells))} |", flush=True)
    TABLES[next(reversed(TABLES))].append(cells)


def save_figure(figure: Any, name: str) -> None:
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / name, dpi=110)
    print(f"\nWrote {RESULTS / name}")


def main(description: str | None, *sections: Callable[[], None]) -> None:
    """Run the sections named on the command line, or all."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(named)} (all)")
    chosen = parser.parse_args().sections or list(named)
    if unknown := set(chosen) - set(named):
        parser.error(f"no section called {unknown.pop()}")
    torch.set_num_threads(THREADS)
    info = Path("/proc/cpuinfo")
    processor = re.findall(r"model name\s*: (.*)", info.read_text() if info.exists() else "") or [platform.machine()]
    print(f"{processor[0]}, {THREADS} threads, torch {torch.__version__}")
    for name in chosen:
        named[name]()
