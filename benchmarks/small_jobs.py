"""Small fits beside hawkes-engine and hawkes-rs, and a whole command beside the last release's."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import hawkestorch as ht

from .common import THREADS, header, in_turn, main, network, quiet_fit, real_file, row
from .release import CHICAGO, ROOT, source_trees

LAST_RELEASE = "428fc11"
_WARM_RUNS = 2


def _pairs_with_errors(events: ht.Events) -> float:
    model = ht.Hawkes(2, per_pair=True)
    result = quiet_fit(model, events)
    ht.standard_errors(model, events)
    return result.log_likelihood


def _engines_fit(events: ht.Events) -> float:
    """One start and the Hessian's errors, which is its quickest way to those."""
    import hawkes_engine

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return hawkes_engine.fit(events.times, events.nodes, M=2, T=events.end, seed=0, se_method="hessian").loglik


def _one_node(events: ht.Events) -> float:
    return quiet_fit(ht.Hawkes(), events).log_likelihood


def _rusts_fit(times: np.ndarray, end: float) -> float:
    from hawkes import univariate

    return -univariate.fit(times, horizon=end).negative_log_likelihood


def _compare(seed: int, size: int, ours: Callable[[], float], theirs: Callable[[], float], rounds: int) -> None:
    our_seconds, their_seconds = in_turn({"ours": ours, "theirs": theirs}, rounds).values()
    row(seed, size, 1000 * our_seconds, 1000 * their_seconds, their_seconds / our_seconds, f"{ours() - theirs():.4f}")


def pairs() -> None:
    columns = "Seed", "Events", "Ours, ms", "hawkes-engine, ms", "Theirs / ours", "It is short by"
    header("Two nodes with a decay for each pair, and standard errors", *columns)
    excitation = [[[0.3], [0.25]], [[0.2], [0.3]]]
    truth = ht.Hawkes(baseline=[0.6, 0.9], excitation=excitation, decay=[[[1.3], [4.0]], [[0.5], [1.7]]])
    for size, seeds, rounds in (1000, 5, 20), (100_000, 3, 2):
        for seed in range(seeds):
            events = truth.simulate(size / 3.15, seed=seed)
            _compare(seed, len(events), partial(_pairs_with_errors, events), partial(_engines_fit, events), rounds)


def one_node() -> None:
    columns = "Seed", "Events", "Ours, ms", "hawkes-rs, ms", "Theirs / ours", "It is short by"
    header("About 1,000 events on one node", *columns)
    for seed in range(5):
        events = network(1).simulate(1000 / 30, seed=seed)
        theirs = partial(_rusts_fit, np.array(events.times), events.end)
        _compare(seed, len(events), partial(_one_node, events), theirs, 50)


def _auto_seconds(tree: Path, path: Path, folder: Path) -> float:
    """Compiled kernels are kept in `folder`, so the first run with it has none."""
    settings = {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(folder / "kernels"), "OMP_NUM_THREADS": str(THREADS)}
    columns = [word for name, column in CHICAGO[1].items() for word in (f"--{name}", column)]
    words = ["fit", str(path.resolve()), *columns, "--auto", "--out", str(folder / "run"), "--overwrite"]
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "hawkestorch", *words],
        cwd=tree,
        env=os.environ | settings,
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - began


def auto() -> None:
    header("hawkestorch fit --auto on the Chicago homicides, in seconds", "With nothing compiled", "Later")
    if (path := real_file(CHICAGO[0])) is not None:
        with tempfile.TemporaryDirectory() as folder:
            first, *later = (_auto_seconds(ROOT, path, Path(folder)) for _ in range(1 + _WARM_RUNS))
        row(first, min(later))


def command() -> None:
    header("hawkestorch fit --auto on the Chicago homicides", "Run", "Ours, s", "The release, s", "Release / ours")
    path = real_file(CHICAGO[0])
    if path is None:
        return
    with source_trees(LAST_RELEASE) as trees, tempfile.TemporaryDirectory() as folder:
        for tree in trees:  # as pip does when it installs
            subprocess.run([sys.executable, "-m", "compileall", "-q", str(tree / "hawkestorch")], check=True)
        for name, runs in ("The first", 1), ("A later one", _WARM_RUNS):
            seconds = [
                [_auto_seconds(tree, path, Path(folder, str(side))) for side, tree in enumerate(trees)]
                for _ in range(runs)
            ]
            theirs, ours = np.min(seconds, 0).tolist()
            row(name, ours, theirs, theirs / ours)


if __name__ == "__main__":
    main(__doc__, pairs, one_node, auto, command)
