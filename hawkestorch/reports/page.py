"""The pieces of `report.html`, one self-contained page. Everything from the user's file reaches it through `escape`."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from .. import __version__
from ..analysis import plots
from ..analysis.prediction.forecasting import forecast
from ..analysis.tables import duration_text, unitless_text
from ..bayes.posterior import Posterior, central_model
from ..data.coarse import CoarseEvents
from ..data.shard import Data
from ..models.model import Model
from ..simulation.branching import TooManyEvents
from ..support.atomic_write import write_text
from ..support.display import number_text, short
from ..support.process_wide import recorded_warnings, warning_filter
from ..support.threads import torch_on_one_thread

ROWS = 15


def write_page(path: Path, title: str, *sections: Iterable[str]) -> None:
    page = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
    with (
        torch_on_one_thread(),
        recorded_warnings(UserWarning) as notes,
        warning_filter("always", UserWarning),
        warning_filter("ignore", message="Glyph .* missing from"),  # the plots say that once, with the remedy
    ):
        parts = [part for section in sections for part in section]
    body = "\n".join([*(tag("p", note, "warning") for note in notes), *parts])
    write_text(path, page.substitute(title=escape(title), body=body, version=__version__))
    for note in notes:
        warnings.warn(note, stacklevel=2)


def tag(name: str, text: str, style: str = "") -> str:
    return f"<{name}{f' class={style}' if style else ''}>{escape(text)}</{name}>"


def table(frame: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        text = number_text(value) if isinstance(value, float) else short(value, 60)
        return tag("td", text, "label" if re.search(r"[^\s\d.,]{12}", text) else "")  # only a long word may break

    head = "".join(tag("th", str(name)) for name in frame.columns)
    rows = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in frame.itertuples(index=False))
    return f"<div class=table><table><tr>{head}</tr>{rows}</table></div>"


def facts(lines: Mapping[str, str]) -> str:
    rows = "".join(f"<tr>{tag('th', name)}{tag('td', text)}</tr>" for name, text in lines.items())
    return f"<table>{rows}</table>"


def figure(
    description: str,
    draw: Callable[..., object],
    *arguments: object,
    width: float = 8.6,
    height: float = 3.2,
    **options: object,
) -> str:
    layout = ConstrainedLayoutEngine()
    canvas = Figure((width, height), dpi=130, layout=layout)
    FigureCanvasAgg(canvas)
    png = io.BytesIO()
    draw(*arguments, ax=canvas.subplots(), **options)
    layout.execute(canvas)
    canvas.set_layout_engine(None)  # or saving would draw the figure twice
    canvas.savefig(png, format="png", dpi=canvas.dpi)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" src="{source}" width={round(100 * width)}>'


def data_figure(data: Data | CoarseEvents) -> str:
    return figure("Events over time", plots.events, data, height=min(2.2 + 0.1 * data.num_nodes, 4.6))


def outlook(
    model: Model | Posterior,
    history: Data | CoarseEvents,
    horizon: float,
    step: float,
    progress: bool = False,
    record: Iterable[str] = (),
) -> Iterator[str]:
    """`step` is the model's unit of time, in the data's. `record` says how such forecasts did in the past."""
    yield tag("h2", "What comes next")
    in_bins = central_model(model).process.is_in_bins  # where many events cost no more than few
    limit = 10**12 if in_bins else 5_000_000
    draw = partial(forecast, model, history, horizon, seed=0, max_events=limit, progress=progress)
    try:
        try:
            ahead = draw(paths=400)
        except TooManyEvents:
            ahead = draw(paths=60)
    except ValueError as error:
        yield tag("p", f"There is no forecast: {error}.")
        return
    low, high = ahead.quantile([0.05, 0.95], total=True)
    span = duration_text(horizon * step, model.unit) if model.unit else unitless_text(horizon, in_bins)
    total = number_text(float(ahead.mean.sum()))
    yield tag("p", f"Over the next {span}, the model expects {total} events (90% interval: {low:,} to {high:,}).")
    yield from record
    yield figure("The forecast", plots.forecast, ahead)
