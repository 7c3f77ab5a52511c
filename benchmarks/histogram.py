"""`sample_histogram`: its cost, and the studies of Browning, Rousseau and Mengersen."""

import time
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch.bayes.histogram import HistogramChain, laid_out
from hawkestorch.data.views import record_of

from .common import header, in_turn, main, real_file, row, save_figure, side_by_side_over

# The paper shows its kernels only as pictures. These have its seven lags and three steps.
SHAPES: dict[str, Any] = {
    "falling": [1, 1, 0.5, 0.5, 0.1, 0.1, 0.1],
    "peaked": [1, 1, 6, 6, 6, 0.5, 0.5],
    "geometric": 0.6 ** np.arange(7),
}
KERNELS = {name: np.divide(heights, np.sum(heights)) for name, heights in SHAPES.items()}
TABLE_2 = {
    "baseline[France]": [0.716, 0.478, 0.503, 6.047],
    "baseline[Italy]": [36.267, 0.43, 0.228, 0.748],
    "excitation[France, France]": [1.039, 0.898, 1.068, 0.901],
    "excitation[France, Italy]": [0.795, 0.024, 0.027, 0.049],
    "excitation[Italy, France]": [0.021, 0.166, 0.076, 0.036],
    "excitation[Italy, Italy]": [0.971, 0.669, 1.02, 0.959],
}


def _attacks(nodes: int) -> ht.Counts:
    """730 days with about one event a day on each node, and 30 lags."""
    kernel = np.repeat([6, 2, 0.5], [3, 7, 20]) / 42
    return ht.HistogramHawkes(
        nodes, baseline=0.4, excitation=0.4 * np.eye(nodes) + 0.2 / nodes, kernel=kernel
    ).simulate(730, seed=0)


def move_cost() -> None:
    jobs, outs = {}, {}
    for nodes in 1, 3, 10, 30:
        priors = np.tile([2.0, 0, 1, -0.5 * np.log(2 * np.pi)], (nodes * (2 * nodes + 1), 1))
        chain = HistogramChain(laid_out(record_of(_attacks(nodes)), 30), priors, False, np.random.default_rng(0))
        outs[nodes] = np.empty((max(2, 300 // nodes**2), nodes + 32 * nodes**2))
        chain.advance(outs[nodes][:1], 100, True)
        jobs[str(nodes)] = partial(chain.advance, outs[nodes], 1, False)
    header("Microseconds a move, at 30 lags and 730 days", "Nodes", "A move")
    for (nodes, out), seconds in zip(outs.items(), in_turn(jobs).values(), strict=True):
        # For each pair: two moves of its mass, a move of each height and each knot, and 16 births or deaths.
        row(nodes, 1e6 * seconds / ((17 + 2 * out[:, -(nodes**2) :]).sum() + 2 * nodes * len(out)))


def long_runs() -> None:
    header(
        "Two chains, with half of their iterations as warm-up",
        "Nodes",
        "Iterations",
        "Minutes",
        "Largest R-hat",
        "Effective draws a second: median",
        "Least",
    )
    ht.bayes.sample_histogram(ht.Counts([1]), draws=1, warmup=0, progress=False)
    for nodes in 3, 10:
        counts, began = _attacks(nodes), time.perf_counter()
        posterior = ht.bayes.sample_histogram(
            counts, 30, chains=2, draws=5000, warmup=5000, thin=6, seed=0, progress=False
        )
        seconds, table = time.perf_counter() - began, posterior.summary()
        row(
            nodes,
            60_000,
            seconds / 60,
            f"{table['r_hat'].max():.3f}",
            table["ess"].median() / seconds,
            table["ess"].min() / seconds,
        )


def _sampled(
    shape: str, nodes: int, days: int, setting: str, kernel: str, seed: int, **options: Any
) -> ht.bayes.Posterior:
    excitation = 0.9 if nodes == 1 else 0.2
    counts = ht.HistogramHawkes(nodes, baseline=1, excitation=excitation, kernel=KERNELS[shape]).simulate(
        days, seed=seed
    )
    known = {"baseline": 1, "excitation": excitation, "height": np.unique(SHAPES[shape])[:-1].mean()}
    priors = (
        ht.bayes.histogram_priors(setting, **known if setting == "informative" else {})
        if kernel == "histogram"
        else None
    )
    options = {"chains": 1, "thin": 2, "warmup": 500} | options
    return ht.bayes.sample_histogram(counts, 7, kernel=kernel, priors=priors, seed=seed, progress=False, **options)


def _error(shape: str, *setting: Any) -> float:
    """The paper's measure: the median over draws of a kernel's root mean square error."""
    return float(np.median(np.sqrt(np.square(_sampled(shape, *setting).draws["kernel"] - KERNELS[shape]).mean(-1))))


def _mean_error(*setting: Any) -> str:
    return f"{np.mean(side_by_side_over(_error, [(*setting, seed) for seed in range(20)])):.3f}"


def study() -> None:
    sizes = list(product((1, 2), (50, 500)))
    header(
        "Kernel error, as the mean of 20 data sets",
        "Priors",
        *(f"{nodes} node(s), {days} days" for nodes, days in sizes),
    )
    for setting in "informative", "relatively_informative", "uninformative":
        row(setting, *(_mean_error("falling", *size, setting, "histogram") for size in sizes))
    header("Kernel error at 500 days on one node", "True kernel", "Histogram", "Geometric")
    figure = Figure((10, 3), layout="constrained")
    for shape, ax in zip(KERNELS, figure.subplots(1, 3, sharey=True), strict=True):
        settings = [(shape, 1, 500, "relatively_informative", kernel) for kernel in ("histogram", "geometric")]
        row(shape, *(_mean_error(*setting) for setting in settings))
        for each in settings:
            ht.plots.kernels(_sampled(*each, 0), ax=ax).lines[-1].set_label(each[-1])
        ax.step(np.arange(1, 8), 0.9 * KERNELS[shape], "k--", where="mid", label="truth")
        ax.set(title=shape, ylim=(0, 0.55))
    ax.legend(frameon=False)
    save_figure(figure, "histogram.png")


def _covered(nodes: int, seed: int) -> float:
    random, shape = np.random.default_rng(seed), (nodes, nodes)
    while True:
        kernel = np.ones((*shape, 7))
        for pair in np.ndindex(shape):
            for knot in np.sort(random.choice(np.arange(1, 7), random.integers(7), replace=False)):
                kernel[pair][knot:] = random.lognormal()
        kernel /= kernel.sum(2, keepdims=True)
        truth = ht.HistogramHawkes(
            baseline=random.lognormal(size=nodes), excitation=random.lognormal(size=shape), kernel=kernel
        )
        try:
            counts = truth.simulate(100, seed=random, max_events=20_000)
            break
        except ValueError:  # it exploded; that depends on the data alone, so leaving it out keeps the coverage
            continue
    draws = ht.bayes.sample_histogram(counts, 7, chains=1, thin=3, warmup=500, seed=random, progress=False).draws[
        "kernel"
    ]
    # A flat kernel has a chance of its own, so a truth that ties with draws takes a random place among them.
    below, tied = (draws < kernel - 1e-12).mean((0, 1)), (np.abs(draws - kernel) <= 1e-12).mean((0, 1))
    return float(np.mean(np.abs(below + random.random(kernel.shape) * tied - 0.5) < 0.4))


def bands() -> None:
    header("Kernels from the prior, 100 days, 400 data sets", "Nodes", "Lags inside their 80% band", "Standard error")
    for nodes in 1, 2:
        covered = np.array(side_by_side_over(_covered, [(nodes, seed) for seed in range(400)]))
        row(nodes, f"{covered.mean():.1%}", f"{covered.std() / 20:.1%}")


def covid() -> None:
    if (path := real_file("time_series_covid19_deaths_global.csv.gz")) is None:
        return
    options: dict[str, Any] = {
        "node": ["Province/State", "Country/Region"],
        "labels": ["France", "Italy"],
        "cumulative": True,
    }
    smooth = ht.read_counts(path, **options, negative="earlier").smooth(7).window("2020-03-07", "2021-05-09")
    france = smooth.counts[:, 0]
    first, second = int(france[:120].argmax()), 200 + int(france[200:320].argmax())
    cuts = [smooth.start + day for day in (first, first + int(france[first:second].argmin()), second)]
    print("\nPhases 2, 3 and 4 begin on", ", ".join(f"{date:%Y-%m-%d}" for date in record_of(smooth).clock.dates(cuts)))
    phases = ht.bayes.sample_phases(smooth, cuts, draws=2000, warmup=2000, thin=15, seed=0, progress=False)
    tables = [phase.summary(names=["baseline", "excitation"]) for phase in phases]
    header(
        "Medians, with the paper's Table 2 in brackets",
        "[target, source]",
        *(f"Phase {number}" for number in (1, 2, 3, 4)),
    )
    for name, theirs in TABLE_2.items():
        row(name, *(f"{table['median'][name]:.3g} ({value:.3g})" for table, value in zip(tables, theirs, strict=True)))
    row("Largest R-hat", *(f"{table['r_hat'].max():.3f}" for table in tables))
    figure = Figure((11, 6), layout="constrained")
    for number, (phase, ax) in enumerate(zip(phases, figure.subplots(2, 2).flat, strict=True), 1):
        ht.plots.kernels(phase, links=list(product(phase.labels, phase.labels)), ax=ax).set_title(f"phase {number}")
    save_figure(figure, "covid.png")


if __name__ == "__main__":
    main(__doc__, move_cost, long_runs, study, bands, covid)
