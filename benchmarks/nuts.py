"""Our NUTS beside nutpie's, on the same density from the same start. Needs the `bench` extra and HAWKESTORCH_DATA."""

import time
from typing import Any
from unittest import mock

import numpy as np

from hawkestorch.bayes.convergence import diagnostic
from hawkestorch.bayes.hamiltonian import HamiltonianChain
from hawkestorch.support.threads import blas_on_one_thread, torch_on_one_thread

from .common import header, main, real_file, row
from .mixing_cases import CASES

WARMUP = 300


def _by_nutpie(chain: HamiltonianChain, draws: int) -> tuple[np.ndarray, float, int]:
    """It takes no first metric, so it is given coordinates that our Laplace approximation has whitened."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    mode, passes = chain.walkers[0].modes[0], [0]
    size = len(mode.centre)

    def density(point: np.ndarray) -> tuple[float, np.ndarray]:
        passes[0] += 1
        values, gradient = chain.density(mode.centre + mode.spread @ point)
        return values[0], gradient @ mode.spread

    def expand(point: np.ndarray) -> dict[str, np.ndarray]:
        return {"values": chain.density.bounds.natural(mode.centre + mode.spread @ point)[0]}

    outputs = [np.dtype(float)], [(size,)], ["values"]
    start = {"make_initial_point_fn": lambda seed: np.random.default_rng(seed).normal(size=size)}
    model = from_pyfunc(size, lambda: density, lambda *_: expand, *outputs, **start)
    began = time.perf_counter()
    found = nutpie.sample(model, draws=draws, tune=WARMUP, chains=1, seed=0, progress_bar=False)
    return found.posterior["values"].to_numpy(), time.perf_counter() - began, passes[0]


def beside_nutpie() -> None:
    header("One chain", "Data", "Sampler", "Passes", "Seconds", "Fewest effective draws", "A second")
    path = real_file("miyagi_2003.csv.gz")
    assert path is not None
    for name, draws in ("Miyagi", 2000), ("Chicago homicides", 300):
        chains: list[HamiltonianChain] = []
        spent = np.zeros(2)

        def timed(chain: Any, out: np.ndarray, *options: Any, advance: Any = HamiltonianChain.advance) -> None:
            began = time.perf_counter()
            advance(chain, out, *options)
            spent[:] += time.perf_counter() - began, out[:, -1].sum()  # noqa: B023
            chains.append(chain)  # noqa: B023

        with mock.patch.object(HamiltonianChain, "advance", timed):
            posterior = CASES[name](path.parent)(chains=1, draws=draws, warmup=WARMUP, seed=0, progress=False)
        ours = posterior.summary()["ess"].min()
        row(name, "ours", spent[1], spent[0], ours, ours / spent[0])
        with blas_on_one_thread(), torch_on_one_thread():
            values, seconds, passes = _by_nutpie(chains[0], draws)
        theirs = diagnostic("ess", values).min()
        row(name, "nutpie", passes, seconds, theirs, theirs / seconds)


if __name__ == "__main__":
    main(__doc__, beside_nutpie)
