"""`hawkestorch warm`, which compiles kernels ahead of time by running a small job of each kind."""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed

import numpy as np

import hawkestorch as ht

from ..data.shard import Data
from ..design.screen import LEAST_FEATURES
from ..models.model import Model
from ..support.arguments import as_count
from ..support.compiling import at_first_compilation
from ..support.process_wide import warning_filter
from ..support.threads import num_threads, torch_on_one_thread
from .arguments import WARMED, WARMED_BY_DEFAULT

_END = 100.0
_PASSES = 3
_BATCH = 128  # rows. Joining batches takes the kernels that join threads on large data.


def _events(nodes: int = 2) -> ht.Events:
    """Pairs of events, with marks and places. A simulator would itself have to be compiled first."""
    random = np.random.default_rng(0)
    parents = random.uniform(0, _END - 10, 100)
    times = np.sort(np.append(parents, parents + random.uniform(0, 0.3, 100)))
    marks = 3 + random.exponential(0.4, 200)
    places = random.uniform(0, 10, (200, 2))
    return ht.Events(times, np.arange(200) % nodes, end=_END, num_nodes=nodes, marks=marks, locations=places)


def _fit(model: Model, data: Data, penalty: ht.penalties.PerLink | None = None) -> Model:
    ht.fit(model, data, penalty=penalty, max_passes=_PASSES, progress=False, accelerator="cpu")
    return model


def _analyse(model: Model, data: Data) -> None:
    """What a run's report computes."""
    ht.evaluate(model, data)
    ht.residuals(model, data)
    ht.forecast(model, data, 2, paths=2, seed=0, progress=False)
    ht.backtest(model, data, 2, data.end - 4, paths=2, progress=False)
    if model.process.response is None:
        ht.attribution(model, data)


def _family(make: Callable[[], Model], data: Callable[[], Data] = _events) -> Callable[[], None]:
    return lambda: _analyse(_fit(make(), data()), data())


def _counts() -> ht.Counts:
    return ht.Counts(np.random.default_rng(0).poisson(1.0, (60, 2)))


def _power_law() -> None:
    kernel = ht.kernels.PowerLaw(offset=0.1, exponent=1.5, span=_END)
    _analyse(ht.Hawkes(baseline=[1, 1], excitation=0.2, kernel=kernel, batch_size=_BATCH), _events())


def _networks() -> None:
    """One that is large enough for its links to be screened, and for its passes to list them."""
    size = 1000
    truth = ht.Hawkes(baseline=np.ones(size), excitation=0.5 * np.eye(size)[:, :, None], decay=[10])
    events = truth.simulate(LEAST_FEATURES / size**2, seed=0)
    for penalty in ht.penalties.PerLink(), ht.penalties.L1(200.0):
        ht.fit(ht.Hawkes(size, decay=[10]), events, penalty=penalty, progress=False, accelerator="cpu")
    ht.evaluate(truth, events)


def _samplers() -> None:
    events = _events()
    options: dict = {"chains": 1, "warmup": 2, "draws": 2, "progress": False}
    ht.bayes.sample_aggregated(ht.Events(events.times, events.nodes, end=_END).coarsen(1), **options)
    ht.bayes.sample_histogram(_counts(), max_lag=3, **options)
    ht.bayes.sample_marked(events, **options)


_JOBS: dict[str, Callable[[], object]] = {
    "samplers": _samplers,
    "links": lambda: _fit(ht.Hawkes(2), _events(), ht.penalties.PerLink()),
    "networks": _networks,
    "newton": lambda: _fit(ht.Hawkes(2, baseline=ht.baselines.Seasonal(trend=1)), _events()),
    "pairs": _family(lambda: ht.Hawkes(2, per_pair=True)),
    "inhibition": _family(lambda: ht.Hawkes(2, response="softplus")),
    "spline": _family(lambda: ht.Hawkes(2, kernel=ht.kernels.Spline(1.0, 4))),
    "etas": _family(ht.ETAS, lambda: _events(1)),
    "space": _family(lambda: ht.SpatioTemporalHawkes(2, region=[0, 10, 0, 10])),
    "counts": _family(lambda: ht.DiscreteHawkes(2), _counts),
    "power_law": _power_law,
}


def _scan(nodes: int, decays: int) -> None:
    """The likelihood's pass is unrolled for the model's size, with a constant baseline and with one that varies."""
    for baseline in 1.0, ht.baselines.Periodic(10.0, 2):
        rates = np.arange(1.0, decays + 1)
        model = ht.Hawkes(nodes, baseline=baseline, excitation=0.1 / nodes / decays, decay=rates, batch_size=_BATCH)
        _analyse(model, _events(nodes))


def _warm(part: str, sizes: list[tuple[int, int]]) -> float:
    """Returns the seconds that it took."""
    began = time.monotonic()
    with at_first_compilation(), warning_filter("ignore", UserWarning), torch_on_one_thread():
        if part == "scan":
            for nodes, decays in sizes:
                _scan(nodes, decays)
        else:
            _JOBS[part]()
    return time.monotonic() - began


def run(arguments: argparse.Namespace) -> None:
    parts = list(dict.fromkeys(arguments.parts or WARMED_BY_DEFAULT))
    if unknown := [part for part in parts if part not in WARMED]:
        raise ValueError(f"there is no part called {unknown[0]!r}; the parts are {', '.join(WARMED)}")
    nodes = [as_count("--nodes", each, 1, 10_000) for each in arguments.nodes]
    decays = [as_count("--decays", each, 1, 100) for each in arguments.decays]
    sizes = [(size, count) for size in nodes for count in decays]
    jobs = min(num_threads() if arguments.jobs is None else as_count("--jobs", arguments.jobs), len(parts))
    if jobs == 1:
        for part in parts:
            _report(part, _warm(part, sizes))
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        futures = {pool.submit(_warm, part, sizes): part for part in parts}
        for future in as_completed(futures):
            _report(futures[future], future.result())


def _report(part: str, seconds: float) -> None:
    print(f"{part}: ready after {seconds:.1f} s", flush=True)
