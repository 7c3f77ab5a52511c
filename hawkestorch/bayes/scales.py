"""Default priors that follow the data's own scales, so that the unit of time never matters."""

from typing import Any

from ..data.events import Events
from ..data.shard import Summary
from ..parts.starts import starting_decays


def summary_of(events: Events) -> Summary:
    if not len(events) or events.duration <= 0:
        raise ValueError(f"a sampler needs events and a window of some length; got {events!r}")
    return Summary.of(events)


def time_priors(summary: Summary) -> dict[str, Any]:
    """Exponentials. A baseline's mean is ten times its node's rate, and a decay's is one over a short gap."""
    return {
        "baseline": {"gamma": [1, 0.1 * summary.duration / summary.exposure]},
        "decay": {"gamma": [1, summary.short_gap]},
    }


def starting_decay(summary: Summary) -> Any:
    """On the fast side: a very slow kernel can stand in for the baseline, and a chain is long in leaving that."""
    return starting_decays(summary, 1)
