"""`sample_histogram`, after Browning, Rousseau and Mengersen, "A flexible, random histogram kernel for discrete-time
Hawkes processes".
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.count_record import CountRecord
from ..data.counts import Counts, require_counts
from ..data.sequences import USE_NUTS
from ..data.views import record_of
from ..models.histogram import HistogramHawkes
from ..ops.cpu.simd import LANES
from ..ops.lagged import lagged_totals
from ..simulation.branching import generator
from ..support.arguments import as_flag, as_floats, is_one_of, require
from ..support.memory import require_memory
from ..support.run_folder import folder_of
from .chains import Draws, Plan, Seed
from .checkpoints import Checkpoints, LogDir, phase_folders
from .posterior import Posterior, template_for, warn_of_doubts
from .priors import Priors, Shapes, prior_table, starting_point
from .sweeps import histogram as moves
from .sweeps.histogram_rates import Cells, HistogramState
from .sweeps.updates import UNIFORM


def sample_histogram(
    counts: Counts,
    max_lag: int = 14,
    *,
    kernel: str = "histogram",
    overdispersion: bool = False,
    prior_only: bool = False,
    priors: Priors | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    thin: int | None = None,
    seed: Seed | None = None,
    progress: bool = True,
    log_dir: LogDir = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = 60.0,
) -> Posterior:
    """The posterior of a `HistogramHawkes` whose kernels are step functions with an unknown number of steps.

    The number of steps is uniform on 1 to `max_lag`, and given that, so are the knots. The draws are of `baseline`,
    `excitation`, `kernel` and `num_steps`.

    Args:
        kernel: "geometric" samples a geometric kernel cut off at `max_lag` instead, with `decay` in place of the steps.
        overdispersion: negative binomial counts, with draws of each node's `overdispersion`. Real counts usually need
            it: a Poisson likelihood is far too sharp for them. Its prior is exponential with a mean of 1 by default.
        prior_only: switch the likelihood off.
        priors: for `baseline`, `excitation` and `height`, a step's height against the first's; each LogNormal(0, 1) by
            default. `histogram_priors` gives others. A geometric `decay` is uniform by default.
        draws, warmup: kept and discarded draws in each chain. Proposals are tuned during warm-up only.
        thin: sweeps for each draw. By default 1, and up to 10 where the data are small enough that they cost little.
        log_dir: a folder for the checkpoint. Without it no file is written.
        resume, overwrite: go on from the checkpoint in `log_dir`, if there is one, or replace it. A resumed run gives
            the draws of one that was never stopped.
        checkpoint_seconds: the time between checkpoints. SIGTERM and Ctrl-C save one too. With or without a `log_dir`,
            the `KeyboardInterrupt` has the draws so far as its `posterior`, which is None during warm-up.
    """
    checkpoints = Checkpoints(log_dir, resume, overwrite, checkpoint_seconds)
    plan = Plan(chains, draws, warmup, thin, seed, progress, checkpoints)
    record = record_of(require_counts("counts", counts))
    record.cells.require_all_observed("sample_histogram", USE_NUTS)
    nodes = record.num_nodes
    if not is_one_of(kernel, "histogram", "geometric"):
        raise ValueError(
            f"kernel must be 'histogram' or 'geometric', the kind of kernel to sample; got {kernel!r}. "
            "To hold a kernel of your own, give ht.bayes.sample a HistogramHawkes with it and fixed=['kernel']"
        )
    overdispersion = as_flag("overdispersion", overdispersion)
    prior_only = as_flag("prior_only", prior_only)
    template = template_for(
        HistogramHawkes(nodes, max_lag, overdispersion=overdispersion, bin_width=record.bin_width), record
    )
    geometric = kernel == "geometric"
    pairs = (nodes, nodes)
    defaults = histogram_priors("relatively_informative") | {
        "decay": {"uniform": [0, 1]},
        "overdispersion": {"gamma": [1, 1]},
    }
    shapes: Shapes = {"baseline": (nodes,), "excitation": pairs}
    own = {"decay" if geometric else "height": pairs}
    spread: Shapes = {"overdispersion": (nodes,)} if overdispersion else {}
    table = prior_table(priors, defaults, shapes | own | spread, "sample_histogram", {"decay": ["beta", "uniform"]})
    if geometric:
        require(
            (table["decay"][..., 0] != UNIFORM) | (table["decay"][..., 2] <= 1),
            "the prior for decay must end by 1",
            table["decay"][..., 2],
        )
    masses = np.concatenate([table["excitation"], table["baseline"][:, None]], 1)
    rows = np.concatenate([masses.reshape(-1, 4), *(table[name].reshape(-1, 4) for name in own | spread)])
    cells = laid_out(record.window(record.end) if prior_only else record, max_lag, overdispersion)
    shapes |= {"kernel": (*pairs, max_lag), "decay" if geometric else "num_steps": pairs} | spread
    work = 1 + nodes * max_lag * (len(cells.counts) + 100 * nodes) / 20
    model = {"max_lag": max_lag, "kernel": kernel, "overdispersion": overdispersion, "prior_only": prior_only}
    plan.begin("histogram", data=record, **model, priors=rows)

    def finish(found: Draws) -> Posterior:
        if not geometric:
            found["num_steps"] = found["num_steps"].astype(np.int64)
        return Posterior("histogram", found, template)

    posterior = plan.run(lambda random, _: HistogramChain(cells, rows, geometric, random), shapes, work, finish)
    warn_of_doubts(posterior)
    return posterior


def sample_phases(counts: Counts, cuts: Sequence[object], max_lag: int = 14, **options: Any) -> list[Posterior]:
    """`sample_histogram` for each phase between `cuts`, which are bins or dates. Earlier phases excite later ones.

    In a `log_dir`, each phase has a folder of its own.
    """
    phases = phases_of(counts, cuts)
    own_options = phase_options(len(phases), options)
    return [sample_histogram(phase, max_lag, **own) for phase, own in zip(phases, own_options, strict=True)]


def phase_options(count: int, options: dict) -> list[dict]:
    """A sampler's options for each of that many phases, with its own random stream and its own folder."""
    seed = options.get("seed")
    seeds: Sequence[Seed] = [None] * count if seed is None else generator(seed).spawn(count)
    resume = options.get("resume", False)
    overwrite = options.get("overwrite", False)
    folder = folder_of(options.get("log_dir"), resume)
    places = [{}] * count if folder is None else phase_folders(folder, count, resume, overwrite)
    return [options | place | {"seed": own} for place, own in zip(places, seeds, strict=True)]


def phases_of(counts: Counts, cuts: Sequence[object]) -> list[Counts]:
    record = record_of(require_counts("counts", counts))
    if isinstance(cuts, str) or not np.iterable(cuts):
        raise TypeError(f"cuts must be a list of bins or dates; got {cuts!r}")
    edges = [counts.start, *(record.bin_of("cuts", cut) for cut in cuts), counts.end]
    if any(low >= high for low, high in pairwise(edges)):
        raise ValueError(
            f"cuts must be increasing, and inside the bins {counts.start} to {counts.end}; got {edges[1:-1]}"
        )
    return [counts.window(start, end) for start, end in pairwise(edges)]


def histogram_priors(
    setting: str,
    *,
    baseline: ArrayLike | None = None,
    excitation: ArrayLike | None = None,
    height: ArrayLike | None = None,
) -> dict[str, object]:
    """The paper's three settings, as `priors`.

    "relatively_informative" is the default. "uninformative" makes each logarithm uniform from −5 to 5. "informative"
    needs the three other arguments, and makes them the means of log-normals whose logarithms have a variance of 0.5.
    """
    means = {"baseline": baseline, "excitation": excitation, "height": height}
    fixed = {
        "relatively_informative": {"log_normal": [0, 1]},
        "uninformative": {"log_uniform": [math.exp(-5), math.exp(5)]},
    }
    if is_one_of(setting, *fixed) and all(mean is None for mean in means.values()):
        return dict.fromkeys(means, fixed[setting])
    if not is_one_of(setting, "informative") or any(mean is None for mean in means.values()):
        raise ValueError(
            "setting must be 'relatively_informative' or 'uninformative' alone, or 'informative' with a baseline, an "
            f"excitation and a height; got {setting!r}"
        )
    arrays = {name: as_floats(name, mean) for name, mean in means.items()}
    for name, mean in arrays.items():
        require(mean > 0, f"{name} must be positive", mean)
    return {name: {"log_normal": [np.log(mean) - 0.25, 0.5**0.5]} for name, mean in arrays.items()}


def laid_out(counts: CountRecord, max_lag: int, has_every_bin: bool = False) -> Cells:
    cells = counts.cells
    nodes = counts.num_nodes
    first = counts.start - max_lag
    size = len(counts) * nodes if has_every_bin else len(cells)
    require_memory("sampling from these counts", 16 * nodes * (len(counts) + max_lag + size), "use wider bins")
    dense = counts.dense(counts.values, first).T
    running = np.zeros((nodes, len(counts) + max_lag + 1))
    np.cumsum(dense, 1, out=running[:, 1:])
    targets, times = np.nonzero((dense[:, max_lag:] > 0) | has_every_bin)
    sizes = np.bincount(targets, minlength=nodes)
    offsets = np.concatenate([[0], np.cumsum(-(-sizes // LANES) * LANES)])
    places = np.arange(len(targets)) + (offsets[:-1] - (np.cumsum(sizes) - sizes)).repeat(sizes)
    values, is_real = np.zeros((2, offsets[-1]))
    values[places] = dense[targets, times + max_lag]
    is_real[places] = 1
    bins = np.full(offsets[-1], max_lag)
    bins[places] += times
    totals = np.concatenate([lagged_totals(counts.timeline, nodes, max_lag), np.full((1, max_lag), len(counts))])
    totals = totals.astype(float)
    return Cells(offsets, values, is_real, bins, running, totals * (not has_every_bin), totals.mean(1))


class HistogramChain:
    """It starts from flat kernels, as in the paper."""

    rebuilt = ("cells",)

    def __init__(self, cells: Cells, priors: np.ndarray, geometric: bool, random: np.random.Generator) -> None:
        nodes, lags = cells.totals[:-1].shape
        size = len(cells.counts)
        events = np.diff(np.concatenate([[0], np.cumsum(cells.counts)])[cells.offsets])[:, None] + 1
        shares = np.append(np.full(nodes, 0.5 / events.sum()), 0.5 / max(cells.sizes[-1], 1))
        guesses = np.append(events * shares, np.full(len(priors) - nodes * (nodes + 1), 0.3))
        point = starting_point(guesses, priors, random)
        masses, decays, overdispersion = np.split(point, [nodes * (nodes + 1), nodes * (2 * nodes + 1)])
        decays = decays.reshape(nodes, nodes)
        heights = (1 - decays[:, :, None] * geometric) ** np.arange(lags)
        knots = np.broadcast_to((np.arange(lags) == 0) | geometric, heights.shape).copy()
        self.state = HistogramState(
            masses=masses.reshape(nodes, -1),
            heights=heights,
            knots=knots,
            decays=decays if geometric else decays[:0],
            overdispersion=overdispersion,
            priors=priors,
            parts=np.ones((nodes + 1, size)),
            rates=np.ones((3, size)),
            scores=np.zeros(nodes),
            steps=np.full((nodes, nodes + 1, lags + 1), 0.5),
            iterations=np.zeros(1, np.int64),
        )
        self.cells = cells
        self.random = random

    def advance(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        moves.iterate(self.cells, self.state, out, thin, tuning, self.random)
