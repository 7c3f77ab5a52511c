"""`sample_aggregated`, after Zhou and Papadogeorgou, "Bayesian inference for aggregated Hawkes processes"."""

import copy
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..data.coarse import CoarseEvents
from ..data.counts import Counts
from ..data.events import Events
from ..data.sequences import EventRecord
from ..data.views import as_coarse, record_of
from ..models.files import encoded
from ..models.hawkes import Hawkes
from ..models.model import Model
from ..models.spatial import SpatioTemporalHawkes
from ..ops.cpu.simd import padded
from ..parts.backgrounds import Background, Mixture, as_background, bounding_box
from ..parts.spreads import typical_variance, variance_floor
from ..parts.starts import even_links
from ..support.memory import require_memory
from .chains import Plan, Seed
from .checkpoints import Checkpoints, LogDir
from .posterior import Posterior, template_for, warn_of_doubts
from .priors import Priors, Shapes, flattened, log_spread, prior_table, starting_point
from .scales import starting_decay, summary_of, time_priors
from .sweeps import aggregated as sweeps
from .sweeps.ancestry import laid_out
from .sweeps.columns import layout_for
from .sweeps.latent import BackgroundMap, EventBoxes, sort_rows
from .sweeps.targets import TargetWork, proposals_for
from .tempering import lifts_for


def sample_aggregated(
    data: Counts | CoarseEvents | Events,
    region: ArrayLike | None = None,
    background: Background | ArrayLike | None = None,
    *,
    priors: Priors | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    thin: int | None = None,
    seed: Seed | None = None,
    progress: bool = True,
    log_dir: LogDir = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = 60.0,
) -> Posterior:
    """The posterior of the continuous process behind `Counts`, `CoarseEvents` or exact `Events`, in units of time.

    The draws are of `baseline` `[M]`, `excitation` and `decay` `[M, M]`. With locations or cells, the model is
    `SpatioTemporalHawkes`: there is `variance` too, and the parameters of a `Mixture` background under dotted names.

    Args:
        region, background: as for `SpatioTemporalHawkes`. The default region is the box around the cells.
        priors: by default they follow the data's scales. `background.weight` takes a Dirichlet.
        thin: sweeps for each draw. By default it starts at 1 to 10, and doubles until the chains agree.

    The other arguments are those of `sample_histogram`.
    """
    checkpoints = Checkpoints(log_dir, resume, overwrite, checkpoint_seconds)
    plan = Plan(chains, draws, warmup, thin, seed, progress, checkpoints)
    coarse = as_coarse(data)
    nodes = coarse.num_nodes
    rows = record_of(coarse)
    columns = rows.columns
    size = len(rows.timeline)
    require_memory("sampling these events", chains * size * (300 + 28 * nodes), "use fewer chains, or a shorter window")
    typical = scattered(coarse, np.random.default_rng(0))
    summary = summary_of(typical)
    pairs = (nodes, nodes)
    shapes: Shapes = {"baseline": (nodes,), "excitation": pairs, "decay": pairs}
    defaults = time_priors(summary) | {"excitation": {"gamma": [1, 0.5]}}
    guesses = {
        "baseline": summary.exposure / summary.duration / 2,
        "excitation": even_links(summary, 0.5) + 1e-3 / nodes,
    }
    # The likelihood is flat in decays far faster than the bins, and latent times would hold a chain there for long.
    width = np.diff(coarse.intervals).mean()
    guesses["decay"] = np.minimum(starting_decay(summary), 2 / width if width else np.inf)
    floor = 0.0
    cells = columns.get("cells")
    if cells is None:
        if region is not None or background is not None:
            raise ValueError("region and background need data with locations; coarsen(space=0) keeps exact ones")
        template: Model = Hawkes(nodes, per_pair=True)
    else:
        chart = as_background(copy.deepcopy(background), region)
        chart.region = bounding_box(cells[:, :2], cells[:, 2:]) if chart.region is None else chart.region
        template = SpatioTemporalHawkes(nodes, background=chart)
        floor = variance_floor(cells[(cells[:, ::2] == cells[:, 1::2]).all(1), ::2])
        guesses["variance"] = np.maximum(typical_variance(typical.columns["locations"], chart.region) / 4, 4 * floor)
        defaults["variance"] = {"inverse_gamma": [1, guesses["variance"] / 25]}
        if isinstance(chart, Mixture):
            chart.start_from(summary)
            for name, value in template.estimates().items():
                if name.startswith("background"):
                    guesses[name] = value
                    defaults[name] = {"inverse_gamma": [1, value / 25]}
            defaults["background.weight"] = {"dirichlet": 1}
        shapes = {name: value.shape for name, value in template.estimates().items()}
    table = prior_table(priors, defaults, shapes, "sample_aggregated", {"background.weight": ["dirichlet"]})
    guess = np.concatenate([np.broadcast_to(guesses[name], shape).ravel() for name, shape in shapes.items()])
    start = partial(AggregatedChain, coarse, getattr(template, "background", None), floor, flattened(table), guess)
    work = (size + 50 * nodes) * nodes * (5 if cells is None else 3) + 5000 * ("background.weight" in shapes)
    plan.begin("aggregated", data=rows, **{"region or background": encoded(template)}, priors=table)
    finish = partial(Posterior, "aggregated", template=template_for(template, rows))
    posterior = plan.run(lambda random, _: start(random), shapes, work, finish)
    _warn_of_wide_bins(posterior, coarse, table["decay"])
    warn_of_doubts(posterior)
    return posterior


def scattered(coarse: CoarseEvents, random: np.random.Generator) -> EventRecord:
    """The events, each anywhere in its interval and cell."""
    rows = record_of(coarse)
    old = rows.timeline
    times = _within(old.times, rows.columns["latest"], random)
    order = np.lexsort((times, old.sequences()))
    cells = rows.columns.get("cells")
    columns = {} if cells is None else {"locations": _within(cells[:, ::2], cells[:, 1::2], random)[order]}
    timeline = replace(old, times=times[order], nodes=old.nodes[order])
    return EventRecord(timeline, rows.num_nodes, rows.given_labels, rows.clock, columns | {"rows": order})


def _within(lows: np.ndarray, highs: np.ndarray, random: np.random.Generator) -> np.ndarray:
    drawn = lows + (highs - lows) * random.random(lows.shape)
    return np.where(drawn < highs, drawn, lows)


class AggregatedChain:
    rebuilt = "given", "background"

    def __init__(
        self,
        coarse: CoarseEvents,
        background: Background | None,
        floor: float,
        priors: np.ndarray,
        guess: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        given = record_of(coarse)
        size = len(given.timeline)
        intervals = np.stack([given.timeline.times, given.columns["latest"]], 1)
        self.given = given
        self.random = random
        self.frozen = False
        self.rows, self.lists = laid_out(given)
        self.rows.times[:] = _within(intervals[:, 0], intervals[:, 1], random)
        cells = np.array(given.columns.get("cells", np.zeros((0, 4))), order="C")
        locations = np.ascontiguousarray(_within(cells[:, ::2], cells[:, 1::2], random))
        latent = cells if (cells[:, ::2] < cells[:, 1::2]).any() else cells[:0]
        self.boxes = EventBoxes(
            events=np.arange(size, dtype=np.int32),
            nodes=self.rows.nodes.copy(),
            intervals=intervals,
            cells=latent,
            locations=locations,
            gaps=_gaps(intervals),
            width=float(np.diff(intervals).sum() / max(size, 1)),
        )
        theta = starting_point(guess, priors, random)
        self.state = sweeps.AggregatedState(theta, priors, steps=np.full(len(theta), 0.3), sweeps=np.zeros(1, np.int64))
        self.background = background
        self.space = None if background is None else self._space(background, floor)
        if background is None:
            nodes = given.num_nodes
            fastest = guess[nodes + nodes**2 :].max()
            self.collapsed = TargetWork(
                layout_for(self.rows.nodes, nodes), proposals_for(nodes, given.duration or 1, fastest)
            )
        if len(self.boxes.gaps):
            sort_rows(self.rows, self.boxes)

    def _space(self, background: Background, floor: float) -> sweeps.Space:
        nodes = self.given.num_nodes
        theta = self.state.theta
        squares = np.zeros((0, 0))
        variances = theta[nodes + 2 * nodes**2 :][: nodes**2]
        variances[:] = variances.clip(2 * floor)
        if isinstance(background, Mixture):
            squares = background.squared_distances()
            squares = np.pad(squares, [(0, 0), (0, padded(squares.shape[1]) - squares.shape[1])], constant_values=1e150)
            weights = theta[nodes + 3 * nodes**2 :][: len(background.centres)]
            weights /= weights.sum()
        chart = BackgroundMap(
            background.box.copy(), background.grid_shape, background.densities().detach().numpy().copy()
        )
        # Start where there is background, if the cell has any.
        cells = self.boxes.cells
        locations = self.boxes.locations
        for _ in range(30 if len(cells) else 0):
            is_bare = chart.densities[background.pixels_of(locations)] == 0
            locations[is_bare] = _within(cells[is_bare, ::2], cells[is_bare, 1::2], self.random)
        # An event with none needs a parent. Start it last in its bin, or that could be locked in as its child.
        is_bare = chart.densities[background.pixels_of(locations)] == 0
        lows, highs = self.boxes.intervals[is_bare].T
        self.rows.times[is_bare] = _within(highs - 1e-6 * (highs - lows), highs, self.random)
        return sweeps.Space(chart, squares, float(floor))

    def advance(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        if self.space is None:
            sweeps.sweep_in_time(
                self.state,
                self.rows,
                self.lists,
                self.boxes,
                self.collapsed,
                out,
                thin,
                tuning,
                self.frozen,
                self.random,
            )
            return
        event = sweeps.sweep_in_space(
            self.state, self.rows, self.lists, self.boxes, self.space, out, thin, tuning, self.frozen, self.random
        )
        if event >= 0 and not tuning:
            raise ValueError(
                f"the event of row {self.given.column('rows')[event]} has no background density and no earlier event "
                "in reach, so the model cannot explain it; widen the region, or raise the raster there"
            )

    def temper(self, draws: np.ndarray) -> None:
        """Raise the valleys that these states of all chains, as `[draw, entry]`, show in the decays."""
        nodes = self.given.num_nodes
        decays = slice(nodes + nodes**2, nodes + 2 * nodes**2)
        lifts = lifts_for(draws[:, decays])
        columns = np.zeros((draws.shape[1], lifts.shape[1]))
        columns[:, 1] = 1  # the knots' spacing
        columns[decays] = lifts
        self.state = self.state._replace(priors=np.hstack([self.state.priors[:, :4], columns]))

    def events(self) -> EventRecord:
        """The latent events as they are now."""
        timeline = replace(self.given.timeline, times=self.rows.times.copy(), nodes=self.rows.nodes.copy())
        columns = {} if self.space is None else {"locations": self.boxes.locations[self.boxes.events]}
        return EventRecord(timeline, self.given.num_nodes, self.given.given_labels, self.given.clock, columns)


def _gaps(intervals: np.ndarray) -> np.ndarray:
    """Strides up to a quarter of the events in a crowded interval."""
    lows, highs = intervals.T
    if not (highs > lows).any():
        return np.zeros(0, np.int64)
    ordered = np.sort(lows)
    crowd = np.quantile(np.searchsorted(ordered, highs) - np.searchsorted(ordered, lows), 0.95)
    strides = [int(2.6**power) | 1 for power in range(18, 1, -1)]
    return np.array([stride for stride in strides if 4 * stride < crowd] + [1])


def _warn_of_wide_bins(posterior: Posterior, coarse: CoarseEvents, prior: np.ndarray) -> None:
    """Only offspring that cross a bin's edge speak for the decay. A link with next to no offspring is left out."""
    sizes = np.bincount(coarse.nodes, minlength=coarse.num_nodes)
    widths = np.bincount(coarse.nodes, np.diff(coarse.intervals)[:, 0], coarse.num_nodes) / np.maximum(sizes, 1)
    decay = posterior.draws["decay"]
    least = np.quantile(posterior.draws["excitation"], 0.1, (0, 1))
    linked = (least > 0.05) & (least * sizes > 3)
    delays_in_a_bin = np.median(decay, (0, 1)) * np.maximum.outer(widths, widths)
    vague = np.log(decay).std((0, 1)) > 0.5 * log_spread(prior)
    lost = linked & ((delays_in_a_bin > 10) | ((delays_in_a_bin > 2) & vague))
    if lost.any():
        target, source = (posterior.labels[each] for each in np.argwhere(lost)[0])
        warnings.warn(
            f"The bins are so wide that decay[{target}, {source}] is little more than its prior: a bin holds about "
            f"{delays_in_a_bin[lost][0]:.0f} mean delays. The data only say that the decay is fast. Baselines and "
            "excitations suffer less.",
            stacklevel=3,
        )
