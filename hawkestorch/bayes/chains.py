"""Running chains side by side. Each has its own random stream, so the draws do not depend on the number of threads."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from ..simulation.branching import generator
from ..support.arguments import as_count
from ..support.memory import require_memory
from ..support.progress import progress_bar
from ..support.threads import num_threads
from .convergence import DISAGREEMENT, worst_diagnostics
from .priors import Shapes

Seed = int | np.random.Generator | None

_BLOCK_SECONDS = 0.1
_LONG_RUN = 2000  # draws of all chains. Whoever asks for fewer wants a quick look.
_MOST_WORK = 2e6  # for one draw of a lengthened run
_MOST_DOUBLINGS = 5
_TRIAL_DOUBLINGS = 3  # before a run can be given up
_STUCK = 1.3  # an R-hat at which it then is
_FEW_DRAWS = 100  # effective ones
_ENOUGH_DRAWS = 150  # once a run is lengthened, since each further look is a chance to pass by luck


class Chain(Protocol):
    def advance(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        """Fill `out` with every `thin`-th state. The result must not depend on how the calls are cut."""


@runtime_checkable
class TemperedChain(Chain, Protocol):
    def temper(self, draws: np.ndarray) -> None:
        """Learn to cross between the modes that these states of all chains show. They are `[draw, entry]`."""


@dataclass(frozen=True)
class Plan:
    chains: int
    draws: int
    warmup: int
    thin: int | None
    seed: Seed
    progress: bool

    def __post_init__(self) -> None:
        as_count("chains", self.chains, 1, 1024)
        as_count("draws", self.draws)
        as_count("warmup", self.warmup, 0)
        as_count("thin", 1 if self.thin is None else self.thin)

    def run(
        self, start: Callable[[np.random.Generator, int], Chain], shapes: Shapes, work: float, is_compiled: bool = True
    ) -> dict[str, np.ndarray]:
        """Draws by name, each `[chain, draw, ...]`. `work`, a sweep's size in events, sets the default `thin`.

        `start` makes a chain from its random stream and its number. Chains that are not compiled take turns, since
        threads would only queue for the interpreter. Chains that can be tempered run on until they agree.
        """
        sizes = [math.prod(shape) for shape in shapes.values()]
        thin = self.thin or int(np.clip(40_000 // work, 1, 10))
        require_memory("that many draws", 16 * self.chains * self.draws * sum(sizes), "keep fewer, and raise thin")
        out = np.empty((self.chains, self.draws, sum(sizes)))
        threads = min(self.chains, num_threads()) if is_compiled else 1
        with ThreadPoolExecutor(threads) as pool:
            chains = list(pool.map(start, generator(self.seed).spawn(self.chains), range(self.chains)))
            fill = partial(_fill, pool, chains, self.progress)
            fill("Sampling", out, thin, self.warmup)
            tempered = [chain for chain in chains if isinstance(chain, TemperedChain)]
            if tempered and self.thin is None and self.chains * self.draws >= _LONG_RUN:
                doublings = min(_MOST_DOUBLINGS, math.floor(math.log2(_MOST_WORK / (work * thin))))
                _lengthen(tempered, fill, out, thin, doublings)
        parts = zip(shapes.items(), np.split(out, np.cumsum(sizes)[:-1], 2), strict=True)
        return {name: part.reshape(self.chains, self.draws, *shape).copy() for (name, shape), part in parts}


def _lengthen(chains: list[TemperedChain], fill: Callable[..., None], out: np.ndarray, thin: int, most: int) -> None:
    """Double `thin` until the chains agree, at most `most` times. The first third of all sweeps is left out."""
    kept = out.shape[1] // 4
    for doublings in range(most):
        r_hat, effective = worst_diagnostics(out)
        if r_hat < DISAGREEMENT and effective > (_ENOUGH_DRAWS if doublings else _FEW_DRAWS):
            return
        if doublings >= _TRIAL_DOUBLINGS and r_hat > _STUCK:
            return
        for chain in chains:
            chain.temper(out.reshape(-1, out.shape[2]))
        thin *= 2
        out[:, :kept] = out[:, ::-2][:, :kept][:, ::-1]
        fill(f"Not mixed yet; sampling on with thin={thin}", out[:, kept:], thin, 0)


def _fill(
    pool: ThreadPoolExecutor, chains: list[Chain], progress: bool, title: str, out: np.ndarray, thin: int, warmup: int
) -> None:
    """Each chain fills its row of `out`, in blocks that are short enough for an interrupt to be heard."""
    draws = out.shape[1]
    done = np.zeros(len(chains), int)
    stop = threading.Event()

    def run_chain(index: int) -> None:
        block = 1
        while done[index] < warmup + draws and not stop.is_set():
            reached = int(done[index]) - warmup
            size = min(block, -reached if reached < 0 else draws - reached)
            began = time.monotonic()
            chains[index].advance(out[index, max(reached, 0) :][:size], thin, reached < 0)
            done[index] += size
            if time.monotonic() - began < _BLOCK_SECONDS:
                block = min(2 * block, draws)

    with progress_bar(title, "draws", progress, total=len(chains) * (warmup + draws)) as bar:
        running = {pool.submit(run_chain, index) for index in range(len(chains))}
        try:
            while running:
                ended, running = wait(running, 0.25, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                bar.update(int(done.sum()) - bar.n)
        finally:
            stop.set()
