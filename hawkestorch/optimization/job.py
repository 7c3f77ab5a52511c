"""One fit: its settings, the rule that chooses its optimiser, and the search that carries it out."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data.shard import DataScales, RowSample, Shard
from ..engines.linear import Linear
from ..models.model import Model, require_model
from ..parts.quantity import is_learned
from ..support.arguments import as_count
from ..support.memory import LOW_RANK_HINT, Limit, require_memory
from ..support.threads import torch_on_one_thread
from .decay_search import scouted_starts
from .newton.decays import MOST_DECAYS
from .newton.search import NewtonSearch
from .objective import Iterate, Objective
from .optimizers import LBFGS, Adam, Auto, Newton, Optimizer, as_optimizer
from .penalties import Penalty, PerLink, Separable, as_separable, is_built_in
from .rounds import Round, Rounds, shape_to_learn
from .search import Search
from .solved import Solved

WIDEST_SETS = 400  # expected links in a working set. A Newton pass costs their square for each event.
_BYTES_PER_PARAMETER = 256  # gradients, L-BFGS's history and its working vectors
_SMALL = 1 << 21  # parameters

AnySearch = Search | NewtonSearch | Rounds | Solved


class Job:
    """The arguments are those of `ht.fit`. Call `begin`, then `search`."""

    shard: Shard
    summary: DataScales

    def __init__(
        self, model: Model, penalty: Penalty | None, optimizer: object, max_passes: int | None, restarts: int
    ) -> None:
        if penalty is not None and (not callable(penalty) or isinstance(penalty, type)):
            raise TypeError(f"penalty must be a penalty, such as ht.penalties.L1(1.0); got {penalty!r}")
        self.model = require_model(model)
        if model.process.response is not None and is_built_in(penalty) and not isinstance(penalty, PerLink):
            raise ValueError("that penalty is for links that are not negative; with inhibition, use PerLink or a mask")
        self.penalty = penalty
        self.per_link = penalty if isinstance(penalty, PerLink) else None
        self.asked = as_optimizer(optimizer)
        self.max_passes = None if max_passes is None else as_count("max_passes", max_passes)
        self.restarts = as_count("restarts", restarts, 0)
        self.goes_on = False  # from where the model is

    @property
    def num_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.model.parameters() if parameter.requires_grad)

    def begin(self, shard: Shard, summary: DataScales, device: torch.device) -> None:
        """Choose the optimiser for a fit on `device`, and set the parameters that were left out."""
        self.shard = shard
        self.summary = summary
        self.device = device
        self.choose(self.asked)
        process = self.model.process
        # A fit to the same data, or to more of it, goes on from where the last one stopped. Other data starts afresh.
        self.goes_on = process.fitted_to == summary.fingerprint
        if not self.goes_on:
            self.goes_on = process.fitted_rows is not None and process.fitted_rows.has_grown_into(shard)
            self._start_from_data(keeps_learned=self.goes_on)
        process.fitted_rows = RowSample.of(shard)
        if self.per_link is not None:
            self._require_links_to_choose()
        process.fitted_to = summary.fingerprint
        process.fitted_under = self.penalty if is_built_in(self.penalty) else None

    @torch.no_grad()
    def _start_from_data(self, keeps_learned: bool) -> None:
        """What is held, such as a trend's window, follows the data in any case."""
        kept = [(each, each.clone()) for each in self.model.parameters() if each.requires_grad and keeps_learned]
        self.model.process.start_from(self.summary, 0)
        for parameter, value in kept:
            parameter.copy_(value)

    def choose(self, optimizer: Optimizer) -> None:
        size = self.num_parameters
        self.method: Newton | LBFGS | Adam
        if isinstance(optimizer, Auto):
            is_newton = self.newton_obstacle() is None and self._is_newton_cheaper()
            self.method = Newton(optimizer.tolerance) if is_newton else LBFGS(optimizer.history, optimizer.tolerance)
        elif isinstance(optimizer, Newton) and (obstacle := self.newton_obstacle()):
            raise ValueError(f"optimizer='newton' cannot fit this model, because {obstacle}; use 'auto' or 'lbfgs'")
        else:
            self.method = optimizer
        each = _BYTES_PER_PARAMETER
        if isinstance(self.method, Newton):
            each = 8 * (10 + 2 * self.model.process.kernel.num_components)
        require_memory(f"a fit of {size:,} parameters", each * size, LOW_RANK_HINT, _memory_of(self.device))

    def newton_obstacle(self) -> str | None:
        linear = self.model.engine.linear(self.shard)
        if linear is None:
            return "it needs exponential kernels in time alone, and an excitation that is learned link by link"
        obstacles = {
            "its penalty is not an uncapped L1, a ridge or an elastic net": as_separable(self.penalty) is None,
            "it runs on several ranks": self.shard.num_ranks > 1,
            "it runs on a GPU or another backend": self.device.type != "cpu"
            or self.model.backend in ("torch", "triton"),
            "its events are in a store on disk": self.shard.timeline.stored is not None,
        }
        return linear.obstacle or next((text for text, holds in obstacles.items() if holds), None)

    def _is_newton_cheaper(self) -> bool:
        """A target ends with at most about one link for every four of its events."""
        process, counts = self.model.process, self.summary.counts
        mask = getattr(process.excitation, "mask", None)
        allowed = (process.num_nodes if mask is None else mask.sum(1)) * process.kernel.num_components
        width = np.sqrt(np.average(np.minimum(allowed, counts / 4) ** 2, weights=counts))
        is_narrow = self.per_link is not None or bool(width <= WIDEST_SETS)
        return is_narrow and process.kernel.num_components <= MOST_DECAYS

    def objective(self) -> Objective:
        return Objective(self.model, self.shard, self.summary, None if self.per_link else self.penalty)

    def _require_links_to_choose(self) -> None:
        links = self.model.engine.links(self.shard)
        if self.model.process.response is None and (links is None or not all(map(is_learned, links.quantities))):
            raise ValueError(
                "PerLink needs an excitation that is learned link by link, and shared decays, a power law, a spline, "
                "a histogram or inhibition, in time alone; for other models use ht.penalties.L1"
            )
        if self.shard.num_ranks > 1:
            raise ValueError("PerLink chooses each node's links from all its events, so it runs on one device only")

    def gradient_search(self, objective: Objective, evaluate: Callable[[Tensor], Iterate]) -> Search:
        """By L-BFGS or Adam. `evaluate` gives the objective summed over all ranks."""
        assert not isinstance(self.method, Newton)
        starts = objective.starts(self.restarts)
        scouted: list[Tensor] = []
        linear: Linear | None = self.model.engine.linear(self.shard)
        if isinstance(self.asked, Auto) and linear is not None and not self.goes_on and self.shard.rank == 0:
            penalty = as_separable(self.penalty)
            scouted = scouted_starts(objective, linear, (penalty or Separable()).times(1 / self.shard.num_ranks))
            if scouted and penalty is not None and linear.obstacle is None:  # the search was of this very model
                starts = starts[1:]
        return Search(objective, evaluate, starts, scouted, self.method, self.max_passes)

    def search(self) -> AnySearch:
        """For a job of one rank."""
        if isinstance(self.asked, Auto) and self.penalty is None and self.model.engine.is_solvable(self.shard):
            return Solved(self.model, self.shard, self.asked.tolerance)
        if self.per_link is not None and self.model.process.response is not None:
            return Solved(self.model, self.shard, self.method.tolerance, self.per_link.price_in(self.model.process))
        shape = shape_to_learn(self.model) if isinstance(self.method, Newton) else None
        if shape is None and self.per_link is None and not self.model.engine.is_refreshed(self.shard):
            return self._search_for(Round(None, True, self.max_passes))
        options = self.method.tolerance, self.max_passes, self.goes_on
        return Rounds(self.model, self.shard, self._search_for, self.per_link, shape, *options)

    def _search_for(self, turn: Round) -> NewtonSearch | Search:
        restarts = self.restarts * turn.is_first
        if isinstance(self.method, Newton):
            linear = self.model.engine.linear(self.shard)
            linear = linear if turn.kept is None else replace(linear, mask=turn.kept)
            goes_on = self.goes_on or not turn.is_first or turn.kept is not None
            options = self.method.tolerance, turn.max_passes, restarts, goes_on
            return NewtonSearch(linear, self.summary, as_separable(self.penalty) or Separable(), *options)
        objective = self.objective()
        if turn.kept is None and turn.is_first:
            return self.gradient_search(objective, objective.iterate)
        if turn.kept is not None:
            objective.coordinates.hold_at_zero(self.model.engine.links(self.shard).quantities, turn.kept)
        return Search(objective, objective.iterate, objective.starts(0), [], self.method, turn.max_passes)

    def threads(self) -> contextlib.AbstractContextManager[None]:
        """Small work in torch gains nothing from threads."""
        is_compiled = self.model.engine.backend_in_use() == "numba"
        rows = len(self.shard.timeline) * (1 if is_compiled else 64)  # torch's own passes make many numbers of each
        is_small = isinstance(self.method, Newton) or (self.num_parameters <= _SMALL and rows <= 2 * _SMALL)
        return torch_on_one_thread() if is_small and self.device.type == "cpu" else contextlib.nullcontext()


def _memory_of(device: torch.device) -> Limit | None:
    """A GPU's free memory, with what torch holds there for reuse; None for the CPU."""
    if device.type != "cuda":
        return None
    reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return Limit(torch.cuda.mem_get_info(device)[0] + reusable, f"the GPU {device}")
