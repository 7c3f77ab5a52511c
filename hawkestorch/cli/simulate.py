"""`hawkestorch simulate`."""

import argparse
import sys

from ..analysis.tables import describe, write_csv
from ..bayes.posterior import central_model
from ..data.grid import is_date
from ..data.views import view_of
from ..simulation.branching import MAX_EVENTS
from . import inputs, models


def run(arguments: argparse.Namespace) -> None:
    model = models.load_run(arguments)
    out = inputs.output_file(arguments)
    history = None if arguments.file is None else inputs.read_for(model, arguments)
    model = central_model(model)
    history = None if history is None else view_of(model.engine.prepare(history, "history"))
    end = arguments.until if is_date(arguments.until) else float(arguments.until)
    limit = MAX_EVENTS if arguments.max_events is None else arguments.max_events
    events = model.simulate(end, history, arguments.seed, max_events=limit)
    write_csv(events.to_frame(), out)
    print(f"Simulated {describe(events)}" + (f"\nWrote {out}" if out else ""), file=sys.stderr)
