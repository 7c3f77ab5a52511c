"""The links between nodes, as arrows."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from ...bayes.posterior import Posterior, central_model
from ...data.shard import Data
from ...models.model import Model
from ...support.arguments import as_count
from ..attribution import attribution
from ..links import link_table
from .common import axes_of, text_of
from .fonts import families_for

_MOST_NODES = 24
_NODE = "#e8a33d"
_EXCITES = "#1f5fa8"
_INHIBITS = "#c0392b"


def network(model: Model | Posterior, data: Data | None = None, *, links: int = 30, ax: Axes | None = None) -> Axes:
    """An arrow for each of the strongest `links` between different nodes, as thick as it is strong. Red ones inhibit.

    Causes are large and at the top. With `data` they are the nodes that set off most of its events, as in
    `Attribution.root_causes`, and otherwise those with the strongest arrows out.
    """
    model = central_model(model)
    ax = axes_of(ax)
    most = as_count("links", links)
    table = link_table(model, None, top=most + model.num_nodes, labels=list(range(model.num_nodes)))
    between = table[table["source"] != table["target"]]
    pairs = between[["source", "target"]].to_numpy(np.int64)[:most]
    while len(np.unique(pairs)) > _MOST_NODES:
        pairs = pairs[:-1]
    strengths = between["strength"].to_numpy()[: len(pairs)]
    ax.set(xlim=(-1.6, 1.6), ylim=(-1.25, 1.4), aspect="equal")
    ax.set_axis_off()
    if not len(pairs):
        ax.scatter([0], [0.2], 40, _NODE)
        ax.text(0, 0, "no links between nodes", ha="center")
        return ax

    outgoing, incoming = (np.bincount(side, np.abs(strengths), model.num_nodes) for side in pairs.T)
    if data is not None:
        roots = attribution(model, data).root_causes().set_index("node")
        outgoing = roots["set_off"].reindex(model.engine.prepare(data).labels).to_numpy()
    shown = np.unique(pairs)
    shown = shown[np.argsort((_shares(incoming) - _shares(outgoing))[shown], kind="stable")]
    ranks = np.arange(len(shown))
    angles = 2 * np.pi * (-1) ** ranks * ((ranks + 1) // 2) / len(shown)  # down both sides in turn
    places = np.zeros((model.num_nodes, 2))
    places[shown] = np.column_stack([np.sin(angles), np.cos(angles)])
    sizes = 40 + 260 * _shares(outgoing)
    x, y = places[shown].T
    ax.scatter(x, y, sizes[shown], _NODE, edgecolors="0.25", linewidths=0.6, zorder=3)
    for node in shown:
        _name(ax, text_of(model.labels[node]), places[node], sizes[node])
    for (source, target), strength in zip(pairs[::-1], strengths[::-1], strict=True):
        share = abs(strength / strengths[0])
        arrow = FancyArrowPatch(
            places[source],
            places[target],
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.12",
            mutation_scale=9 + 7 * share,
            linewidth=0.6 + 2.6 * share,
            color=_EXCITES if strength > 0 else _INHIBITS,
            alpha=0.45 + 0.45 * share,
            shrinkA=sizes[source] ** 0.5 / 2 + 2,
            shrinkB=sizes[target] ** 0.5 / 2 + 2,
        )
        ax.add_patch(arrow)
    scope = f"the {len(pairs)} strongest links; " if len(pairs) < len(between) else ""
    ax.set_title(f"{scope}the thickest arrow is {strengths[0]:.2g}", fontsize="small", color="0.4")
    return ax


def _shares(values: np.ndarray) -> np.ndarray:
    return values / (values.max() or 1)


def _name(ax: Axes, text: str, place: np.ndarray, size: float) -> None:
    """Just outside the circle."""
    side = "center" if abs(place[0]) < 0.2 else "left" if place[0] > 0 else "right"
    offset = place * (size**0.5 / 2 + 8)
    family = families_for([text])
    ax.annotate(text, tuple(place), tuple(offset), textcoords="offset points", ha=side, va="center", fontfamily=family)
