"""Running chains side by side. Each has its own random stream, so the draws do not depend on the number of threads."""

import math
import signal
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from ..simulation.branching import generator
from ..support.arguments import as_count, as_flag
from ..support.checkpoint_file import Checkpoint
from ..support.memory import require_memory
from ..support.progress import progress_bar
from ..support.threads import num_threads
from .chain_state import Packer, unpacked
from .checkpoints import Checkpoints
from .convergence import DISAGREEMENT, worst_diagnostics
from .priors import Shapes

Seed = int | np.random.Generator | None
Draws = dict[str, np.ndarray]  # by name, each [chain, draw, ...]
Result = TypeVar("Result")

_BLOCK_SECONDS = 0.1
_LONG_RUN = 2000  # draws of all chains. Whoever asks for fewer wants a quick look.
_MOST_WORK = 2e6  # for one draw of a lengthened run
_MOST_DOUBLINGS = 5
_TRIAL_DOUBLINGS = 3  # before a run can be given up
_STUCK = 1.3  # an R-hat at which it then is
_FEW_DRAWS = 100  # effective ones
_ENOUGH_DRAWS = 150  # once a run is lengthened, since each further look is a chance to pass by luck


class Chain(Protocol):
    """A checkpoint holds its attributes, as `chain_state` says."""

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
    checkpoints: Checkpoints = field(default_factory=Checkpoints)

    def __post_init__(self) -> None:
        as_count("chains", self.chains, 1, 1024)
        as_count("draws", self.draws)
        as_count("warmup", self.warmup, 0)
        as_count("thin", 1 if self.thin is None else self.thin)
        as_flag("progress", self.progress)
        generator(self.seed)

    def begin(self, sampler: str, **facts: object) -> None:
        """Find the checkpoint to go on from. `facts` are all else that the draws depend on, such as the data."""
        own = {"chains": self.chains, "draws": self.draws, "warmup": self.warmup, "thin": self.thin}
        self.checkpoints.open({"sampler": sampler} | facts | own | {"seed": _name_of(self.seed)})

    def run(
        self,
        start: Callable[[np.random.Generator, int], Chain],
        shapes: Shapes,
        work: float,
        finish: Callable[[Draws], Result] = dict,  # type: ignore[assignment]
        is_compiled: bool = True,
    ) -> Result:
        """`finish` of the draws. `work`, a sweep's size in events, sets the default `thin`.

        `start` makes a chain from its random stream and its number. Chains that are not compiled take turns, since
        threads would only queue for the interpreter. Chains that can be tempered run on until they agree.
        After a signal, the exception's `posterior` is `finish` of the draws so far, or None if there are none.
        """
        sizes = [math.prod(shape) for shape in shapes.values()]
        thin = self.thin or int(np.clip(40_000 // work, 1, 10))
        require_memory("that many draws", 16 * self.chains * self.draws * sum(sizes), "keep fewer, and raise thin")
        most_doublings = 0
        if self.thin is None and self.chains * self.draws >= _LONG_RUN:
            most_doublings = min(_MOST_DOUBLINGS, math.floor(math.log2(_MOST_WORK / (work * thin))))
        threads = min(self.chains, num_threads()) if is_compiled else 1
        with ThreadPoolExecutor(threads) as pool:
            chains = list(pool.map(start, generator(self.seed).spawn(self.chains), range(self.chains)))
            state = _State(chains, np.zeros((self.chains, self.draws, sum(sizes))), self.warmup, thin)
            run = _Run(self, state, pool, threads)
            signals = run.to_the_end(most_doublings)
        out = run.state.out[:, : max(run.state.reached.min(), 0)]
        parts = zip(shapes.items(), np.split(out, np.cumsum(sizes)[:-1], 2), strict=True)
        draws = {name: part.reshape(*out.shape[:2], *shape).copy() for (name, shape), part in parts}
        if not signals:
            return finish(draws)
        stop = KeyboardInterrupt() if signals[0] == signal.SIGINT else SystemExit(128 + signals[0])
        vars(stop)["posterior"] = finish(draws) if out.size else None
        raise stop


def _name_of(seed: Seed) -> str | None:
    """Whatever has been drawn from a generator, the streams that it spawns follow from how it was seeded."""
    sequence = generator(seed).bit_generator.seed_seq
    if seed is None or not isinstance(sequence, np.random.SeedSequence):
        return None
    return "/".join(map(str, [sequence.entropy, *sequence.spawn_key]))


class _State:
    """All that a checkpoint holds."""

    def __init__(self, chains: list[Chain], out: np.ndarray, warmup: int, thin: int) -> None:
        self.chains = chains  # none once the run has ended
        self.out = out  # [chain, draw, entry]
        self.reached = np.full(len(chains), -warmup)  # each chain's next draw, which is negative during warm-up
        self.thin = thin
        self.doublings = 0

    def advance(self, index: int, most: int) -> None:
        """A block never spans the end of warm-up."""
        reached = int(self.reached[index])
        block = self.out[index, max(reached, 0) :][: min(most, -reached) if reached < 0 else most]
        self.chains[index].advance(block, self.thin, reached < 0)
        self.reached[index] += len(block)

    def lengthen(self, most_doublings: int) -> bool:
        """Double `thin` unless the chains agree, and say whether it did. The first third of all sweeps is left out."""
        out = self.out
        tempered = [chain for chain in self.chains if isinstance(chain, TemperedChain)]
        if not tempered or self.doublings >= most_doublings:
            return False
        r_hat, effective = worst_diagnostics(out)
        if r_hat < DISAGREEMENT and effective > (_ENOUGH_DRAWS if self.doublings else _FEW_DRAWS):
            return False
        if self.doublings >= _TRIAL_DOUBLINGS and r_hat > _STUCK:
            return False
        for chain in tempered:
            chain.temper(out.reshape(-1, out.shape[2]))
        kept = out.shape[1] // 4
        out[:, :kept] = out[:, ::-2][:, :kept][:, ::-1]
        self.reached[:] = kept
        self.thin *= 2
        self.doublings += 1
        return True


class _Run:
    """Chains advance in short blocks, and are saved when none is in the middle of one."""

    def __init__(self, plan: Plan, state: _State, pool: ThreadPoolExecutor, threads: int) -> None:
        self.plan = plan
        self.state = state
        self.pool = pool
        self.threads = threads
        self.blocks = [1] * plan.chains  # each chain's next, in draws
        self.due = math.inf  # when the next checkpoint is

    def to_the_end(self, most_doublings: int) -> list[int]:
        """Or until a signal. It returns the signals."""
        self._restore()
        with self.plan.checkpoints.signals() as signals:
            self._save()
            while self.state.chains and not signals:
                self._fill(signals)
                if not signals and not self.state.lengthen(most_doublings):
                    self.state.chains = []
            self._save()
        return signals

    def _restore(self) -> None:
        checkpoints = self.plan.checkpoints
        if checkpoints.found is not None:
            try:
                self.state = unpacked(checkpoints.found.state["run"], checkpoints.found.arrays, self.state)
            except (ValueError, TypeError, LookupError) as error:
                raise ValueError(f"cannot resume from the checkpoint in {checkpoints.folder}: {error}") from None

    def _save(self) -> None:
        checkpoints = self.plan.checkpoints
        if checkpoints.folder is not None:
            packer = Packer()
            checkpoints.write(Checkpoint({"run": packer.packed(self.state)}, packer.arrays))
        self.due = time.monotonic() + checkpoints.seconds

    def _advance(self, index: int) -> None:
        began = time.monotonic()
        self.state.advance(index, self.blocks[index])
        if time.monotonic() - began < _BLOCK_SECONDS:
            self.blocks[index] = min(2 * self.blocks[index], self.plan.draws)

    def _fill(self, signals: list[int]) -> None:
        """A free thread takes the chain that is furthest behind, so that a stopped run has draws of them all."""
        plan = self.plan
        state = self.state
        first = plan.draws // 4 if state.doublings else -plan.warmup
        title = f"Not mixed yet; sampling on with thin={state.thin}" if state.doublings else "Sampling"
        total = plan.chains * (plan.draws - first)
        running: dict[Future[None], int] = {}
        self.blocks = [1] * plan.chains
        done = int((state.reached - first).sum())
        with progress_bar(title, "draws", plan.progress, total=total, initial=done) as bar:
            while running or (state.reached.min() < plan.draws and not signals):
                if not running or not (signals or time.monotonic() >= self.due):
                    for index in self._next_chains(set(running.values())):
                        running[self.pool.submit(self._advance, index)] = index
                for future in wait(running, 0.25, FIRST_COMPLETED).done:
                    future.result()
                    del running[future]
                if not running and time.monotonic() >= self.due:
                    self._save()
                bar.update(int((state.reached - first).sum()) - bar.n)

    def _next_chains(self, busy: set[int]) -> list[int]:
        reached = self.state.reached
        idle = [index for index in np.argsort(reached).tolist() if index not in busy]
        return [index for index in idle if reached[index] < self.plan.draws][: self.threads - len(busy)]
