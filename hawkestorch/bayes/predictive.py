"""What a posterior forecast starts from: for each of some draws, the model and one version of the past."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.coarse import CoarseEvents, as_coarse
from ..data.events import Events
from .aggregated import AggregatedChain
from .marked import MarkedChain
from .posterior import Posterior
from .sweeps.ancestry import SPENT

_RECENT = 2000  # events that are always kept
_FIRST_SWEEPS, _SWEEPS = 200, 10


def scenarios(posterior: Posterior, history: Any, count: int, random: np.random.Generator) -> Iterator[tuple[Any, Any]]:
    """Latent times, locations or jumps in the history are sampled afresh, holding each draw's parameters."""
    template, total = posterior._template, posterior.num_chains * posterior.num_draws
    picks = [divmod(int(pick), posterior.num_draws) for pick in random.choice(total, count, replace=count > total)]
    chain: Any = None
    if posterior.sampler != "aggregated":
        history = template._restated(history, "history")
    for index, pick in enumerate(picks):
        model, theta = posterior.model(*pick), np.concatenate([x[pick].ravel() for x in posterior.draws.values()])
        if not index:
            chain = _latent_chain(posterior, history, theta, random)
        if chain is None:
            yield model, history
            continue
        (chain.theta if isinstance(chain, MarkedChain) else chain.state.theta)[:] = theta
        if getattr(chain, "space", None) is not None:
            chain.space[0].densities[:] = model.background._densities().detach().numpy()
        chain.advance(np.empty((1, len(theta))), _SWEEPS if index else _FIRST_SWEEPS, True)
        yield model, chain.events()


def _latent_chain(posterior: Posterior, history: Any, theta: np.ndarray, random: np.random.Generator) -> Any:
    template, unused = posterior._template, np.tile([0.0, 1, 1, 0], (len(theta), 1))
    if posterior.sampler == "aggregated" and not isinstance(history, Events):
        rows = as_coarse(history, "history")._events._restated(
            template.num_nodes, template._labels, template._clock, "the posterior has"
        )
        background = getattr(template, "background", None)
        if background is not None and "cells" not in rows._columns:
            raise ValueError("the posterior is of events in space, so the history needs cells")
        rows = _recent(rows, posterior)
        columns = {name: values for name, values in rows._columns.items() if name != "cells" or background is not None}
        chain: Any = AggregatedChain(CoarseEvents._of(rows, columns), background, 0.0, unused, theta, random)
    elif posterior.sampler == "marked" and "jumps" not in history._columns and len(history._timeline):
        chain = MarkedChain(_recent(history, posterior), unused, theta, random)
    else:
        return None
    chain.frozen = True
    return chain


def _recent(events: Events, posterior: Posterior) -> Events:
    """One long sequence without what can no longer matter at its end."""
    old = events._timeline
    if events.num_sequences > 1 or len(old) <= _RECENT:
        return events
    cut = min(old.times[-_RECENT], events.end - 2 * SPENT / np.quantile(posterior.draws["decay"], 0.01, (0, 1)).min())
    low = int(np.searchsorted(old.times, cut))
    timeline = replace(old.slice(low, len(old)), starts=np.maximum(old.starts, cut))
    return events._like(timeline, {name: values[low:] for name, values in events._columns.items()}, events._openings)
