"""Draws the README's picture from the built-in example."""

from pathlib import Path

from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch.cli.inputs import example

from .common import quiet_fit

if __name__ == "__main__":
    events, model = example(), ht.Hawkes(5)
    quiet_fit(model, events)
    figure = Figure((13, 3.2), layout="constrained")
    rates, links, ahead = figure.subplots(1, 3, width_ratios=[1.5, 1, 1.1])
    ht.plots.intensity(model, events.window(364), nodes=["database", "api", "web"], ax=rates).set_title("Rates")
    ht.plots.excitation(model, ax=links).set_title("Who excites whom")
    ht.plots.forecast(ht.forecast(model, events, 2, seed=0), ax=ahead).set_title("What comes next")
    links.tick_params("x", rotation=30)
    figure.savefig(Path(__file__).parent.parent / "docs/example.png", dpi=100)
