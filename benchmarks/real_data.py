"""The real-data fits that the docs quote. Needs HAWKESTORCH_DATA."""

import warnings
from pathlib import Path
from typing import Any

import hawkestorch as ht

from .common import header, main, quiet_fit, real_file, row


def _read(name: str, **options: Any) -> ht.Events:
    path: Path | None = real_file(name)
    if path is None:
        raise SystemExit(f"{name} is not in the folder that HAWKESTORCH_DATA names")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ht.read_events(path, **options)


def homicides() -> None:
    train, test = _read("chicago_homicides.csv.gz", time="Date", node="District").split(0.8)

    def seasons() -> Any:
        return ht.baselines.Fourier("day", shared=True) + ht.baselines.Fourier("year", shared=True)

    models = {
        "Poisson, constant": ht.Poisson(22),
        "Poisson, daily and yearly": ht.Poisson(22, baseline=seasons()),
        "Hawkes, constant": ht.Hawkes(22),
        "Hawkes, daily and yearly": ht.Hawkes(22, baseline=seasons()),
    }
    columns = "Training", "Held out", "Gain per held-out event", "Spectral radius", "Mean delay, days", "Converged"
    header("Chicago homicides, the last fifth held out", "Model", *columns)
    for name, model in models.items():
        result, scores = quiet_fit(model, train), ht.evaluate(model, test, train=train)
        delay = 1 / model.estimates()["decay"].item() if "decay" in model.estimates() else ""
        fit = f"{result.log_likelihood:,.1f}", f"{scores.log_likelihood:,.1f}", f"{scores.gain_per_event:.4f}"
        row(name, *fit, model.spectral_radius(), delay, str(result.converged))


if __name__ == "__main__":
    main(__doc__, homicides)
