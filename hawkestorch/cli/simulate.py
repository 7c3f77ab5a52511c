"""`hawkestorch simulate`."""

import argparse
import sys

from ..analysis.tables import describe_events, write_csv
from ..models.baselines.calendar import as_times, checked_moments
from ..models.files import load
from ..models.simulation import MAX_EVENTS
from . import inputs


def run(arguments: argparse.Namespace) -> None:
    model, out = load(arguments.model), inputs.output_file(arguments)
    history = None if arguments.file is None else model._restated(inputs.read_for_model(arguments))
    try:
        end = float(arguments.until)
    except ValueError:
        end = float(as_times(checked_moments("--end", [arguments.until]), model._clock)[0])
    limit = MAX_EVENTS if arguments.max_events is None else arguments.max_events
    events = model.simulate(end, history, arguments.seed, max_events=limit)
    write_csv(events.to_frame(), out)
    print(f"Simulated {describe_events(events)}" + (f"\nWrote {out}" if out else ""), file=sys.stderr)
