"""What a posterior forecast starts from: for each of some draws, the model and one version of the past."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.events import Events
from ..data.sequences import EventRecord
from ..data.views import as_coarse, coarse_view_of, record_of, view_of
from ..models.model import Model
from .aggregated import AggregatedChain
from .marked import MarkedChain
from .posterior import Posterior, template_of
from .sweeps.ancestry import SPENT

_RECENT = 2000  # events that are always kept
_FIRST_SWEEPS = 200
_SWEEPS = 10
_FEWEST_DRAWS = 25
_MOST_DRAWS = 250


def scenarios(
    posterior: Posterior, history: Any, paths: int, random: np.random.Generator
) -> Iterator[tuple[Model, Any, int]]:
    """A model, a past and its share of the paths.

    Latent times, locations or jumps in the history are sampled afresh, holding each draw's parameters. That takes
    sweeps, so a short run lends fewer draws, and its forecast is short too.
    """
    template = template_of(posterior)
    total = posterior.num_chains * posterior.num_draws
    if posterior.sampler != "aggregated":
        history = view_of(template.engine.prepare(history, "history"))
    latent = is_latent(posterior, history)
    chain = None
    count = min(paths, _MOST_DRAWS, max(total // _SWEEPS, _FEWEST_DRAWS) if latent else paths)
    picks = [divmod(int(pick), posterior.num_draws) for pick in random.choice(total, count, replace=count > total)]
    for index, pick in enumerate(picks):
        share = paths * (index + 1) // count - paths * index // count
        model = posterior.model(*pick)
        theta = np.concatenate([x[pick].ravel() for x in posterior.draws.values()])
        if not latent:
            yield model, history, share
            continue
        chain = chain or _latent_chain(posterior, history, theta, random)
        if isinstance(chain, MarkedChain):
            chain.theta[:] = theta
        else:
            chain.state.theta[:] = theta
            if chain.space is not None:
                chain.space.chart.densities[:] = model.background.densities().detach().numpy()
        chain.advance(np.empty((1, len(theta))), _SWEEPS if index else _FIRST_SWEEPS, True)
        yield model, view_of(chain.events()), share


def is_latent(posterior: Posterior, history: Any) -> bool:
    if posterior.sampler == "marked":
        record = record_of(history)
        return "jumps" not in record.columns and len(record.timeline) > 0
    return posterior.sampler == "aggregated" and not isinstance(history, Events)


def _latent_chain(
    posterior: Posterior, history: Any, theta: np.ndarray, random: np.random.Generator
) -> AggregatedChain | MarkedChain:
    template = template_of(posterior)
    unused = np.tile([0.0, 1, 1, 0], (len(theta), 1))
    chain: AggregatedChain | MarkedChain
    if posterior.sampler == "aggregated":
        rows = record_of(as_coarse(history, "history")).restated(
            template.num_nodes, template.process.given_labels, template.process.clock, "the posterior has"
        )
        background = getattr(template, "background", None)
        if background is not None and "cells" not in rows.columns:
            raise ValueError("the posterior is of events in space, so the history needs cells")
        rows = _recent(rows, posterior)
        columns = {name: values for name, values in rows.columns.items() if name != "cells" or background is not None}
        chain = AggregatedChain(coarse_view_of(rows, columns), background, 0.0, unused, theta, random)
    else:
        record_of(history).require_all_observed("a posterior of latent jumps", "give the history its jumps")
        chain = MarkedChain(_recent(record_of(history), posterior), unused, theta, random)
    chain.frozen = True
    return chain


def _recent(events: EventRecord, posterior: Posterior) -> EventRecord:
    """One long sequence without what can no longer matter at its end."""
    old = events.timeline
    if events.num_sequences > 1 or len(old) <= _RECENT:
        return events
    cut = min(old.times[-_RECENT], events.end - 2 * SPENT / np.quantile(posterior.draws["decay"], 0.01, (0, 1)).min())
    low = int(np.searchsorted(old.times, cut))
    timeline = replace(old.slice(low, len(old)), starts=np.maximum(old.starts, cut))
    return events.with_rows(timeline, {name: values[low:] for name, values in events.columns.items()}, events.openings)
