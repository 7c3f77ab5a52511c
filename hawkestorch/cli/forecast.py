"""`hawkestorch forecast`."""

import argparse

import numpy as np

from ..analysis.forecasting import forecast
from ..analysis.tables import describe, duration_text, moment_text, write_csv
from ..analysis.files import load
from ..bayes.posterior import central_model
from ..data.display import frame_text
from ..engines.simulation import MAX_EVENTS
from . import inputs

_SHOWN = 25


def run(arguments: argparse.Namespace) -> None:
    model, out = load(arguments.model), inputs.output_file(arguments)
    history = inputs.read_for(model, arguments)
    print(f"Read {describe(history)}\n", flush=True)
    limit = MAX_EVENTS if arguments.max_events is None else arguments.max_events
    step = central_model(model).engine.step_length
    ahead = forecast(model, history, arguments.horizon, paths=arguments.paths, seed=arguments.seed, max_events=limit)
    table, level = ahead.to_frame(arguments.level), arguments.level
    start, end = (moment_text(ahead._times(ahead.start + lag), ahead._clock) for lag in (0, ahead.horizon))
    span = f"from {start} to {end}"
    if not ahead._single:
        span = f"in the {duration_text(ahead.horizon, model.unit)} after each sequence's end, summed"
    low, high = np.quantile(ahead.counts.sum(1), [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")
    print(f"Events {span}, with {100 * level:g}% intervals:\n")
    shown = table.nlargest(_SHOWN, "expected") if len(table) > _SHOWN else table
    print(frame_text(shown[["node", "expected", "low", "high"]]))
    if len(table) > _SHOWN:
        print(f"  (the {_SHOWN} busiest of {len(table):,} nodes; --out writes all)")
    print(f"\nIn all: {ahead.mean.sum():,.1f} expected ({low:,} to {high:,}).")
    print(f"The median wait for the next event is {duration_text(float(np.median(ahead.waits)) * step, model.unit)}.")
    if out:
        write_csv(table, out)
