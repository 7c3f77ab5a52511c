"""Simulation-based calibration of the samplers: draw from the prior, simulate, sample, and rank the truth among draws.

Ranks are uniform if a sampler is right. Data sets that are empty or huge are skipped, which depends on the data alone
and so keeps them uniform. The tests run a short version of each study.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

import hawkestorch as ht

from .common import header, main, row, side_by_side_over

Values = dict[str, np.ndarray]
REGION = [0, 6, 0, 6]
DRAWS = 39


class Study(NamedTuple):
    means: dict[str, Any]  # of gamma priors with a shape of 6, so that no two nodes or pairs are alike
    data: Callable[[Values, np.random.Generator], Any]
    sampler: Callable[..., ht.bayes.Posterior]
    thin: int


def _marked(truth: Values, random: np.random.Generator) -> ht.Events:
    return ht.MarkedHawkes(**truth).simulate(25, seed=random, max_events=1000)  # type: ignore[arg-type]


def _without_jumps(truth: Values, random: np.random.Generator) -> ht.Events:
    events = _marked(truth, random)
    return ht.Events(events.times, events.nodes, end=events.end, num_nodes=2)


def _coarse(truth: Values, random: np.random.Generator) -> ht.CoarseEvents:
    model = ht.SpatioTemporalHawkes(**truth, region=REGION)  # type: ignore[arg-type]
    return model.simulate(30, seed=random, max_events=1000).coarsen(
        [0.5, 2.0], [1.5, 0.5] if "variance" in truth else None
    )


def _exact(truth: Values, random: np.random.Generator) -> ht.Events:
    return ht.Hawkes(**truth).simulate(30, seed=random, max_events=1000)  # type: ignore[arg-type]


def _overdispersed(truth: Values, random: np.random.Generator) -> ht.Counts:
    """With kernels from their prior: the number of steps, then the knots, then the heights."""
    kernel = np.empty((2, 2, 3))
    for heights in kernel.reshape(4, 3):
        knots = random.permutation([1, 2])[: random.integers(3)]
        heights[:] = np.append(1, random.lognormal(size=2))[np.isin(range(3), knots).cumsum()]
    model = ht.HistogramHawkes(**truth, kernel=kernel / kernel.sum(2, keepdims=True))  # type: ignore[arg-type]
    return model.simulate(40, seed=random, max_events=10_000)


def _nuts(events: ht.Events, **options: Any) -> ht.bayes.Posterior:
    options["warmup"] = 30
    return ht.bayes.sample(ht.Hawkes(2), events, **options)


def _histogram(counts: ht.Counts, **options: Any) -> ht.bayes.Posterior:
    return ht.bayes.sample_histogram(counts, 3, overdispersion=True, **options)


_JUMPS = {
    "baseline": [1, 0.5],
    "decay": [[4, 2], [3, 6]],
    "jump_shape": [[3, 1], [0.7, 4]],
    "jump_rate": [[3, 4], [2, 3]],
    "initial": [[3, 1], [0.5, 5]],
}
_TIME = {"baseline": [0.8, 0.4], "excitation": [[0.35, 0.1], [0.25, 0.2]], "decay": [[1, 3], [0.5, 2]]}
_SHARED = {"baseline": [0.8, 0.4], "excitation": [[[0.35], [0.1]], [[0.25], [0.2]]], "decay": [2.0]}
_COUNTS = {"baseline": [2, 1], "excitation": [[0.35, 0.1], [0.25, 0.2]], "overdispersion": [0.3, 1]}
STUDIES = {
    "marked, jumps observed": Study(_JUMPS, _marked, ht.bayes.sample_marked, 8),
    "marked, jumps latent": Study(_JUMPS, _without_jumps, ht.bayes.sample_marked, 8),
    "aggregated, in time": Study(_TIME, _coarse, ht.bayes.sample_aggregated, 15),
    "NUTS": Study(_SHARED, _exact, _nuts, 2),
    "histogram, overdispersed": Study(_COUNTS, _overdispersed, _histogram, 10),
    "aggregated, in space": Study(
        _TIME | {"variance": [[0.1, 1], [0.4, 0.2]]},
        _coarse,
        lambda data, **k: ht.bayes.sample_aggregated(data, REGION, **k),
        15,
    ),
}


def ranks_of(name: str, seed: int) -> np.ndarray:
    """For one data set: how many of `DRAWS` draws lie below each true value."""
    study, random = STUDIES[name], np.random.default_rng(seed)
    priors = {key: {"gamma": [6, 6 / np.array(mean)]} for key, mean in study.means.items()}
    while True:
        truth = {key: random.gamma(6, np.array(mean) / 6) for key, mean in study.means.items()}
        try:
            if len(data := study.data(truth, random)):
                break
        except ValueError as error:
            if "passed its limit" not in str(error):
                raise
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        options = {"chains": 1, "draws": DRAWS, "warmup": 10, "thin": study.thin, "seed": random, "progress": False}
        draws = study.sampler(data, priors=priors, **options).draws
    return np.concatenate([(draws[key][0] < value).sum(0).ravel() for key, value in truth.items()])


def uniformity(ranks: np.ndarray, bins: int) -> np.ndarray:
    """A chi-squared test's p-value for each parameter."""
    counts = [np.bincount(each * bins // (DRAWS + 1), minlength=bins) for each in ranks.T]
    return scipy.stats.chisquare(counts, axis=1).pvalue


def calibration(size: int = 1000) -> None:
    header("Ranks in 20 bins", "Study", "Data sets", "Parameters", "Smallest p-value", "Times their number")
    for name in STUDIES:
        count = size // 5 if name == "NUTS" else size
        pvalues = uniformity(np.array(side_by_side_over(ranks_of, [(name, seed) for seed in range(count)])), 20)
        row(name, count, len(pvalues), pvalues.min(), min(pvalues.min() * len(pvalues), 1.0))


if __name__ == "__main__":
    main(__doc__, calibration)
