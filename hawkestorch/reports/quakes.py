"""What a run says of an earthquake catalog."""

import math
from collections.abc import Iterator
from typing import Any

from ..analysis import plots
from ..analysis.quakes import chance_of, completeness
from ..analysis.tables import period_text
from ..data.events import Events
from ..data.shard import Data
from ..models.model import Model
from ..parts.magnitudes import Magnitudes
from ..support.display import number_text
from .page import figure, tag

_MOST_EVENTS = 5_000_000


def has_magnitudes(model: Model, data: Data) -> bool:
    return isinstance(model.process.marks, Magnitudes) and data.marks is not None


def quake_lines(model: Any, catalog: Events) -> dict[str, str]:
    values = {name: float(value) for name, value in model.estimates().items() if not value.ndim}
    symbols = {"K": "productivity", "c": "offset", "p": "exponent", "alpha": "mark_coefficient", "taper": "taper"}
    in_space = {"D": "spread.scale", "q": "spread.exponent", "gamma": "spread.mark_coefficient"}
    lines: dict[str, str] = {}
    for title, names in ("In time", symbols), ("In space", in_space):
        texts = [f"{symbol} = {values[name]:.4g}" for symbol, name in names.items() if name in values]
        lines |= {title: ", ".join(texts)} if texts else {}
    lines["In time"] += f", at magnitude {values['mark_reference']:g}"
    law = f"from {values['min_mark']:g}, with a b-value of {values['b_value']:.2f}"
    lines["Magnitudes"] = f"{law}; complete from about {completeness(catalog):g}"
    within = period_text(values["span"], model)
    lines["Branching ratio"] = (
        f"{number_text(model.branching_ratio())}, within {within} and up to magnitude {values['max_mark']:g}"
    )
    return lines


def quake_sections(model: Model, catalog: Events) -> Iterator[str]:
    yield tag("h2", "The catalog")
    yield figure("Magnitudes against time", plots.magnitudes, catalog)
    yield tag("p", "Where the counts fall below the line at small magnitudes, events are missing.")
    yield figure("The distribution of magnitudes", plots.magnitude_counts, catalog)
    yield tag("h2", "Observed and expected")
    yield figure("Cumulative counts", plots.cumulative, model, catalog)
    yield tag(
        "p", "Omori's law is a straight line on these axes. Large aftershocks bend it, and the background ends it."
    )
    yield figure("The decay after the largest event", plots.omori, model, catalog)
    if model.process.spread is not None:
        yield tag("h2", "Where")
        yield figure("Epicentres", plots.epicentres, model, catalog, height=6)


def quake_chances(model: Model, history: Events, horizon: float) -> Iterator[str]:
    assert isinstance(model.process.marks, Magnitudes)
    top = math.floor(model.process.marks.law().largest - 0.5)
    sizes = [size for size in range(top - 2, top + 1) if size > model.process.marks.law().least]
    try:
        chances = [
            chance_of(model, history, size, horizon, paths=400, seed=0, max_events=_MOST_EVENTS) for size in sizes
        ]
    except ValueError:  # the forecast has already said why
        return
    texts = [
        f"{chance:.0%} for magnitude {size}" if chance >= 0.01 else f"under 1% for magnitude {size}"
        for size, chance in zip(sizes, chances, strict=True)
    ]
    if texts:
        yield tag("p", f"The chance of at least one event of a given size or more is {', '.join(texts)}.")
