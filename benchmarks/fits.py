"""The default fit on real data, and at the extremes: a busy machine, and a network of 5,000 nodes."""

import subprocess
import sys
import time
from functools import partial

import numpy as np
import torch

import hawkestorch as ht

from .common import THREADS, header, in_turn, isolated, main, memory, network, quiet_fit, real_file, row
from .release import CASES


def on_real_data() -> None:
    def fit(optimizer: str) -> None:
        limit = 200 if optimizer == "lbfgs" and events.num_nodes > 1000 else None
        model = ht.Hawkes(events.num_nodes, count)
        found[optimizer] = quiet_fit(model, events, optimizer=optimizer, max_passes=limit).log_likelihood

    columns = "Log-likelihood", "The default, s", "L-BFGS, s", "Ratio", "L-BFGS is short by"
    header("The default fit on real data, beside our L-BFGS from one start", "Data", "Decays", *columns)
    found: dict[str, float] = {}
    for name, (file, options, most) in CASES.items():
        if (path := real_file(file)) is None:
            continue
        events = ht.read_events(path, **options)  # type: ignore[arg-type]
        for count in sorted({1, most}):
            rounds = 1 if events.num_nodes > 1000 else 3
            ours, other = in_turn({each: partial(fit, each) for each in ("auto", "lbfgs")}, rounds).values()
            row(name, count, f"{found['auto']:.2f}", ours, other, other / ours, f"{found['auto'] - found['lbfgs']:.2f}")


def busy() -> None:
    def fit_on(count: int) -> None:
        torch.set_num_threads(count)
        quiet_fit(ht.Hawkes(nodes, 2), events, optimizer=optimizer, max_passes=100)

    header(
        "While other processes keep every core busy", "Nodes", "Events", "Optimiser", "One thread, s", "Two", "Ratio"
    )
    hogs = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(THREADS)]
    try:
        for nodes, size in (2, 2000), (20, 10_000), (200, 20_000), (10, 500_000), (600, 20_000):
            events = network(nodes).simulate(size / 30, seed=0)
            for optimizer in "auto", "lbfgs":
                one, two = in_turn({str(count): partial(fit_on, count) for count in (1, 2)}, 2).values()
                row(nodes, size, optimizer, one, two, two / one)
    finally:
        for hog in hogs:
            hog.kill()
    torch.set_num_threads(THREADS)


def _large_events() -> ht.Events:
    return network(5000, links=10).simulate(5_000_000 / 30, seed=0)


def _large_fit(events: ht.Events) -> list[object]:
    torch.set_num_threads(THREADS)
    model = ht.Hawkes(events.num_nodes)
    began = time.perf_counter()
    result = quiet_fit(model, events)
    seconds, peak, found = time.perf_counter() - began, memory(), model.estimates()
    links = int(np.count_nonzero(found["excitation"]))
    return [len(events), str(result.converged), result.passes, seconds, peak, found["decay"].item(), links]


def large() -> None:
    header("5,000 nodes with 10 links into each", "Events", "Converged", "Passes", "Seconds", "GiB", "Decay", "Links")
    row(*isolated(7200, _large_fit, isolated(600, _large_events)))


if __name__ == "__main__":
    main(__doc__, on_real_data, busy, large)
