"""Default priors that follow the data's own scales, so that the unit of time never matters."""

import numpy as np

from ..data.sequences import EventRecord
from ..data.shard import DataScales
from ..optimization.objective import Objective
from ..parts.quantity import Quantity, natural
from ..parts.starts import starting_decays

# Of normal priors, in units that change a rate by about its own size. A mark's unit is half its standard deviation.
_WIDTHS = {"baseline": 2.5, "mark_coefficient": 0.5}


def summary_of(events: EventRecord) -> DataScales:
    if not len(events) or events.duration <= 0:
        raise ValueError(f"a sampler needs events and a window of some length; got {events!r}")
    return DataScales.of(events)


def time_priors(summary: DataScales) -> dict[str, object]:
    """Exponentials. A baseline's mean is ten times its node's rate, and a decay's is one over a short gap."""
    return {
        "baseline": {"gamma": [1, 0.1 * summary.duration / summary.exposure]},
        "decay": {"gamma": [1, summary.short_gap]},
    }


def starting_decay(summary: DataScales) -> np.ndarray:
    """On the fast side: a very slow kernel can stand in for the baseline, and a chain is long in leaving that."""
    return starting_decays(summary, 1)


def model_priors(objective: Objective) -> dict[str, object]:
    """For any model, which must be where a fit would start. `docs/bayes.md` lists them."""
    coordinates = objective.coordinates
    exposure = objective.summary.exposure
    priors: dict[str, object] = {}
    for name, value, parameter, kind, events, _, span in coordinates.blocks:
        start = natural(value)
        if kind == "nonnegative":
            even_share = coordinates.typical[span].square().view_as(parameter).cpu().numpy() / np.maximum(
                events, 1e-300
            )
            priors[name] = {"log_normal": [np.log(even_share / 4), 2]}
        elif kind == "positive":
            centre = np.log(start)
            if isinstance(value, Quantity) and value.axes[-1:] == ("k",):  # so that the components are alike
                centre = centre.mean(-1, keepdims=True)
            priors[name] = {"log_normal": [centre, 1 if name.endswith("exponent") else 3]}
        elif kind == "probability":
            priors[name] = {"uniform": [0, 1]}
        else:
            centre = 0 if isinstance(value, Quantity) else start
            width = _WIDTHS.get(name.partition(".")[0], 1)
            priors[name] = {"normal": [centre, width * np.sqrt(exposure.mean() / np.maximum(events, 1e-300))]}
    return priors
