"""`hawkestorch forecast`."""

import argparse
import math
from pathlib import Path

import numpy as np

from ..analysis import quakes
from ..analysis.prediction.forecasting import Forecast, forecast
from ..analysis.tables import describe, duration_text, moment_text, period_text, write_csv
from ..bayes.posterior import central_model
from ..data.events import Events
from ..models.model import Model
from ..parts.baselines.walk import walks_in
from ..simulation.branching import MAX_EVENTS
from ..support.arguments import quantile_of
from ..support.display import frame_text
from . import inputs, models

_SHOWN = 25


def run(arguments: argparse.Namespace) -> None:
    model = models.load_run(arguments)
    out = inputs.output_file(arguments)
    if arguments.catalogs is not None and Path(arguments.catalogs).exists() and not arguments.overwrite:
        raise FileExistsError(f"{arguments.catalogs} exists; choose another --catalogs, or pass --overwrite")
    history = inputs.read_for(model, arguments)
    print(f"Read {describe(history)}\n", flush=True)
    limit = MAX_EVENTS if arguments.max_events is None else arguments.max_events
    options = {"paths": arguments.paths, "seed": arguments.seed, "calibrate": arguments.calibrate}
    ahead = forecast(model, history, arguments.horizon, max_events=limit, **options)
    level = arguments.level
    table = ahead.to_frame(level)
    low, median, high = ahead.quantile([1 - quantile_of(level), 0.5, quantile_of(level)], total=True)
    has_walk = bool(walks_in(central_model(model)))
    if has_walk:
        table["median"] = ahead.quantile(0.5)
    print(f"Events {_period_text(ahead)}, with {'calibrated ' * ahead.is_calibrated}{100 * level:g}% intervals:\n")
    shown = table.nlargest(_SHOWN, "expected") if len(table) > _SHOWN else table
    print(frame_text(shown.filter(["node", "expected", "median", "low", "high"])))
    if len(table) > _SHOWN:
        print(f"  (the {_SHOWN} busiest of {len(table):,} nodes; --out writes all)")
    print(f"\nIn all: {ahead.mean.sum():,.1f} expected ({low:,} to {high:,}).")
    if has_walk:
        print(f"The median is {median:,}. Go by that, since a few paths of a walk can grow very large.")
    if math.isfinite(wait := float(np.median(ahead.waits))):
        print(f"The median wait for the next event is {period_text(wait, central_model(model))}.")
    else:
        print("More likely than not, no further event comes.")
    if out:
        write_csv(table, out)
    _answer_for_quakes(model, history, arguments, limit)


def _answer_for_quakes(model: Model, history: Events, arguments: argparse.Namespace, limit: int) -> None:
    options = {"paths": arguments.paths, "seed": arguments.seed, "max_events": limit}
    if arguments.magnitude is not None:
        chance = quakes.chance_of(model, history, arguments.magnitude, arguments.horizon, **options)
        print(f"The chance of an event of magnitude {arguments.magnitude:g} or more is {chance:.1%}.")
    if arguments.catalogs is not None:
        simulated = quakes.catalogs(model, history, arguments.horizon, **options)
        is_for_csep = "longitude" in simulated and history.origin is not None
        (quakes.write_csep if is_for_csep else write_csv)(simulated, Path(arguments.catalogs))
        print(f"Wrote {arguments.paths:,} catalogs to {arguments.catalogs}{', for pyCSEP' * is_for_csep}.")


def _period_text(ahead: Forecast) -> str:
    if math.isinf(ahead.horizon):
        return "that those so far will lead to, with no new background"
    if not ahead._single:
        return f"in the {duration_text(ahead.horizon, ahead._clock.unit)} after each sequence's end, summed"
    start, end = (moment_text(ahead._times(ahead.start + lag), ahead._clock) for lag in (0, ahead.horizon))
    return f"from {start} to {end}"
