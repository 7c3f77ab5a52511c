"""The jobs of `regression.py`. They use only public names, so a release runs them too.

As a script, it reads a job's name from each line of its input, and prints the seconds that the job took.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import hawkestorch as ht

Job = Callable[[], object]
Make = Callable[[], Any]


def network(nodes: int) -> ht.Hawkes:
    links = np.random.default_rng(0).random((nodes, nodes)).argsort(1) < 2
    return ht.Hawkes(baseline=2 / nodes, excitation=links[:, :, None] * [0.15, 0.15], decay=[1.0, 20.0])


def power_law() -> ht.Hawkes:
    return ht.Hawkes(3, baseline=0.5, excitation=0.2, kernel=ht.kernels.PowerLaw(0.05, 1.5, span=5000))


def spline() -> ht.Hawkes:
    return ht.Hawkes(3, baseline=0.5, excitation=0.025, kernel=ht.kernels.Spline(3, 6))


def neuron() -> ht.Hawkes:
    return ht.Hawkes(baseline=[5], excitation=[[[0.5, -0.2]]], decay=[10, 100], response="rectified")


def counts() -> ht.DiscreteHawkes:
    return ht.DiscreteHawkes(5, baseline=0.2, excitation=0.1, decay=0.3)


def histogram() -> ht.HistogramHawkes:
    return ht.HistogramHawkes(5, baseline=0.2, excitation=0.1, kernel=[0.1, 0.4, 0.3, 0.2])


def quakes() -> ht.ETAS:
    return ht.ETAS(1.0, 0.02, 0.02, 1.25, 1.2, mark_reference=3, span=5000, b_value=1, min_mark=3, max_mark=7)


def one_pass(truth: Make, end: float) -> Job:
    model = truth()
    data = model.simulate(end, seed=0)
    return lambda: model(data).backward()


def fit(truth: Make, end: float, start: Make, **options: Any) -> Job:
    data = truth().simulate(end, seed=0)
    return lambda: ht.fit(start(), data, progress=False, **options)


def simulation(truth: Make, end: float) -> Job:
    return functools.partial(truth().simulate, end, seed=0)


def updates(truth: Make, end: float) -> Job:
    model = truth()
    events = model.simulate(end, seed=0)
    rows = list(zip(events.times.tolist(), events.nodes.tolist(), strict=True))

    def run() -> None:
        stream = ht.Stream(model)
        for moment, node in rows:
            stream.update(moment, node)

    return run


def bin_updates() -> Job:
    model = counts()
    table = model.simulate(300, seed=0).counts

    def run() -> None:
        stream = ht.Stream(model)
        for index in range(len(table)):
            stream.update(table[index : index + 1])

    return run


ten_nodes = functools.partial(network, 10)
JOBS: dict[str, Callable[[], Job]] = {
    "pass, 10 nodes": lambda: one_pass(ten_nodes, 200_000),
    "pass, 500 nodes": lambda: one_pass(lambda: network(500), 20_000),
    "pass, power law": lambda: one_pass(power_law, 5000),
    "pass, spline": lambda: one_pass(spline, 20_000),
    "pass, inhibition": lambda: one_pass(neuron, 10_000),
    "pass, counts": lambda: one_pass(counts, 100_000),
    "pass, histogram": lambda: one_pass(histogram, 50_000),
    "fit, 1,000 events": lambda: fit(lambda: network(2), 200, lambda: ht.Hawkes(2)),
    "fit, 10 nodes": lambda: fit(ten_nodes, 10_000, lambda: ht.Hawkes(10, 2)),
    "fit, PerLink": lambda: fit(ten_nodes, 4000, lambda: ht.Hawkes(10), penalty=ht.penalties.PerLink()),
    "fit, a decay for each pair": lambda: fit(lambda: network(3), 2000, lambda: ht.Hawkes(3, per_pair=True)),
    "fit, power law": lambda: fit(power_law, 2000, lambda: ht.Hawkes(3, kernel=ht.kernels.PowerLaw())),
    "fit, spline": lambda: fit(spline, 10_000, lambda: ht.Hawkes(3, kernel=ht.kernels.Spline(3, 6))),
    "fit, spline and its knots": lambda: fit(spline, 5000, lambda: ht.Hawkes(3, kernel=ht.kernels.Spline(3))),
    "fit, inhibition": lambda: fit(neuron, 300, lambda: ht.Hawkes(1, 2, response="rectified")),
    "fit, counts": lambda: fit(counts, 20_000, lambda: ht.DiscreteHawkes(5)),
    "fit, histogram": lambda: fit(histogram, 10_000, lambda: ht.HistogramHawkes(5, 4)),
    "fit, ETAS": lambda: fit(quakes, 3000, ht.ETAS),
    "simulation, 10 nodes": lambda: simulation(ten_nodes, 100_000),
    "simulation, power law": lambda: simulation(power_law, 5000),
    "simulation, spline": lambda: simulation(spline, 20_000),
    "simulation, inhibition": lambda: simulation(neuron, 10_000),
    "simulation, counts": lambda: simulation(counts, 100_000),
    "stream, 10 nodes": lambda: updates(ten_nodes, 2000),
    "stream, inhibition": lambda: updates(neuron, 200),
    "stream, counts": bin_updates,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(2)
    prepared = functools.cache(lambda name: JOBS[name]())
    for line in sys.stdin:
        job = prepared(line.strip())
        began = time.perf_counter()
        job()
        print(time.perf_counter() - began, flush=True)
