"""Us and the peers, in turn, on the same data and the same threads. Needs the `bench` extra and about 12 GiB."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import hawkestorch as ht

from . import peers
from .common import (
    THREADS,
    header,
    in_turn,
    isolated,
    main,
    memory,
    model_pass,
    network,
    one_pass,
    parameters,
    quiet_fit,
    real_file,
    row,
    stream,
)
from .families import hawkes, ten_links
from .limits import bare_loops, limits

TIME_LIMIT = 180


def _agree(ours: float, theirs: float, peer: str) -> None:
    if not np.isclose(ours, theirs, rtol=1e-8):
        raise SystemExit(f"{peer} gives a log-likelihood of {theirs}, and we give {ours}: not comparing")


def _untied(events: ht.Events) -> ht.Events:
    """Peers differ on ties, so compare without them."""
    first = np.diff(events.times, prepend=-1) > 0
    return ht.Events(events.times[first], events.nodes[first], end=events.end, num_nodes=events.num_nodes)


def _pass_seconds(events: ht.Events) -> dict[str, float]:
    torch.set_num_threads(THREADS)
    jobs = {"numba": one_pass(events), "tick": peers.tick_pass(events, *parameters(events.num_nodes))}
    began = time.perf_counter()
    theirs, once = jobs["tick"](), time.perf_counter() - began
    _agree(jobs["numba"](), theirs, "tick")
    timed = (
        in_turn(jobs, 9 if once < 0.5 else 3) if once < 20 else in_turn({"numba": jobs["numba"]}, 3) | {"tick": once}
    )
    seconds = {name: each / len(events) for name, each in timed.items()}
    if events.num_nodes <= 125:
        head = events.window(0, events.times[20_000])
        seconds["torch"] = in_turn({"torch": one_pass(head, "torch")}, 3)["torch"] / len(head)
    return seconds


def passes() -> None:
    title = "One float64 pass with 3 decays, in ns per event"
    header(title, "Data", "Nodes", "Events", "numba", "torch", "tick", "tick / numba")
    sizes = (22, 1_000_000), (125, 500_000), (500, 200_000)
    cases = [(name, stream(*size, rate)) for name, rate in (("busy", 30), ("sparse", 0.03)) for size in sizes]
    if path := real_file("CollegeMsg.txt.gz"):
        cases.append(("CollegeMsg", _untied(ht.read_events(path, node="src", input_unit="s"))))
    for name, events in cases:
        if (found := isolated(TIME_LIMIT, _pass_seconds, events)) is None:
            row(name, events.num_nodes, len(events), "", "", f"over the limit of {TIME_LIMIT} s", "")
            continue
        times = (found[key] * 1e9 if key in found else "" for key in ("numba", "torch", "tick"))
        row(name, events.num_nodes, len(events), *times, found["tick"] / found["numba"])


def masks_and_precision() -> None:
    header("One pass with 3 decays, in ns per event", "Nodes", "The usual", "", "The other", "", "Ratio")
    sparse = hawkes(2000, excitation=lambda: ten_links(2000))
    jobs = {"dense": model_pass(*hawkes(2000)(1 << 20)), "10 links a node": model_pass(*sparse(1 << 20))}
    events = stream(500, 1 << 20)
    kinds = {"float64": one_pass(events), "float32": one_pass(events, dtype=torch.float32)}
    for nodes, own in (2000, jobs), (500, kinds):
        (usual, slow), (other, quick) = in_turn(own, 5).items()
        row(nodes, usual, slow / 2**20 * 1e9, other, quick / 2**20 * 1e9, slow / quick)


def compiling() -> None:
    code = """
import time, hawkestorch as ht, numpy as np
for nodes, decays in (1, 1), (22, 3), (125, 2), (500, 1):
    events = ht.Events(np.cumsum(np.random.default_rng(0).random(2000)), np.arange(2000) % nodes, end=2000)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        ht.fit(ht.Hawkes(nodes, decays), events, progress=False)
        seconds.append(time.perf_counter() - began)
    print(seconds[0] - seconds[1])
"""
    header("Compiling before a default fit, in seconds, with an empty cache", "1 node", "Then 22", "125", "500")
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        row(*map(float, subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], env=environment).split()))


def _timed_fit(drawn: ht.Events) -> tuple[float, float]:
    """Seconds, and the log-likelihood."""
    events = ht.Events(drawn.times, drawn.nodes, end=drawn.end)  # fresh, so that nothing is cached
    began = time.perf_counter()
    result = quiet_fit(ht.Hawkes(drawn.num_nodes), events)
    return time.perf_counter() - began, result.log_likelihood


def _fit_rows(nodes: int, size: int) -> list[list[object]]:
    torch.set_num_threads(THREADS)
    drawn = network(nodes).simulate(size / 30, seed=0)
    quiet_fit(ht.Hawkes(nodes), drawn, max_passes=2)  # compiles
    rows: list[list[object]] = []
    for name, peer in ("tick", peers.tick_least_squares), ("intensify", peers.intensify_fit):
        rounds = [(_timed_fit(drawn), peer(drawn, 1.0)) for _ in range(3)]
        ours, best = min(each for each, _ in rounds)
        fit = min((each for _, each in rounds), key=lambda each: each.seconds)
        value = float(ht.ops.log_likelihood(drawn, fit.baseline, fit.excitation, fit.decay))
        _agree(value, value if fit.reported is None else fit.reported, name)
        rows.append([nodes, len(drawn), name, ours, fit.seconds, fit.seconds / ours, best - value])
    return rows


def fits() -> None:
    title = "A whole fit: ours learns the decay, and the peers are told it"
    header(title, "Nodes", "Events", "Peer", "Ours, s", "The peer, s", "Peer / ours", "Peer short by")
    for nodes, size in (1, 1_000_000), (10, 1_000_000), (50, 200_000):
        for cells in isolated(TIME_LIMIT, _fit_rows, nodes, size) or [[nodes, size, f"over {TIME_LIMIT} s"]]:
            row(*cells)


def simulation() -> None:
    torch.set_num_threads(1)  # as hawkes-rs has
    header("Simulation on one thread, in ns per event", "Nodes", "Events", "Ours", "hawkes-rs", "hawkes-rs / ours")
    for nodes, size in (1, 1_000_000), (10, 1_000_000), (50, 200_000):
        model, end = network(nodes), size / 30
        jobs: dict[str, Any] = {
            "ours": partial(model.simulate, end, seed=0),
            "theirs": peers.hawkes_rs_simulation(model, end),
        }
        theirs = ht.read_events(list(jobs["theirs"]()), start=0, end=end)
        if np.nanmin(ht.residuals(model, theirs).ks_pvalue) < 1e-4:
            raise SystemExit("hawkes-rs simulates another model: not comparing")
        seconds = in_turn(jobs, 5)
        ours, other = seconds["ours"] / len(jobs["ours"]()), seconds["theirs"] / len(theirs)
        row(nodes, size, ours * 1e9, other * 1e9, other / ours)
    torch.set_num_threads(THREADS)


def threads() -> None:
    def with_threads(count: int) -> None:
        torch.set_num_threads(count)
        job()

    header("Two threads against one", "Nodes", "Events", "One, ns per event", "Two", "Ratio", "Ratio of bare loops")
    for nodes, size in (22, 1 << 22), (125, 1 << 21), (500, 1 << 20):
        job = one_pass(stream(nodes, size))
        jobs: dict[str, Any] = {str(count): partial(with_threads, count) for count in (1, 2)}
        jobs |= {f"bare {count}": bare_loops(nodes, size, count) for count in (1, 2)}
        one, two, bare_one, bare_two = in_turn(jobs, 9 if nodes < 500 else 3).values()
        row(nodes, size, one / size * 1e9, two / size * 1e9, one / two, bare_one / bare_two)


def length() -> None:
    header("Time per event against length, 22 nodes", "Events", "ns per event", "Against 2^20")
    powers = 20, 22, 24, 26
    passes = {power: one_pass(stream(22, 1 << power)) for power in powers}
    # Short passes are repeated, so that every measurement lasts as long and meets the same noise.
    jobs = {str(p): lambda p=p: [passes[p]() for _ in range(1 << 26 - p)] for p in powers}
    seconds = in_turn(jobs, 2)
    for power in powers:
        row(f"2^{power}", seconds[str(power)] / 2**26 * 1e9, seconds[str(power)] / seconds["20"])


def _large_pass() -> float:
    torch.set_num_threads(THREADS)
    one_pass(stream(2000, 1 << 26))()
    return memory()


def large() -> None:
    header("One pass at 2,000 nodes and 2^26 events", "Peak of the whole process, GiB")
    row(isolated(3600, _large_pass))


def start_up() -> None:
    command = str(Path(sys.executable).with_name("hawkestorch"))
    with tempfile.TemporaryDirectory() as folder:

        def run(*words: str) -> None:
            subprocess.run([command, *words], cwd=folder, check=True, capture_output=True)

        header("The command, in seconds", "--help", "A second fit of the example, with its report")
        row(in_turn({"": partial(run, "--help")})[""], in_turn({"": partial(run, "fit")}, 1)[""])


if __name__ == "__main__":
    main(__doc__, passes, masks_and_precision, compiling, fits, simulation, threads, length, large, start_up, limits)
