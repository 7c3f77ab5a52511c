"""`sample`: NUTS for any model with a likelihood."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ..data.shard import Data, DataRecord, DataScales, require_repeated_labels
from ..models.files import encoded
from ..models.model import Model, require_model
from ..optimization.decay_search import planned_search, scouted_starts
from ..optimization.job import Job
from ..optimization.knot_selection import adopt_with_knots
from ..optimization.objective import Objective
from ..optimization.penalties import Separable
from ..parts.kernels.exponential import Exponential
from ..support.memory import require_memory
from ..support.threads import blas_on_one_thread, torch_on_one_thread
from .chains import Draws, Plan, Seed
from .checkpoints import Checkpoints, LogDir
from .density import Density
from .modes import modes_of
from .posterior import Posterior, template_for, warn_of_doubts
from .priors import REAL, Priors, flattened, prior_table
from .scales import model_priors
from .walker import Mode, Walker

_RESTARTS = 2
_FIT_PASSES = 2000


def sample(
    model: Model,
    data: Data,
    priors: Priors | None = None,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    thin: int | None = None,
    seed: Seed | None = None,
    progress: bool = True,
    log_dir: LogDir = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = 60.0,
) -> Posterior:
    """The posterior of every parameter that `model` learns, by the no-U-turn sampler. The model is left alone.

    It fits a copy first, on the CPU. Chains start around that optimum and any others that the search found, and jump
    between them. Targets that share no parameter are sampled apart. The posterior's `stats` hold each draw's
    `diverging` and `n_steps`.

    Args:
        priors: by the names in `model.estimates()`. The defaults are wide, and follow the data's scales.
        thin: paths for each draw; 1 by default.

    The other arguments are those of `sample_histogram`.
    """
    checkpoints = Checkpoints(log_dir, resume, overwrite, checkpoint_seconds)
    plan = Plan(chains, draws, warmup, 1 if thin is None else thin, seed, progress, checkpoints)
    with torch.inference_mode(False):
        posterior = _sampled(copy.deepcopy(require_model(model)).cpu().double(), data, priors, plan)
    warn_of_doubts(posterior)
    return posterior


def _sampled(model: Model, data: Data, priors: Priors | None, plan: Plan) -> Posterior:
    given = model.engine.accept(data)
    if not given.timeline.totals(given.num_nodes).any() or not np.diff(given.timeline.windows).any():
        raise ValueError(f"a sampler needs events and a window of some length; got {given!r}")
    require_repeated_labels(given)
    record = adopt_with_knots(model, given)
    job = Job(model, None, "auto", _FIT_PASSES, 0)
    if not job.num_parameters:
        raise ValueError("the model has nothing to sample, since all its parameters are fixed")
    require_memory(
        f"sampling {job.num_parameters:,} parameters", 8 * (12 + plan.chains) * job.num_parameters**2, "use a mask"
    )
    model.process.fitted_to = model.process.fitted_rows = None  # so that the priors do not depend on an earlier fit
    job.begin(model.engine.shard(record), DataScales.of(record), torch.device("cpu"))
    with torch_on_one_thread(), blas_on_one_thread():
        table = _priors_of(job.objective(), priors)
        plan.begin("nuts", data=record, model=encoded(model), priors=table)
        density, starts = _fitted(job, record, flattened(table))
        modes = modes_of(density, starts)
        density.write(_assembled(density, [own[0].centre for own in modes]))
        shapes = {name: value.shape for name, value in model.estimates().items() if name not in model._fixed()}

        def start(random: np.random.Generator, number: int) -> HamiltonianChain:
            return HamiltonianChain(density, modes, list(shapes), number, plan.warmup * (plan.thin or 1), random)

        def finish(found: Draws) -> Posterior:
            stats = {"diverging": found.pop("diverging").astype(bool), "n_steps": found.pop("n_steps").astype(np.int64)}
            _order_decays(model, found, table)
            if model.process.renewal is not None:
                model.process.renewal.has_prior = True  # for any later fit
            return Posterior("nuts", found, template_for(model, record), stats)

        return plan.run(start, shapes | {"diverging": (), "n_steps": ()}, math.inf, finish, is_compiled=False)


def _priors_of(objective: Objective, given: Priors | None) -> dict[str, np.ndarray]:
    shapes = {block.name: tuple(block.parameter.shape) for block in objective.coordinates.blocks}
    families = dict.fromkeys(shapes, REAL) | {"background.weight": [*REAL, "dirichlet"]}
    return prior_table(given, model_priors(objective), shapes, "sample", families)


def _fitted(job: Job, data: DataRecord, priors: np.ndarray) -> tuple[Density, list[np.ndarray]]:
    """The density, and its points at the fit's optimum and at the search's other starts."""
    objective = job.objective()
    coordinates = objective.coordinates
    is_searched = job.model.process.response is None and planned_search(job.model, job.shard, Separable()).is_wanted
    others = scouted_starts(objective, Separable()) if is_searched else []
    others += objective.starts(_RESTARTS)[1 if others else 0 :]
    driver = job.driver()
    while not driver.finished:
        driver.advance()
    driver.write()
    objective.smooth_around_here()
    if job.model.process.renewal is not None:
        job.model.process.renewal.has_prior = False
    density = Density(job.objective(), data, priors)
    starts = [density.point_here()]
    for other in others:
        coordinates.write(other)
        starts.append(density.point_here())
    return density, starts


def _assembled(density: Density, parts: list[np.ndarray]) -> np.ndarray:
    point = np.empty(len(density.free))
    for group, part in zip(density.groups, parts, strict=True):
        point[group] = part
    return point


class HamiltonianChain:
    def __init__(
        self,
        density: Density,
        modes: list[list[Mode]],
        names: list[str],
        number: int,
        warmup: int,
        random: np.random.Generator,
    ) -> None:
        self.density = copy.copy(density)
        shared = density.objective
        self.density.objective = Objective(copy.deepcopy(shared.model), shared.shard, shared.summary)
        self.density.entries = density.entries.copy()
        self.names = names
        streams = random.spawn(len(modes))
        self.walkers = [Walker(own, number, warmup, stream) for own, stream in zip(modes, streams, strict=True)]
        self.point = _assembled(density, [own[0].centre for own in modes])

    def advance(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        """Each walker goes at its own pace, and all that are not done share a pass."""
        density = self.density
        points = np.empty((len(out), len(self.point)))
        out[:, -2:] = 0

        def walk(walker: Walker, group: np.ndarray) -> Iterator[np.ndarray]:
            for row, point in zip(out, points, strict=True):
                walker.leaps = 0
                walker.has_diverged = False
                for _ in range(thin):
                    yield from walker.transition(tuning)
                point[group] = walker.place.point
                row[-2:] = np.maximum(row[-2:], [walker.has_diverged, walker.leaps])

        walks: dict[int, Any] = dict(enumerate(map(walk, self.walkers, density.groups)))
        answers: dict[int, tuple[float, np.ndarray] | None] = dict.fromkeys(walks)
        while answers:
            asking = []
            for index, answer in answers.items():
                with contextlib.suppress(StopIteration):
                    self.point[density.groups[index]] = walks[index].send(answer)
                    asking.append(index)
            if not asking:
                break
            values, gradient = density(self.point)
            answers = {index: (values[index], gradient[density.groups[index]]) for index in asking}
        if tuning:
            return
        for row, point in zip(out, points, strict=True):
            density.write(point)
            estimates = density.objective.model.estimates()
            row[:-2] = np.concatenate([estimates[name].ravel() for name in self.names])


def _order_decays(model: Model, draws: dict[str, np.ndarray], priors: dict[str, np.ndarray]) -> None:
    """Components with like priors can trade places, so each draw lists the slowest first."""
    links = "excitation.left" if "excitation.left" in draws else "excitation"
    kernel = model.process.kernel
    if not isinstance(kernel, Exponential) or kernel.num_components == 1 or not {"decay", links} <= draws.keys():
        return
    if not any(np.ptp(priors[name], axis=-2).any() for name in ("decay", links)):
        order = draws["decay"].argsort(-1)
        draws["decay"] = np.take_along_axis(draws["decay"], order, -1)
        order = np.expand_dims(order, tuple(range(order.ndim - 1, 4)))
        draws[links] = np.take_along_axis(draws[links], order, -1)
