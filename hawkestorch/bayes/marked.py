"""`sample_marked`: the Gibbs sampler of Lim, Lee, Hanlen and Zhao, with further moves for latent jumps."""

from functools import partial

import numpy as np

from ..data.events import Events, require_events
from ..data.sequences import USE_NUTS, EventRecord
from ..data.views import record_of
from ..models.marked import MarkedHawkes
from ..parts.jumps import checked_jumps, jump_moments
from ..parts.starts import even_links
from ..support.memory import require_memory
from .chains import Plan, Seed
from .checkpoints import Checkpoints, LogDir
from .posterior import Posterior, template_for, warn_of_doubts
from .priors import Priors, Shapes, flattened, prior_table, starting_point
from .scales import starting_decay, summary_of, time_priors
from .sweeps import marked as sweeps
from .sweeps.ancestry import laid_out
from .sweeps.columns import layout_for
from .sweeps.noncentred import Jumps
from .sweeps.targets import TargetWork, proposals_for


def sample_marked(
    events: Events,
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
    """The posterior of a `MarkedHawkes`: `baseline`, `decay`, `jump_shape`, `jump_rate` and `initial`.

    If the events have no `jumps`, those are latent. The times then say much about the branching ratio,
    jump_shape / (jump_rate · decay), and little about the shape alone. Default priors follow the data's time scale.
    The arguments are those of `sample_histogram`.
    """
    checkpoints = Checkpoints(log_dir, resume, overwrite, checkpoint_seconds)
    plan = Plan(chains, draws, warmup, thin, seed, progress, checkpoints)
    record = record_of(require_events("events", events))
    record.require_all_observed("sample_marked", USE_NUTS)
    nodes = record.num_nodes
    summary = summary_of(record)
    template = template_for(MarkedHawkes(nodes), record)
    require_memory("sampling these events", 52 * chains * len(record.timeline) * (nodes + 2), "use fewer chains")
    shapes: Shapes = {name: value.shape for name, value in template.estimates().items()}
    rates = summary.exposure / summary.duration
    decay = starting_decay(summary)
    links = even_links(summary, 0.5) + 1e-3 / nodes
    defaults = time_priors(summary) | {"initial": {"gamma": [1, nodes / rates[:, None]]}}
    if "jumps" in record.columns:
        count, sums, _ = jump_moments(record.nodes, checked_jumps(record)[record.scored])
        mean = np.where(count > 0, sums / np.maximum(count, 1), sums.sum() / count.sum())
        defaults |= {"jump_shape": {"gamma": [1, 0.01]}, "jump_rate": {"gamma": [1, 0.01 * mean]}}
        decay = mean / links
    else:
        mean = links * decay
        defaults |= {"jump_shape": {"gamma": [2, 1]}, "jump_rate": {"gamma": [0.5, decay / (100 * nodes)]}}
    table = flattened(prior_table(priors, defaults, shapes, "sample_marked"))
    guesses = {
        "baseline": rates / 2,
        "decay": decay,
        "jump_shape": 2,
        "jump_rate": 2 / mean,
        "initial": rates[:, None] / nodes,
    }
    guess = np.concatenate([np.broadcast_to(guesses[name], shape).ravel() for name, shape in shapes.items()])
    # Latent jumps mix more slowly, so they get more sweeps for each draw.
    work = (len(record.timeline) + 300 * nodes) * nodes * (1 if "jumps" in record.columns else 0.5)
    plan.begin("marked", data=record, priors=table)
    finish = partial(Posterior, "marked", template=template)
    posterior = plan.run(lambda random, _: MarkedChain(record, table, guess, random), shapes, work, finish)
    warn_of_doubts(posterior)
    return posterior


class MarkedChain:
    rebuilt = ("given",)

    def __init__(self, events: EventRecord, priors: np.ndarray, guess: np.ndarray, random: np.random.Generator) -> None:
        self.theta = starting_point(guess, priors, random)
        self.priors = priors
        self.random = random
        self.rows, self.lists = laid_out(events)
        nodes = events.num_nodes
        self.frozen = False
        self.given = events
        if "jumps" in events.columns:
            values = np.array(checked_jumps(events), order="C")
            children = np.zeros((0, nodes), np.int32)
        else:
            _, shape, rate, _ = self.theta[nodes:].reshape(4, nodes, nodes)
            values = np.ascontiguousarray((shape / rate).T[self.rows.nodes])
            children = np.zeros((len(values), nodes), np.int32)
        moments = jump_moments(events.nodes, values[events.scored]).reshape(3, -1).astype(float)
        self.jumps = Jumps(
            values=values,
            moments=moments,
            scored=moments[1].copy(),
            children=children,
            logs=children.astype(float),
            sweeps=np.zeros(1, np.int64),
        )
        proposals = proposals_for(nodes, events.duration or 1, guess[nodes:][: nodes**2].max())
        self.collapsed = TargetWork(layout_for(self.rows.nodes[: len(children)], nodes), proposals)

    def advance(self, out: np.ndarray, thin: int, tuning: bool) -> None:
        sweeps.sweep(
            self.theta,
            self.priors,
            self.rows,
            self.lists,
            self.jumps,
            self.collapsed,
            out,
            thin,
            tuning,
            self.frozen,
            self.random,
        )

    def events(self) -> EventRecord:
        """The events with their jumps as they are now."""
        given = self.given
        return given.with_rows(given.timeline, {"jumps": self.jumps.values.clip(1e-300)}, given.openings)
