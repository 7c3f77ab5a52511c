"""`PerLink` on large networks: its speed, its truth beside the last release's, two ranks, and the whole command.

The largest network has the size of Raza and Smith's largest fit. It takes 1 GB under the temporary folder.
"""

import atexit
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hawkestorch as ht
from hawkestorch.data.store import write_store
from hawkestorch.data.views import record_of

from .answers import read_real, sparse_network
from .common import DECAYS, THREADS, header, main, one_pass, real_file, row
from .paper import first_events, scale_free
from .release import COLLEGE, ROOT, source_trees
from .small_jobs import LAST_RELEASE

LARGEST = 2494, 32_700_000
_DENSE_ROWS = 1 << 22  # of the largest data, on which a dense pass is timed

# It runs under either source tree, and on every rank.
FIT = """
import json, os, sys, time, warnings
import numpy as np, hawkestorch as ht
warnings.simplefilter("ignore")
store, decays, ranks = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
penalty = ht.penalties.PerLink()
small = ht.Hawkes(baseline=[0.1] * 70, excitation=0.5 * np.eye(70)[:, :, None], decay=[1]).simulate(100, seed=0)
ht.fit(ht.Hawkes(70, decays), small, penalty=penalty, progress=False)  # which loads the kernels
events = ht.read_events(store)
if "in memory" in sys.argv:
    events = ht.Events(np.array(events.times), np.array(events.nodes), start=events.start, end=events.end)
model = ht.Hawkes(events.num_nodes, decays)
options = {"accelerator": "cpu", "devices": ranks} if ranks > 1 else {}  # with which the release would import Lightning
began = time.perf_counter()
result = ht.fit(model, events, penalty=penalty, progress=False, **options)
seconds = time.perf_counter() - began
links = np.flatnonzero(model.estimates()["excitation"].any(2)).tolist()
gibibytes = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**20
if os.environ.get("LOCAL_RANK", "0") == "0":
    print(json.dumps([seconds, gibibytes, result.log_likelihood - penalty(model).item(), links]))
"""


class Network(NamedTuple):
    store: Path
    links: set[int] | None  # the true ones, as places in the matrix


class Fit(NamedTuple):
    seconds: float
    gibibytes: float
    priced: float  # the log-likelihood less the links' price
    links: list[int]

    def num_false(self, network: Network) -> int | str:
        return "" if network.links is None else len(set(self.links) - network.links)


@functools.cache
def _folder() -> Path:
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    (folder / "fit.py").write_text(FIT)
    _run(ROOT, THREADS, "-m", "hawkestorch", "warm", "networks")
    return folder


def _stored(events: ht.Events, truth: ht.Hawkes | None = None) -> Network:
    record = record_of(events)
    store = Path(tempfile.mkdtemp(dir=_folder()), "store")
    rows = {"times": events.times, "nodes": events.nodes, "sequences": np.zeros(len(events), int)}
    write_store(store, [rows], len(events), record.windows, list(range(events.num_nodes)), record.clock)
    if truth is None:
        return Network(store, None)
    return Network(store, set(np.flatnonzero(truth.estimates()["excitation"].any(2)).tolist()))


@functools.cache
def _random_network(nodes: int, size: int) -> Network:
    """Three links a node on average, baselines of 0.05, a spectral radius of 0.7, and decays of 0.1, 1 and 10."""
    random = np.random.default_rng(0)
    links = (random.random((nodes, nodes)) < 3 / nodes) * random.random((nodes, nodes))
    links *= 0.7 / np.abs(np.linalg.eigvals(links)).max()
    truth = ht.Hawkes(baseline=0.05, excitation=links[..., None] * [0.3, 0.3, 0.4], decay=DECAYS)
    return _stored(truth.simulate(size / truth.stationary_rate().sum(), seed=0), truth)


def _run(tree: Path, threads: int, *words: object) -> str:
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": str(threads)}
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=tree, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


@functools.cache
def _fit(store: Path, decays: int = 3, tree: Path = ROOT, threads: int = THREADS, ranks: int = 1) -> Fit:
    """The release's fastest route needs the events in memory."""
    place = "in a store" if tree == ROOT else "in memory"
    return Fit(*json.loads(_run(tree, threads, _folder() / "fit.py", store, decays, ranks, place).splitlines()[-1]))


def against_release() -> None:
    cases = {"500 nodes, a million events": (_random_network(500, 1_000_000), 3)}
    for nodes, size in (100, 300), (100, 500), (300, 300), (300, 500):
        truth = sparse_network(nodes, 0)
        events = truth.simulate(size / truth.stationary_rate().mean(), seed=0)
        cases[f"{nodes} nodes, {size} events each"] = _stored(events, truth), 1
    cases["Scale-free, 500 nodes"] = _stored(first_events(scale_free(500), 300_000), scale_free(500)), 1
    for decays in (1, 3) if real_file(COLLEGE[0]) else ():
        cases[f"CollegeMsg, {decays}"] = _stored(read_real(COLLEGE[0])), decays
    columns = "Seconds", "The release's", "Ratio", "Links", "Its", "False", "Its", "Lost for a link"
    header("`PerLink`, with its search, beside the last release", "Network", *columns)
    with source_trees(LAST_RELEASE) as (release, _):
        for name, (network, decays) in cases.items():
            old = _fit(network.store, decays, release)
            new = _fit(network.store, decays)
            times = new.seconds, old.seconds, old.seconds / new.seconds
            links = len(new.links), len(old.links), new.num_false(network), old.num_false(network)
            row(name, *times, *links, f"{(old.priced - new.priced) / len(old.links):.4f}")


def largest() -> None:
    nodes, size = LARGEST
    header(f"`PerLink` at {nodes:,} nodes", "Events", "Seconds", "Dense passes", "GiB", "True links", "Found", "False")
    events = ht.read_events(_random_network(*LARGEST).store)
    head = ht.Events(
        events.times[:_DENSE_ROWS], events.nodes[:_DENSE_ROWS], end=events.times[_DENSE_ROWS], num_nodes=nodes
    )
    one_pass(head.window(0, 10))()  # which compiles
    dense_pass = one_pass(head)
    began = time.perf_counter()
    dense_pass()
    each = (time.perf_counter() - began) / _DENSE_ROWS
    for count in size // 10, size:
        network = _random_network(nodes, count)
        assert network.links is not None
        fit = _fit(network.store)
        links = len(network.links), len(network.links.intersection(fit.links)), fit.num_false(network)
        row(count, fit.seconds, fit.seconds / (each * count), fit.gibibytes, *links)


def ranks() -> None:
    header("Two ranks of one thread against one, on the largest", "One, s", "Two, s", "Ratio", "The same links")
    one, two = (_fit(_random_network(*LARGEST).store, threads=1, ranks=count) for count in (1, 2))
    row(one.seconds, two.seconds, one.seconds / two.seconds, "yes" if one.links == two.links else "no")


def command() -> None:
    header("The whole command on the largest", "The fit, s", "All the rest, s")
    store = _random_network(*LARGEST).store
    out = _folder() / "run"
    began = time.perf_counter()
    _run(ROOT, THREADS, "-m", "hawkestorch", "fit", store, "--out", out, "model.num_decays=3", "penalty=per_link")
    seconds = json.loads((out / "summary.json").read_text())["seconds"]
    row(seconds, time.perf_counter() - began - seconds)


if __name__ == "__main__":
    main(__doc__, against_release, largest, ranks, command)
