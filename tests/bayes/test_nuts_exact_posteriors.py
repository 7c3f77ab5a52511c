"""NUTS on the exact posteriors of the other samplers, whose literal densities are written here.

Each function takes a batch of points, and gives their log densities and the values whose means are known. The points
are complex, so that one batch gives an exact gradient.
"""

import itertools

import numpy as np
import pytest
import scipy
from helpers import CASES
from test_nuts import walked
from test_samplers import assert_means

from hawkestorch.bayes.walker import Mode

STEP = 1e-30
KNOTS = np.array([[0, *each] for each in itertools.product([0, 1], repeat=3)])


def with_gamma_priors(case, logs):
    shapes, rates = np.transpose(list(case["gamma_priors_shape_rate"].values()))
    values = np.exp(logs[:, : len(shapes)])
    named = dict(zip(case["gamma_priors_shape_rate"], values.T[:, :, None], strict=True))
    return (shapes * logs[:, : len(shapes)] - rates * values).sum(1), named


def log_likelihood(times, end, baseline, jumps, decay, initial=0):
    earlier = np.tri(times.shape[1], k=-1)
    fading = earlier * np.exp(-decay[:, :, None] * earlier * (times[:, :, None] - times[:, None]))
    rates = baseline + initial * np.exp(-decay * times) + (fading * jumps[:, None]).sum(2)
    mass = (jumps * (1 - np.exp(-decay * (end - times)))).sum(1, keepdims=True) + initial * (1 - np.exp(-decay * end))
    return np.log(rates).sum(1) - (baseline * end + mass / decay)[:, 0]


def marked(case, logs):
    """After the parameters come the jumps times their rate, as the logarithm's product with the shape's root."""
    value, named = with_gamma_priors(case, logs)
    shape = named["jump_shape"]
    own = np.log(shape) + logs[:, 5:] / np.sqrt(shape)
    value += (shape * own - np.exp(own) - scipy.special.loggamma(shape) - np.log(shape) / 2).sum(1)
    times, jumps = np.array([case["data"]["times"]]), np.exp(own) / named["jump_rate"]
    value += log_likelihood(times, case["data"]["end"], named["baseline"], jumps, named["decay"], named["initial"])
    return value, named


def aggregated(case, logs):
    """After the parameters come the gaps in each bin, as logarithms of their ratios to its last."""
    value, named = with_gamma_priors(case, logs)
    counts, times, used = np.ravel(case["data"]["counts"]), [], 3
    for start in np.flatnonzero(counts):
        ratios = np.exp(logs[:, used : used + counts[start]])
        total = 1 + ratios.sum(1, keepdims=True)
        value += np.log(ratios / total).sum(1) - np.log(total[:, 0])
        times.append(start + ratios.cumsum(1) / total)
        used += counts[start]
    jumps = named["excitation"] * named["decay"]
    return value + log_likelihood(np.hstack(times), len(counts), named["baseline"], jumps, named["decay"]), named


def histogram(case, logs):
    """The baseline, the excitation and three heights. The eight sets of knots are summed out."""
    counts, values = np.ravel(case["data"]["counts"]), np.exp(logs)
    kernels = np.hstack([np.ones((len(logs), 1)), values[:, 2:]])[:, KNOTS.cumsum(1)]
    kernels /= kernels.sum(2, keepdims=True)
    lagged = np.array([np.pad(counts, (lag, 0))[: len(counts)] for lag in (1, 2, 3, 4)])
    rates = values[:, :1, None] + values[:, 1:2, None] * kernels @ lagged
    weights = np.exp((counts * np.log(rates) - rates).sum(2)) / scipy.special.comb(3, KNOTS.sum(1))
    shares = weights / weights.sum(1, keepdims=True)
    named = {
        "baseline": values[:, 0],
        "excitation": values[:, 1],
        "kernel": (shares[:, :, None] * kernels).sum(1),
        "num_steps_probability": shares @ np.eye(4)[KNOTS.sum(1)],
    }
    return np.log(weights.sum(1)) - (logs**2).sum(1) / 2, named


@pytest.mark.parametrize(("literal", "size"), [(marked, 12), (aggregated, 12), (histogram, 5)])
def test_known_posterior_means(literal, size):
    case = CASES[f"{literal.__name__} posterior"]

    def density(point):
        with np.errstate(all="ignore"):
            values = literal(case, point + 1j * STEP * np.eye(size))[0]
        return values[0].real, values.imag / STEP

    start = Mode(np.zeros(size), np.eye(size), np.eye(size), 0.0, -np.inf)
    found = literal(case, walked(density, [start], 2500)[0])[1]
    for name, mean in case["posterior_means"].items():
        assert_means(found[name][None], mean, case["standard_errors_of_these_means"][name] + 5e-5, name)
