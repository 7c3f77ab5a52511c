"""What the tests of forecasts, backtests, the next event and streams share."""

import pytest
from helpers import MODELS

import hawkestorch as ht

IN_BINS = [name for name in MODELS if name.startswith(("geometric", "histogram"))]
IN_TIME = [name for name in MODELS if name not in IN_BINS]
IN_SPACE = [name for name in MODELS if name.startswith("space")]
every_model = pytest.mark.parametrize("name", MODELS)


def rebuilt(events, kept=slice(None), times=None, **window):
    """Some of the events, with all that they carry."""
    extras = {name: getattr(events, name) for name in ("marks", "jumps", "locations")}
    extras = {name: values[kept] for name, values in extras.items() if values is not None}
    times = events.times if times is None else times
    return ht.Events(times[kept], events.nodes[kept], num_nodes=events.num_nodes, **extras, **window)
