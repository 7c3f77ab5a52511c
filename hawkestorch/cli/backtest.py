"""`hawkestorch backtest`."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from ..analysis import plots
from ..analysis.prediction.backtest import EXPLANATION, Backtest, backtest
from ..analysis.tables import describe, moment_text, write_csv
from ..data.grid import is_date
from ..support.arguments import quantile_of
from ..support.atomic_write import atomic_write
from ..support.display import frame_text, plural
from . import inputs, models
from .configs import data_settings_of


def run(arguments: argparse.Namespace) -> None:
    model = models.load_run(arguments)
    folder = inputs.output_file(arguments)
    quantile_of(arguments.level)
    data = inputs.read_for(model, arguments)
    print(f"Read {describe(data)}\n", flush=True)
    start = arguments.first_origin
    start = start if start is None or is_date(start) else float(start)
    holdout = data_settings_of(arguments.model).get("holdout") if arguments.file is None else None
    if start is None and holdout:
        data = data.split(1 - holdout)[1]
    found = backtest(
        model,
        data,
        arguments.horizon,
        start,
        arguments.calibrate,
        refit=arguments.refit,
        paths=arguments.paths,
        seed=arguments.seed,
    )
    first = moment_text(float(found._to_time(found.origins[0])), found._clock)
    print(
        f"{plural(len(found.origins), 'calibrated forecast' if found.is_calibrated else 'forecast')} from {first} on:\n"
    )
    print(frame_text(found._readable_table(arguments.level)))
    print(f"\n{EXPLANATION}")
    if arguments.file is None and not holdout and not arguments.refit:
        print("The model was fitted to these same events, which flatters it. Fit with --holdout for a fair test.")
    if folder is not None:
        _write(found, arguments.level, folder)


def _write(found: Backtest, level: float, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_csv(found.to_frame(level), folder / "backtest.csv")
    write_csv(found._table(level), folder / "scores.csv")
    figure = Figure((9, 3.6), layout="constrained")
    plots.backtest(found, level=level, ax=figure.subplots())
    with atomic_write(folder / "backtest.png") as file:
        figure.savefig(file, format="png", dpi=130)
    print(f"The forecasts, their scores and a plot are in {folder}.")
