"""Whether forecasts hold on real data, and what a stream costs. The real files need HAWKESTORCH_DATA."""

import time
import warnings
from typing import Any

import numpy as np

import hawkestorch as ht

from .answers import quiet_auto, read_real
from .common import header, main, quiet_fit, real_file, row

FITTED = 0.6  # of the days, or of the window


def country_groups(first_rank: int = 0) -> list[ht.Counts]:
    """The 30 places with most deaths, dealt at random into ten groups."""
    path = real_file("time_series_covid19_deaths_global.csv.gz")
    if path is None:
        raise SystemExit("the COVID file is not in the folder that HAWKESTORCH_DATA names")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        deaths = ht.read_counts(path, node=["Province/State", "Country/Region"], cumulative=True, negative="earlier")
    table = deaths.counts
    places = np.random.default_rng(0).permutation(np.argsort(-table.sum(0))[first_rank : first_rank + 30])
    clock: dict[str, Any] = {"unit": deaths.unit, "origin": deaths.origin}
    labels = np.array(deaths.labels)
    return [ht.Counts(table[:, group], labels=labels[group], **clock) for group in places.reshape(10, 3)]


def _coverages(model: Any, test: Any, horizon: Any, total: bool = False) -> list[str]:
    found = (ht.backtest(model, test, horizon, calibrate=calibrate, progress=False) for calibrate in (False, True))
    return [f"{each.coverage(0.9, total=total):.1%}" for each in found]


def covid(first_rank: int = 0) -> None:
    columns = "Poisson", "Calibrated", "Overdispersed", "Calibrated"
    header("How often the next day's 90% interval held, with 14 lags", "Places", *columns)
    for counts in country_groups(first_rank):
        train, test = counts.split(FITTED)
        found = []
        for overdispersion in False, True:
            model = ht.HistogramHawkes(3, 14, overdispersion=overdispersion)
            quiet_fit(model, train)
            found += _coverages(model, test, 1)
        row(", ".join(map(str, counts.labels)), *found)


def events() -> None:
    columns = "Each node", "Calibrated", "The total", "Calibrated"
    header("How often 90% intervals held", "Data", "Model", *columns)
    for name, horizon in ("chicago_homicides.csv.gz", "1 week"), ("usgs_all_month_2021-05.csv.gz", "6 hours"):
        train, test = read_real(name).split(FITTED)
        plain = ht.Hawkes(train.num_nodes)
        quiet_fit(plain, train)
        for kind, model in ("plain", plain), ("`auto`", quiet_auto(train).model):
            found = _coverages(model, test, horizon) + _coverages(model, test, horizon, total=True)
            row(f"{name.split('.')[0]}, {horizon}", kind, *found)


def badges() -> None:
    everyone = read_real("stackoverflow_badges.csv.gz")
    users = np.random.default_rng(0).permutation(everyone.num_sequences)
    train, test = (ht.Events.stack(map(everyone.sequence, part)) for part in np.split(users, [len(users) * 4 // 5]))
    columns = "Log-likelihood per event", "Accuracy", "RMSE of the wait, days", "Seconds to predict"
    header(f"StackOverflow: {len(test):,} events of a fifth of the users, held out", "Model", *columns)
    row("The commonest badge", "", f"{np.mean(test.nodes == np.bincount(train.nodes).argmax()):.1%}", "", "")
    models = {"Poisson": ht.Poisson(train.num_nodes), "Hawkes": ht.Hawkes(train.num_nodes)}
    for model in models.values():
        quiet_fit(model, train)
    chosen = quiet_auto(train, "predict")
    found = {"`auto`": quiet_auto(train).model, f'`auto(goal="predict")`: {chosen.best}': chosen.model}
    for name, model in (models | found).items():
        scores = ht.evaluate(model, test)
        began = time.perf_counter()
        accuracy = scores.accuracy
        row(name, f"{scores.per_event:.3f}", f"{accuracy:.1%}", f"{scores.time_rmse:.2f}", time.perf_counter() - began)


def taxi() -> None:
    header(
        'Taxi: `auto(goal="predict")` on the training file', "Choice", "Test log-likelihood per event", "CPU seconds"
    )
    paths = [real_file(f"sequences/taxi_{part}.csv.gz") for part in ("train", "test")]
    train, test = (ht.read_events(str(path), sequence="sequence", node="type", seeds=True) for path in paths)
    began = time.process_time()
    chosen = quiet_auto(train, "predict")
    row(chosen.best, f"{ht.evaluate(chosen.model, test).per_event:.3f}", time.process_time() - began)


def stream() -> None:
    header("An update of one event at 22 nodes, in µs", "Kernel", "After 100 events", "After 10 million")
    kernels: dict[str, dict[str, Any]] = {
        "one decay": {"excitation": 0.02, "decay": [1.0]},
        "three decays": {"excitation": 0.007, "decay": [0.1, 1, 10]},
        "a decay for each pair": {"excitation": 0.02, "decay": np.ones((22, 22, 1))},
        "a power law": {"excitation": 0.02, "kernel": ht.kernels.PowerLaw(0.1, 1.5)},
    }
    for name, options in kernels.items():
        row(name, *(_update_time(ht.Hawkes(22, baseline=0.1, **options), size) for size in (100, 10**7)))


def _update_time(model: ht.Hawkes, size: int, count: int = 20_000) -> float:
    random = np.random.default_rng(0)
    times = np.cumsum(random.exponential(0.25, size + count))
    nodes = random.integers(22, size=len(times))
    live = ht.Stream(model)
    live.update(times[:size], nodes[:size])
    arrivals = list(zip(times[size:].tolist(), nodes[size:].tolist(), strict=True))
    began = time.perf_counter()
    for moment, node in arrivals:
        live.update([moment], [node])
    return (time.perf_counter() - began) / count * 1e6


if __name__ == "__main__":
    main(__doc__, covid, events, badges, taxi, stream)
