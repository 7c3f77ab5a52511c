"""The table of who excites whom."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data.labels import Label
from ..models.model import Model
from ..support.arguments import quantile_of
from ..support.memory import require_memory
from .uncertainty import StandardErrors


def link_table(
    model: Model,
    errors: StandardErrors | None,
    level: float = 0.95,
    top: int | None = None,
    labels: list[Label] | None = None,
) -> pd.DataFrame:
    branching = model.process.branching()
    targets = sources = np.arange(model.num_nodes)
    if branching.right is not None and top is not None and model.num_nodes > 2000:
        # The strongest links join nodes that are large in some factor, so the matrix need not be formed.
        targets, sources = (np.unique(np.argsort(-side, 0)[:top]) for side in (branching.left, branching.right))
    require_memory("a table of all links", 100 * len(targets) * len(sources), "ask for the strongest with top=")
    strengths = branching.block(targets, sources)
    rows, columns = np.nonzero(strengths)
    order = np.argsort(-np.abs(strengths[rows, columns]), kind="stable")[:top]
    strength = strengths[rows, columns][order]
    p = targets[rows[order]]
    q = sources[columns[order]]
    half = np.nan if errors is None or errors._links is None else ndtri(quantile_of(level)) * errors._links[p, q]
    names = np.array(labels or model.labels, dtype=object)
    table = {"source": names[q], "target": names[p], "strength": strength}
    table |= {
        "low": np.maximum(strength - half, 0 if model.process.response is None else -np.inf),
        "high": strength + half,
    }
    return pd.DataFrame(table | {"mean_delay": model.process.mean_delays(p, q)})
