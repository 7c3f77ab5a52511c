"""Running chains side by side. Each has its own random stream, so the draws do not depend on the number of threads."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..data.checks import as_count
from ..data.memory import require_memory
from ..data.progress import progress_bar
from ..engines.simulation import generator
from ..ops.cpu.threads import num_threads
from .priors import Shapes

_BLOCK_SECONDS = 0.1


class Chain(Protocol):
    def advance(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        """Fill `out` with every `thin`-th state. The result must not depend on how the calls are cut."""


@dataclass(frozen=True)
class Plan:
    chains: int
    draws: int
    warmup: int
    thin: int | None
    seed: Any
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
        threads would only queue for the interpreter.
        """
        sizes, thin = [math.prod(shape) for shape in shapes.values()], self.thin or int(np.clip(40_000 // work, 1, 10))
        require_memory("that many draws", 16 * self.chains * self.draws * sum(sizes), "keep fewer, and raise thin")
        out, done, stop = np.empty((self.chains, self.draws, sum(sizes))), np.zeros(self.chains, int), threading.Event()

        def run_chain(index: int, random: np.random.Generator) -> None:
            chain, block = start(random, index), 1
            while (reached := int(done[index]) - self.warmup) < self.draws and not stop.is_set():
                began, size = (
                    time.monotonic(),
                    min(block, -reached if reached < 0 else self.draws - reached, self.draws),
                )
                chain.advance(out[index, max(reached, 0) :][:size], thin, reached < 0)
                done[index] += size
                block = min(2 * block, self.draws) if time.monotonic() - began < _BLOCK_SECONDS else block

        total = self.chains * (self.warmup + self.draws)
        with (
            progress_bar("Sampling", "draws", self.progress, total=total) as bar,
            ThreadPoolExecutor(min(self.chains, num_threads()) if is_compiled else 1) as pool,
        ):
            running = {pool.submit(run_chain, *each) for each in enumerate(generator(self.seed).spawn(self.chains))}
            try:
                while running:
                    ended, running = wait(running, 0.25, FIRST_EXCEPTION)
                    for future in ended:
                        future.result()
                    bar.update(int(done.sum()) - bar.n)
            finally:
                stop.set()
        parts = zip(shapes.items(), np.split(out, np.cumsum(sizes)[:-1], 2), strict=True)
        return {name: part.reshape(self.chains, self.draws, *shape).copy() for (name, shape), part in parts}
