"""All that one visit to a GPU should measure: its start-up, whole fits, and a pass of every family, beside the CPU.

It ends within eight minutes, compiling included. Every measurement runs in another process under a limit of time, and
one that fails is reported in its row. With no GPU it rehearses on a few events in the emulator, which checks this
script and times nothing of use.
"""

import argparse
import importlib
import os
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, TypeVar

import torch

import hawkestorch as ht
from hawkestorch.optimization.job import Job
from hawkestorch.training import accelerator, estimate
from hawkestorch.training.training_data import TrainingData

from .common import header, network, quiet_fit, row
from .families import FAMILIES, hawkes
from .worker import Failure, Worker

Result = TypeVar("Result")

SECONDS = 450  # which leaves half a minute for imports, and for ending the last process
_JOB_SECONDS = 75
_MOST_PASSES = 200
_DTYPES = torch.float64, torch.float32
_H100 = estimate.Card("H100", 132, 4, 2)  # for the estimates of a rehearsal

PAPER = {f"dense, {nodes:,} nodes": nodes for nodes in (1, 125, 500, 835, 2000)}
PASSES = FAMILIES | {name: hawkes(nodes) for name, nodes in PAPER.items()}
_DENSE = PAPER | {"dense, 22 nodes": 22}
_BY_PAIRS = "space", "ETAS in space"

FITS: dict[str, tuple[int, Callable[[], ht.Hawkes]]] = {
    "22 nodes, 1 decay": (5_000_000, lambda: ht.Hawkes(22)),
    "22 nodes, 3 decays": (1_000_000, lambda: ht.Hawkes(22, 3)),
    "500 nodes, 1 decay": (4_000_000, lambda: ht.Hawkes(500)),
    "power law, 22 nodes": (500_000, lambda: ht.Hawkes(22, kernel=ht.kernels.PowerLaw())),
}


class Pass(NamedTuple):
    log_likelihood: float  # for each event
    nanoseconds: float  # for each event
    peak_mib: float | None  # on a GPU


class Fit(NamedTuple):
    log_likelihood: float
    seconds: float
    passes: int


class Forecast(NamedTuple):
    cpu_seconds: float
    gpu_seconds: float  # without the start-up
    chosen: str


def _kernels_device() -> torch.device:
    return torch.device("cuda", 0) if torch.cuda.is_available() else accelerator.CPU


def _prepare() -> None:
    if not torch.cuda.is_available():
        importlib.import_module("tests.emulator").install()


def _describe_machine() -> str:
    versions = f"torch {torch.__version__}, Triton {importlib.import_module('triton').__version__}"
    card = estimate.Card.at(_kernels_device()) if torch.cuda.is_available() else None
    name = "No GPU" if card is None else f"{card.name} with {card.multiprocessors} multiprocessors"
    return f"{name}, {torch.get_num_threads()} CPU threads, {versions}"


def _context_seconds() -> float:
    began = time.perf_counter()
    torch.ones(1, device=_kernels_device()).item()
    return time.perf_counter() - began


def _first_pass_seconds() -> float:
    """With the first-use check, if there is a GPU."""
    model, data = PASSES["dense, 22 nodes"](4096 if torch.cuda.is_available() else 8)
    model.backend = "auto" if torch.cuda.is_available() else "triton"
    began = time.perf_counter()
    value = model.to(_kernels_device())(data)
    value.backward()
    value.item()
    if model.engine.backend_in_use() != "triton":
        raise RuntimeError("the kernels failed their first-use check, and its warning says how")
    return time.perf_counter() - began


def _time_pass(name: str, size: int, backend: str, dtype: torch.dtype) -> Pass:
    """The best of up to five passes, after one that compiles and uploads."""
    device = accelerator.CPU if backend == "numba" else _kernels_device()
    model, data = PASSES[name](size)
    model.backend = backend
    model.to(dtype)
    seconds: list[float] = []
    with accelerator.moved_to(model, device):
        if device.type == "cuda":
            torch.cuda.reset_peak_memory_stats()
        shard = model.engine.shard(model.engine.prepare(data))
        while len(seconds) < 6 and sum(seconds[1:]) < 0.5:
            began = time.perf_counter()
            value = model.engine.log_likelihood(shard)
            gradients = torch.autograd.grad(value, list(model.parameters()))
            gradients[0].sum().item()  # waits for the device
            seconds.append(time.perf_counter() - began)
        peak = torch.cuda.max_memory_allocated() / 2**20 if device.type == "cuda" else None
    return Pass(value.item() / size, min(seconds[1:]) / size * 1e9, peak)


def _fit_case(name: str, size: int) -> tuple[ht.Hawkes, ht.Events]:
    model = FITS[name][1]()
    return model, network(model.num_nodes).simulate(size / 30, seed=0, max_events=2 * size + 1000)


def _compile_fits() -> None:
    events = network(3).simulate(300, seed=0)
    for decays in 1, 3:
        quiet_fit(ht.Hawkes(3, decays), events, accelerator="cpu")


def _time_fit(name: str, size: int, backend: str) -> Fit:
    """After a pass that compiles."""
    has_gpu = torch.cuda.is_available()
    where = "cuda" if backend == "triton" and has_gpu else "cpu"
    model, events = _fit_case(name, size)
    first = FITS[name][1]()
    first.backend = model.backend = backend
    quiet_fit(first, events, accelerator=where, optimizer="lbfgs", max_passes=1)
    began = time.perf_counter()
    result = quiet_fit(model, events, accelerator=where, max_passes=_MOST_PASSES if has_gpu else 2)
    return Fit(result.log_likelihood, time.perf_counter() - began, result.passes)


def _forecast_fit(name: str, size: int) -> Forecast:
    model, events = _fit_case(name, size)
    job = Job(model, None, "auto", _MOST_PASSES, 0)
    data = TrainingData(events)
    chosen = accelerator.choose_device(job, data, {}).device
    data.cut_for(model, 0, 1)
    work = model.engine.work_on_gpu(len(data.shard.timeline))
    times = estimate.estimate_fit(accelerator.planned_for_cpu(job, data), work)
    card = estimate.Card.at(_kernels_device()) if torch.cuda.is_available() else _H100
    warm = times.gpu_seconds(card) - estimate.CONTEXT_SECONDS - estimate.COMPILE_SECONDS
    return Forecast(times.cpu_seconds, warm, "GPU" if chosen.type == "cuda" else "CPU")


def _cell(result: object, field: str) -> object:
    value = getattr(result, field, None)
    return "–" if value is None else value


def _gap(ours: Pass | Fit | Failure, exact: Pass | Fit | Failure) -> float | str:
    if isinstance(ours, Failure) or isinstance(exact, Failure):
        return "–"
    return ours.log_likelihood - exact.log_likelihood


def _problems(results: Mapping[str, object]) -> str:
    failures = [f"{name}: {each.reason}" for name, each in results.items() if isinstance(each, Failure)]
    return "; ".join(failures).replace("|", "/")


class Visit:
    """Each part of it must end by its own share of the time. What one leaves over goes to the next."""

    def __init__(self, worker: Worker, seconds: float, only: str) -> None:
        self.worker = worker
        self.seconds = seconds
        self.only = only
        self.has_gpu = torch.cuda.is_available()
        self.began = time.monotonic()
        self.has_failed = False

    def _run(self, job: Callable[[], Result], share: float) -> Result | Failure:
        limit = _JOB_SECONDS if self.has_gpu else self.seconds
        result = self.worker.run(job, limit, self.began + share * self.seconds)
        self.has_failed |= isinstance(result, Failure)
        return result

    def _events_in_pass(self, name: str) -> int:
        if not self.has_gpu:
            return 8
        return 1 << (15 if name.startswith(_BY_PAIRS) else 20)

    def _pass_names(self) -> list[str]:
        return [name for name in (PASSES if self.has_gpu else FAMILIES) if self.only in name]

    def start_up(self) -> None:
        context = self._run(_context_seconds, 0.2)
        first_pass = self._run(_first_pass_seconds, 0.25)
        machine = self._run(_describe_machine, 0.3)
        print(machine.reason if isinstance(machine, Failure) else machine)
        header("Start-up, in seconds", "Step", "Measured", "Estimated")
        for step, measured, estimated in (
            ("Starting the device", context, estimate.CONTEXT_SECONDS),
            ("Compiling, checking and a first pass", first_pass, estimate.COMPILE_SECONDS),
        ):
            row(step, _problems({"failed": measured}) or measured, estimated)

    def compile_side_by_side(self) -> None:
        """Spare cores fill Numba's and Triton's caches. A failure here will show again in its own row."""
        count = min(torch.get_num_threads() // 2, 6)
        if count < 2:
            return
        jobs: list[Callable[[], object]] = [_compile_fits]
        for name in self._pass_names():
            jobs.append(partial(_time_pass, name, min(self._events_in_pass(name), 4096), "numba", torch.float64))
            jobs += [partial(_time_pass, name, self._events_in_pass(name), "triton", dtype) for dtype in _DTYPES]

        def work(first: int) -> None:
            with Worker(_prepare) as worker:
                for job in jobs[first::count]:
                    worker.run(job, _JOB_SECONDS, self.began + 0.35 * self.seconds)

        with ThreadPoolExecutor(count) as pool:
            list(pool.map(work, range(count)))

    def fits(self) -> None:
        times = "CPU", "Estimated", "Passes", "GPU", "Estimated", "Passes"
        title = f"Whole fits of at most {_MOST_PASSES} passes, in seconds, without the start-up"
        header(title, "Model", "Events", *times, "GPU's gain in log-likelihood", "`auto` takes", "Problems")
        names = [name for name in FITS if self.only in name and (self.has_gpu or "500" not in name)]
        if names:
            self._run(_compile_fits, 0.65)
        for name in names:
            size = FITS[name][0] if self.has_gpu else 100
            forecast = self._run(partial(_forecast_fit, name, size), 0.65)
            gpu = self._run(partial(_time_fit, name, size, "triton"), 0.65)
            cpu = self._run(partial(_time_fit, name, size, "auto"), 0.65)
            on_cpu = [_cell(cpu, "seconds"), _cell(forecast, "cpu_seconds"), _cell(cpu, "passes")]
            on_gpu = [_cell(gpu, "seconds"), _cell(forecast, "gpu_seconds"), _cell(gpu, "passes")]
            problems = _problems({"estimate": forecast, "CPU": cpu, "GPU": gpu})
            row(name, size, *on_cpu, *on_gpu, _gap(gpu, cpu), _cell(forecast, "chosen"), problems)

    def passes(self) -> None:
        times = "CPU", "Triton, float64", "Triton, float32", "torch, float32"
        errors = "Error in float64", "In float32"
        header("One pass, in ns per event", "Model", "Events", *times, "Peak MiB", *errors, "Problems")
        for name in self._pass_names():
            size = self._events_in_pass(name)
            double = self._run(partial(_time_pass, name, size, "triton", torch.float64), 1)
            cpu = self._run(partial(_time_pass, name, size, "numba", torch.float64), 1)
            single = self._run(partial(_time_pass, name, size, "triton", torch.float32), 1)
            papers = None
            if name in _DENSE:  # the paper's method moves a whole state for each event, so it gets fewer of them
                fewer = min(size, (1 << 26) // _DENSE[name])
                papers = self._run(partial(_time_pass, name, fewer, "torch", torch.float32), 1)
            results = dict(zip(times, (cpu, double, single, papers), strict=True))
            cells = [_cell(each, "nanoseconds") for each in results.values()]
            row(name, size, *cells, _cell(double, "peak_mib"), _gap(double, cpu), _gap(single, cpu), _problems(results))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="any of: fits, passes (both)")
    parser.add_argument("--seconds", type=float, default=SECONDS, help=f"the time for everything ({SECONDS})")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the models whose name has this text")
    arguments = parser.parse_args()
    sections = arguments.sections or ["fits", "passes"]
    if unknown := set(sections) - {"fits", "passes"}:
        parser.error(f"no section called {unknown.pop()}")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache, Worker(_prepare) as worker:
        visit = Visit(worker, arguments.seconds, arguments.only)
        if visit.has_gpu:
            os.environ["TRITON_CACHE_DIR"] = cache  # so that the start-up is that of a new machine
        else:
            print("This is a rehearsal in the emulator, since torch sees no GPU. Its times say nothing about one.")
        visit.start_up()
        if visit.has_gpu:
            visit.compile_side_by_side()
        if "fits" in sections:
            visit.fits()
        if "passes" in sections:
            visit.passes()
    print(f"\nIt took {time.monotonic() - visit.began:.0f} s.")
    if visit.has_failed:
        raise SystemExit("Some measurements failed or ran out of time; their rows say which.")


if __name__ == "__main__":
    main()
