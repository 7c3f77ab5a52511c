"""What constructors and fits share: agreeing on sizes, and where decays start."""

import numpy as np
from torch import nn

from ..data.shard import DataScales
from ..support.arguments import MAX_NODES, as_count, as_floats
from ..support.memory import require_memory

# Each restart stretches the slowest and the fastest starting decay by these factors; later ones draw them at random.
_SPREADS = [(1, 1), (10, 10), (0.1, 0.1), (0.1, 10), (10, 100), (0.01, 1), (100, 1)]


def starting_decays(summary: DataScales, index: int, count: int = 1) -> np.ndarray:
    """`count` starting decays, across the data's own time scales."""
    slow, fast = _SPREADS[index] if index < len(_SPREADS) else 10 ** np.random.default_rng(index).uniform(-2, 2, 2)
    slowest = slow * summary.exposure.sum() / summary.duration / 100
    fastest = fast / summary.short_gap
    if summary.cascade_gap is not None:  # the mean rate of a cascade says only how long it was watched
        slowest = slow / summary.cascade_gap
    places = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
    return slowest * (fastest / slowest) ** places


def even_links(summary: DataScales, share: float, mask: np.ndarray | None = None) -> np.ndarray:
    """`[M, M]` excitations with which all allowed sources alike explain `share` of each target's events."""
    sources = np.maximum(summary.counts.sum() if mask is None else mask @ summary.counts, 1)
    return np.outer(share * summary.counts / sources, summary.counts > 0)


def offspring_by_pair(summary: DataScales, num_components: int = 1) -> np.ndarray:
    """`[M, 1]`: about how many events speak for one pair's decay or variance."""
    return np.maximum(0.25 * summary.exposure[:, None] / len(summary.counts) / num_components, 1)


def agreed(name: str, stated: int | None, implied: dict[str, int | None]) -> int:
    if np.ndim(stated):  # type: ignore[arg-type]
        as_count(name, stated)
    sizes = {key: size for key, size in ({name: stated} | implied).items() if size is not None}
    if len(set(sizes.values())) > 1:
        found = " and ".join(f"{size} by {key}" for key, size in sizes.items())
        raise ValueError(f"the shapes disagree: {name} is {found}")
    return as_count(name, next(iter(sizes.values()), 1), 1, MAX_NODES)


def nodes_in(name: str, value: object) -> int | None:
    """The number of nodes that a given parameter or part implies."""
    if isinstance(value, nn.Module):
        return getattr(value, "num_nodes", None)
    if value is None:
        return None
    array = as_floats(name, value)
    return len(array) if array.ndim else None


def agreed_nodes(stated: int | None, depth: int = 1, **parameters: object) -> int:
    """The number of nodes of a model with `depth` values for each pair."""
    nodes = agreed("num_nodes", stated, {name: nodes_in(name, value) for name, value in parameters.items()})
    require_memory(f"a value for each pair of {nodes:,} nodes", 64 * depth * nodes**2, "use fewer nodes")
    return nodes
