"""A report's section on who excites whom. Links between nodes stand apart from each node's link to itself."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..analysis import plots
from ..analysis.tables import duration_text
from ..optimization.penalties import PerLink
from ..support.display import number_text, plural
from . import page
from .fit_run import Run
from .page import ROWS, figure, tag

_CURVES = 6


def link_sections(run: Run) -> Iterator[str]:
    if not run.excited:
        return
    model = run.model
    yield tag("h2", "Who excites whom")
    if not len(run.links):
        yield tag("p", "The fit found no excitation at all.")
        return
    yield tag("p", _how_to_read(run))
    if model.num_nodes > 1:
        yield tag("h3", "Links between nodes")
        yield from _listed(run, run.leading_links(ROWS, between=True), "The fit found none.")
        yield figure("The excitation matrix", plots.excitation, model, height=4 if model.num_nodes <= 8 else 6)
        yield tag("h3", "Nodes that excite themselves")
    yield from _listed(run, run.leading_links(ROWS, between=False), "The fit found none.")


def _how_to_read(run: Run) -> str:
    process = run.model.process
    text = "Strength is the number of target events that one source event triggers directly, on average. "
    if process.response is None and run.model.num_nodes == 1:
        return text + "A hidden cause that comes and goes can look the same."
    if process.response is not None:
        text = "Strength is the area under what one source event adds to the target's drive. Below zero, it inhibits. "
    elif isinstance(process.fitted_under, PerLink):
        text += f"The data support {plural(len(run.links), 'link')}. An interval does not allow for that choice, so a "
        text += "weak link is less sure than it looks. "
    elif run.links["low"].notna().any():
        clear = int((run.links["low"] > 0).sum())
        text += f"Of {len(run.links):,} non-zero links, {clear:,} have a 95% interval above zero, and some would by "
        text += "chance. The tables lead with the highest lower ends. "
    else:
        text += "The tables lead with the links that triggered the most events. "
    return text + "A link shows that one node's events predict another's; a hidden common cause does that too."


def _listed(run: Run, links: pd.DataFrame, if_none: str) -> Iterator[str]:
    if not len(links):
        yield tag("p", if_none)
        return
    model = run.model
    table = pd.DataFrame({"Source": links["source"], "Target": links["target"], "Strength": links["strength"]})
    if run.links["low"].notna().any():
        ends = zip(links["low"], links["high"], strict=True)
        table["95% interval"] = ["none" if np.isnan(a) else f"{number_text(a)} to {number_text(b)}" for a, b in ends]
    delays = links["mean_delay"] * model.process.step_length
    table["Mean delay"] = [duration_text(delay, model.unit) for delay in delays]
    yield page.table(table)
    yield tag("p", "The effect of one event over time:")
    shown = list(zip(links["source"], links["target"], strict=True))[:_CURVES]
    yield figure("Kernels", plots.kernels, model, links=shown, errors=run.errors)
