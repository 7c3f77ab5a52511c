"""tick, intensify and hawkes-rs, each at its best settings. Fits return their seconds and their parameters."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import hawkestorch as ht

from .common import THREADS


class Fit(NamedTuple):
    seconds: float
    baseline: np.ndarray
    excitation: np.ndarray
    decay: np.ndarray
    reported: float | None = None  # the log-likelihood that the peer states


def by_node(events: ht.Events) -> list[np.ndarray]:
    return [np.ascontiguousarray(events.times[events.nodes == node]) for node in range(events.num_nodes)]


def tick_pass(
    events: ht.Events, baseline: np.ndarray, excitation: np.ndarray, decay: np.ndarray
) -> Callable[[], float]:
    """Loss and gradient from tick's cache, which is built here and so is not timed. Its decays are fixed."""
    from tick.hawkes import ModelHawkesSumExpKernLogLik

    model = ModelHawkesSumExpKernLogLik(decay, n_threads=THREADS).fit(by_node(events), events.end)
    point, gradient = np.concatenate([baseline, excitation.ravel()]), np.empty(baseline.size + excitation.size)
    model.loss(point)

    def run() -> float:
        model.grad(point, out=gradient)
        return -len(events) * model.loss(point) - events.num_nodes * events.end

    return run


def tick_least_squares(events: ht.Events, decay: float) -> Fit:
    """The fastest of its learners and solvers. Least squares is tick's quick route, and is not maximum likelihood."""
    from tick.hawkes import HawkesExpKern, HawkesSumExpKern

    options = {"penalty": "l2", "C": 1e9, "max_iter": 1000}
    # Its BFGS has no bounds, so that fit is clipped after. Past 10 nodes it takes minutes, and HawkesExpKern seconds.
    is_small = events.num_nodes <= 10
    learners = [HawkesSumExpKern([decay], solver=solver, **options) for solver in ["agd", *["bfgs"] * is_small]]
    learners += [HawkesExpKern(decay, solver=solver, **options) for solver in ["agd", "bfgs"] * is_small]
    data = by_node(events)
    fits = []
    for learner in learners:
        learner._model_obj.n_threads = THREADS
        began = time.perf_counter()
        learner.fit(data)
        seconds = time.perf_counter() - began
        excitation = learner.adjacency.clip(0).reshape(len(data), len(data), 1)
        fits.append(Fit(seconds, learner.baseline.clip(1e-12), excitation, np.array([decay])))
    return min(fits, key=lambda fit: fit.seconds)


def intensify_fit(events: ht.Events, decay: float) -> Fit:
    """Told the decay, which puts it on its cached Rust path. It has no thread setting, and keeps both cores busy."""
    import intensify

    nodes, data, rate = events.num_nodes, by_node(events), 0.5 * len(events) / events.duration
    kernels = [[intensify.ExponentialKernel(0.5 / nodes, decay) for _ in range(nodes)] for _ in range(nodes)]
    model: Any = intensify.MultivariateHawkes(n_dims=nodes, mu=rate / nodes, kernel=kernels)
    candidates = [(model, data), *([(intensify.Hawkes(mu=rate, kernel=kernels[0][0]), data[0])] if nodes == 1 else [])]
    fits = []
    for model, given in candidates:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            began = time.perf_counter()
            result = model.fit(given, T=events.end, fit_decay=False)
            seconds = time.perf_counter() - began
        matrix = model.kernel_matrix if hasattr(model, "kernel_matrix") else [[model.kernel]]
        excitation = np.array([[[kernel.alpha] for kernel in kernels] for kernels in matrix])
        fits.append(Fit(seconds, np.ravel(model.mu), excitation, np.array([decay]), result.log_likelihood))
    return min(fits, key=lambda fit: fit.seconds)


def hawkes_rs_simulation(model: ht.Hawkes, end: float) -> Callable[[], list[np.ndarray]]:
    from hawkes import multivariate

    found = model.estimates()
    given = multivariate.Parameters(found["baseline"], found["excitation"][:, :, 0], float(found["decay"][0]))
    return lambda: multivariate.simulate(given, horizon=end, seed=1)
