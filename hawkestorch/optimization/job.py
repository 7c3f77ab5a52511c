"""One fit: its settings, the rule that chooses its optimiser, and the driver that carries it out."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data.shard import DataScales, RowSample, Shard
from ..design.design import Design, mask_of
from ..design.screen import Screen
from ..design.signed import SignedDesign
from ..models.combinations import refusal, require_combinable
from ..models.features import Feature, fitted_features, present
from ..models.model import Model, require_model
from ..parts.baselines.walk import walks_in
from ..parts.kernels import Spline
from ..parts.kernels.exponential import Exponential
from ..parts.kernels.lags import Lags
from ..support.arguments import as_count
from ..support.display import plural
from ..support.memory import LOW_RANK_HINT, Limit, require_memory
from ..support.team import ALONE, Team
from ..support.threads import torch_on_one_thread
from .bump_selection import MOST_RENEWAL_COLUMNS
from .decay_search import DecaySearch, planned_search
from .driver import Driver
from .evidence import StepChoice
from .gradient_method import GradientMethod
from .inhibition import InhibitionMethod
from .knot_selection import MOST_COLUMNS
from .limits import limits_reached
from .method import Method
from .newton.decays import MOST_DECAYS
from .newton.held_method import HeldNewton
from .newton.pair_method import PairNewton
from .newton.profile_method import ProfileNewton
from .newton.scan_method import ScanNewton
from .objective import Iterate, Objective
from .optimizers import LBFGS, Adam, Auto, Newton, Optimizer, as_optimizer
from .penalties import Penalty, PerLink, Separable, as_separable, is_built_in
from .rounds import Round, Rounds, shape_to_learn

WIDEST_SETS = 400  # expected links in a working set. A Newton pass costs their square for each event.
_WIDEST_PAIRS = 160  # values of one target with a decay for each pair, for which "auto" takes Newton's method
_FEW_ROWS = 6000
_BYTES_PER_PARAMETER = 256  # gradients, L-BFGS's history and its working vectors
_GRADIENT_NOISE = 4.0  # √2 deviations of the gradient in a link with no effect, over the root of a node's events
_SPARSE_SHARE = 0.1
_SMALL = 1 << 21  # parameters
_MOST_CELLS = 32  # of a spline's baseline, each of which is a dense column
_MOST_FEATURES = 1 << 26  # of one target, for which "auto" takes Newton's method


class Job:
    """The arguments are those of `ht.fit`. Call `begin`, then `driver`."""

    shard: Shard
    summary: DataScales
    optimizer: Newton | LBFGS | Adam
    step_choice: StepChoice | None = None

    def __init__(
        self, model: Model, penalty: Penalty | None, optimizer: object, max_passes: int | None, restarts: int
    ) -> None:
        if penalty is not None and (not callable(penalty) or isinstance(penalty, type)):
            raise TypeError(f"penalty must be a penalty, such as ht.penalties.L1(1.0); got {penalty!r}")
        self.model = require_model(model)
        features = {
            Feature.RESPONSE: model.process.response is not None,
            Feature.SIZE_PENALTY: is_built_in(penalty) and not isinstance(penalty, PerLink),
        }
        require_combinable(present(features))
        self.penalty = penalty
        self.per_link = penalty if isinstance(penalty, PerLink) else None
        self.asked = as_optimizer(optimizer)
        self.max_passes = None if max_passes is None else as_count("max_passes", max_passes)
        self.restarts = as_count("restarts", restarts, 0)
        self.goes_on = False  # from where the model is
        self.team = ALONE

    @property
    def shares_targets(self) -> bool:
        """Whether several ranks would each hold all the rows and take some targets, and not the other way round."""
        return self.per_link is not None or isinstance(self.asked, Newton)

    @property
    def num_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.model.parameters() if parameter.requires_grad)

    def begin(self, shard: Shard, summary: DataScales, device: torch.device, team: Team = ALONE) -> None:
        """Choose the optimiser for a fit on `device`, and set the parameters that were left out."""
        self.shard = shard
        self.summary = summary
        self.device = device
        self.team = team
        require_combinable(self._features())
        process = self.model.process
        self.step_choice = StepChoice(self.model, shard, summary) if walks_in(process) else None
        if self.step_choice and self.per_link and process.response:
            raise ValueError("with a response, PerLink's step takes no prior, so it cannot fit a Walk; use Piecewise")
        self.choose(self.asked)
        # A fit to the same data, or to more of it, goes on from where the last one stopped. Other data starts afresh.
        # So does `PerLink` after another penalty, whose few links may have drawn the decays anywhere.
        may_go_on = self.per_link is None or process.fitted_under in (None, self.per_link)
        self.goes_on = may_go_on and process.fitted_to == summary.fingerprint
        if not self.goes_on:
            self.goes_on = may_go_on and process.fitted_rows is not None and process.fitted_rows.has_grown_into(shard)
            self._start_from_data(keeps_learned=self.goes_on)
        process.fitted_rows = RowSample.of(shard)
        process.fitted_to = summary.fingerprint
        process.fitted_under = self.penalty if is_built_in(self.penalty) else None
        process.shortfalls = ()

    def record_end(self, converged: bool, passes: int) -> None:
        """Tell the model how its fit fell short, for the warnings and the checks."""
        if self.model.process.transmission is not None:
            self.model.process.transmission.normalise()
        stopped = (
            f"The fit stopped after {plural(passes, 'pass')} without converging, so the estimates may be off. Raise "
            "max_passes, or use fewer decays or a penalty."
        )
        at_limits = [each.text() for each in limits_reached(self.model, self.summary)]
        self.model.process.shortfalls = tuple(at_limits if converged else [stopped, *at_limits])

    @torch.no_grad()
    def _start_from_data(self, keeps_learned: bool) -> None:
        """What is held, such as a trend's window, follows the data in any case."""
        kept = [(each, each.clone()) for each in self.model.parameters() if each.requires_grad and keeps_learned]
        self.model.process.start_from(self.summary, 0)
        for parameter, value in kept:
            parameter.copy_(value)

    def choose(self, optimizer: Optimizer) -> None:
        size = self.num_parameters
        if isinstance(optimizer, Auto):
            is_newton = self.newton_obstacle() is None and self._is_newton_cheaper()
            self.optimizer = Newton(optimizer.tolerance) if is_newton else LBFGS(optimizer.history, optimizer.tolerance)
        elif isinstance(optimizer, Newton) and (obstacle := self.newton_obstacle()):
            raise ValueError(obstacle)
        else:
            self.optimizer = optimizer
        if self.team.size > 1 and not isinstance(self.optimizer, Newton):
            require_combinable({Feature.PER_LINK, Feature.RANKS_WITHOUT_NEWTON})
        each = _BYTES_PER_PARAMETER
        if isinstance(self.optimizer, Newton):
            each = 8 * (6 if self._lists_links() else 10 + 2 * self.model.process.kernel.num_components)
        require_memory(f"a fit of {size:,} parameters", each * size, LOW_RANK_HINT, _memory_of(self.device))

    def _design(self) -> Design:
        design = self.model.engine.design(self.shard)
        assert design is not None
        return replace(design, team=self.team)

    def _features(self) -> set[Feature]:
        """Of the model and the fit, apart from the optimiser."""
        design = self.model.engine.design(self.shard)
        penalty = as_separable(self.penalty)
        has_ridge = penalty is not None and penalty.l2 > 0
        return fitted_features(self.model.process, design) | present(
            {
                Feature.PER_LINK: self.per_link is not None,
                Feature.OTHER_PENALTY: penalty is None,
                Feature.RIDGE_WITHOUT_DECAYS: has_ridge and design is not None and not design.has_decays,
                Feature.SEVERAL_RANKS: self.shard.num_ranks > 1 or self.team.size > 1,
                Feature.OTHER_BACKEND: self.device.type != "cpu" or self.model.backend in ("torch", "triton"),
            }
        )

    def newton_obstacle(self) -> str | None:
        if self.shard.num_ranks > 1:
            return "these ranks share the rows; give optimizer='newton', and they share the targets"
        return refusal(self._features() | {Feature.NEWTON})

    def _lists_links(self) -> bool:
        """Whether Newton's passes visit only a few links of each target, which the rounds choose."""
        if self.per_link is None and self._positive_share() > _SPARSE_SHARE:
            return False
        design = self._design()
        if self.per_link is None and design.holds_baseline and not design.background().rates.all():
            return False  # the first few links might leave an event with no rate
        return design.has_decays and design.has_columns and Screen.suits(design.columns, self.model.num_nodes)

    def _positive_share(self) -> float:
        """About how many of the links that have no effect an `L1` penalty leaves above zero."""
        strength = (as_separable(self.penalty) or Separable()).l1
        return math.erfc(strength / (_GRADIENT_NOISE * math.sqrt(self.summary.exposure.mean()))) / 2

    def _is_newton_cheaper(self) -> bool:
        """A target ends with at most about one link for every four of its events."""
        process = self.model.process
        counts = self.summary.counts
        if isinstance(process.kernel, Spline) or process.renewal is not None:
            cells = self._design().read_cells().shape[1]
            width = self._design().read().shape[1]
            widest = MOST_COLUMNS if process.renewal is None else MOST_RENEWAL_COLUMNS
            return cells <= _MOST_CELLS and width <= widest and (cells + width) * counts.max() <= _MOST_FEATURES
        if not isinstance(process.kernel, Exponential):  # a histogram's passes are matrix products, which are cheap
            return False
        if self.shard.timeline.stored and self.per_link is None:  # L-BFGS keeps to one batch of it
            return False
        mask = mask_of(process)
        allowed = (process.num_nodes if mask is None else mask.sum(1)) * process.kernel.num_components
        if process.kernel.per_pair:
            return bool(self._design().read_cells().shape[1] + 2 * np.max(allowed) <= _WIDEST_PAIRS)
        allowed = allowed * (self._positive_share() if self._lists_links() else 1)
        width = np.sqrt(np.average(np.minimum(allowed, counts / 4) ** 2, weights=counts))
        is_narrow = self.per_link is not None or bool(width <= WIDEST_SETS)
        return is_narrow and process.kernel.num_components <= MOST_DECAYS

    def objective(self) -> Objective:
        return Objective(self.model, self.shard, self.summary, None if self.per_link else self.penalty)

    @property
    def takes_inhibitions_step(self) -> bool:
        """A model with inhibition has a step of its own in the compiled passes, and it alone can price its links."""
        if self.model.process.response is None or self.model.process.kernel.is_in_bins or self.step_choice:
            return False
        is_compiled = self.shard.num_ranks == 1 and self.model.engine.backend_in_use() == "numba"
        return self.per_link is not None or (isinstance(self.asked, Auto) and self.penalty is None and is_compiled)

    def _solves_by_pair(self) -> bool:
        """Under Newton's method. One node has one pair, and on little data that method takes less Python."""
        kernel = self.model.process.kernel
        if not isinstance(kernel, Exponential):
            return False
        is_small = self.model.num_nodes == kernel.num_components == 1 and len(self.shard.timeline) <= _FEW_ROWS
        is_plain = self.per_link is None and self.model.process.baseline.is_constant
        return kernel.per_pair or (is_small and is_plain)

    def _profiles_decays(self) -> bool:
        """Under Newton's method. The compiled step in the decays knows nothing of a renewal term."""
        process = self.model.process
        return process.renewal is not None and any(each.requires_grad for each in process.kernel.parameters())

    def method_name(self) -> str:
        """A driver can go on from the state of another that has the same."""
        if self.takes_inhibitions_step:
            return "inhibition"
        name = "gradient"
        if isinstance(self.optimizer, Newton):
            name = "scan newton" if isinstance(self.model.process.kernel, Exponential) else "held newton"
            name = "pair newton" if self._solves_by_pair() else name
            if self.model.process.renewal is not None:
                name = "held newton" + " in a profile" * self._profiles_decays()
            name += " on lists" * self._lists_links()
        return name if self._rounds() is None else f"{name} in rounds"

    def driver(self, ranks: tuple[Objective, Callable[[Tensor], Iterate]] | None = None) -> Driver:
        """For a job of several ranks, `ranks` is this one's objective and the function that sums it over all."""
        if ranks is not None:
            return Driver(lambda turn: self._gradient_method(turn, *ranks), None, self.max_passes)
        return Driver(self._method_for, self._rounds(), self.max_passes)

    def _rounds(self) -> Rounds | None:
        if self.takes_inhibitions_step or self.shard.num_ranks > 1:
            return None
        shape = shape_to_learn(self.model) if isinstance(self.optimizer, Newton) else None
        approximation = self.model.engine.approximation(self.shard)
        if approximation is not None and not approximation.needs_rounds:
            approximation = None
        is_sparse = self.per_link is None and isinstance(self.optimizer, Newton) and self._lists_links()
        if not (shape or self.per_link or approximation or is_sparse or self.step_choice):
            return None
        return Rounds(
            model=self.model,
            shard=self.shard,
            per_link=self.per_link,
            shape=shape,
            approximation=approximation,
            tolerance=self.optimizer.tolerance,
            goes_on=self.goes_on,
            sparse_penalty=as_separable(self.penalty) if is_sparse else None,
            step_choice=self.step_choice,
            team=self.team,
        )

    def _method_for(self, turn: Round) -> Method:
        process = self.model.process
        tolerance = self.optimizer.tolerance
        if self.takes_inhibitions_step:
            price = 0.0 if self.per_link is None else self.per_link.price_in(process)
            return InhibitionMethod(SignedDesign.of(process, self.shard), self.summary, tolerance, price, self.restarts)
        if not isinstance(self.optimizer, Newton):
            objective = self.objective()
            if self.step_choice is not None:
                objective.penalty = self.step_choice.added_to(objective.penalty)
            return self._gradient_method(turn, objective, objective.iterate)
        design = self._design() if turn.kept is None else replace(self._design(), mask=turn.kept)
        penalty = as_separable(self.penalty) or Separable()
        if self._profiles_decays():
            return ProfileNewton(design, self.objective(), penalty, tolerance, self.restarts * turn.is_first)
        if not design.has_decays:
            return HeldNewton(design, self.log_likelihood, penalty, tolerance)
        if self._solves_by_pair():
            return PairNewton(
                design, self.log_likelihood, self.summary, penalty, tolerance, self.restarts, self.goes_on
            )
        goes_on = self.goes_on or not turn.is_first or turn.kept is not None
        restarts = self.restarts * turn.is_first
        return ScanNewton(design, self.summary, penalty, tolerance, restarts, goes_on, self._lists_links())

    def _gradient_method(self, turn: Round, objective: Objective, evaluate: Callable[[Tensor], Iterate]) -> Method:
        assert not isinstance(self.optimizer, Newton)
        is_opening = turn.is_first and turn.kept is None
        if turn.kept is not None:
            objective.coordinates.hold_at_zero(self._design().links, turn.kept)
        search = DecaySearch(False, False, Separable())
        if not isinstance(self.model.process.kernel, Lags):
            search = planned_search(self.model, self.shard, as_separable(self.penalty))
        if not (is_opening and isinstance(self.asked, Auto) and not self.goes_on):
            search = search._replace(is_wanted=False)
        return GradientMethod(objective, evaluate, self.optimizer, self.restarts * is_opening, search)

    @torch.no_grad()
    def log_likelihood(self) -> float:
        """Of this rank's part, where the model is."""
        return float(self.model.engine.log_likelihood(self.shard))

    def threads(self) -> contextlib.AbstractContextManager[None]:
        """Small work in torch gains nothing from threads."""
        is_compiled = self.model.engine.backend_in_use() == "numba"
        rows = len(self.shard.timeline) * (1 if is_compiled else 64)  # torch's own passes make many numbers of each
        is_small = isinstance(self.optimizer, Newton) or (self.num_parameters <= _SMALL and rows <= 2 * _SMALL)
        return torch_on_one_thread() if is_small and self.device.type == "cpu" else contextlib.nullcontext()


def _memory_of(device: torch.device) -> Limit | None:
    """A GPU's free memory, with what torch holds there for reuse; None for the CPU."""
    if device.type != "cuda":
        return None
    reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return Limit(torch.cuda.mem_get_info(device)[0] + reusable, f"the GPU {device}")
