"""Whether `auto`, `PerLink` and `diagnose` give true answers. The real files need HAWKESTORCH_DATA."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import hawkestorch as ht

from .common import header, in_turn, main, quiet_fit, real_file, row, side_by_side_over
from .paper import TABLE_1, first_events, scale_free

SEEDS = range(5)
REAL_FILES: dict[str, dict[str, Any]] = {
    "usgs_all_month_2021-05.csv.gz": {"time": "time", "node": "net"},
    "usgs_global_2011.csv.gz": {},
    "chicago_crimes_2014.csv.gz": {"time": "Date", "node": "District", "drop_incomplete": True},
    "chicago_homicides.csv.gz": {"time": "Date", "node": "District"},
    "binance_btcusdt_trades.csv.gz": {"time": "timestamp", "node": "side", "input_unit": "us", "unit": "seconds"},
    "CollegeMsg.txt.gz": {"node": "src", "input_unit": "s"},
    "stackoverflow_badges.csv.gz": {"node": "badge", "sequence": "user", "input_unit": "s"},
    "retweets_niwa.csv": {},
    "miyagi_2003.csv.gz": {"time": "time"},
    "japan_jma.csv.gz": {"time": "days"},
    "sanjac_qtm.csv.gz": {"time": "time"},
    "tohoku_1885_1980.csv.gz": {"time": "days"},
    "japan_2015_2019.csv.gz": {"time": "time"},
    "cockroach_spikes.csv.gz": {"time": "time", "node": "neuron"},
    "simulated_bumps.csv.gz": {"time": "time", "node": "node"},
}


def quiet_auto(data: Any, goal: str = "explain") -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ht.auto(data, goal=goal, progress=False)


def triggered_share(model: Any, events: ht.Events) -> float:
    if model.process.response is not None:
        return np.nan
    return 1 - float(ht.attribution(model, events).background.mean())


def _clusters(rate: Callable[[np.ndarray], np.ndarray], offspring: float, seed: int) -> tuple[ht.Events, float]:
    """120 days from a Monday, with a mean delay of half an hour, and the share that was really triggered."""
    random = np.random.default_rng(seed)
    times = random.uniform(0, 120, random.poisson(120 * 100))
    generations = [times[random.uniform(0, 100, len(times)) < rate(times)]]
    while len(generations[-1]):
        parents = generations[-1].repeat(random.poisson(offspring, len(generations[-1])))
        children = parents + random.exponential(1 / 48, len(parents))
        generations.append(children[children < 120])
    times = np.sort(np.concatenate(generations))
    return ht.Events(times, end=120, unit="days", origin="2024-01-01"), 1 - len(generations[0]) / len(times)


def _independent(seed: int) -> tuple[ht.Events, float]:
    return ht.Poisson(100, baseline=0.05).simulate(2000, seed=seed), 0.0


def _office_hours(times: np.ndarray) -> np.ndarray:
    return np.where((times % 7 < 5) & (times % 1 >= 9 / 24) & (times % 1 < 17 / 24), 100, 2)


def _smooth_day(times: np.ndarray) -> np.ndarray:
    return 30 + 25 * np.sin(2 * np.pi * times)


def shares() -> None:
    cases: dict[str, Callable[[int], tuple[ht.Events, float]]] = {
        "100 independent nodes": _independent,
        "Office hours on weekdays": lambda seed: _clusters(_office_hours, 0, seed),
        "A daily cycle": lambda seed: _clusters(_smooth_day, 0, seed),
        "A slow drift": lambda seed: _clusters(lambda times: 10 + times / 3, 0, seed),
        "Slow growth": lambda seed: _clusters(lambda times: 10 * np.exp(times / 60), 0, seed),
        "Clusters and a slow drift": lambda seed: _clusters(lambda times: 10 + times / 3, 0.5, seed),
        "Clusters": lambda seed: _clusters(lambda times: 30 + 0 * times, 0.5, seed),
        "Clusters and a daily cycle": lambda seed: _clusters(_smooth_day, 0.5, seed),
        "Clusters and office hours": lambda seed: _clusters(_office_hours, 0.5, seed),
    }
    header("The share triggered, over five seeds", "Data", "True", "A plain fit", "`auto`", "Its largest error")
    for name, draw in cases.items():
        found = []
        for events, truth in map(draw, SEEDS):
            plain = ht.Hawkes(events.num_nodes)
            quiet_fit(plain, events)
            found.append([truth, triggered_share(plain, events), triggered_share(quiet_auto(events).model, events)])
        truths, _, chosen = np.transpose(found)
        row(name, *(f"{value:.3f}" for value in (*np.mean(found, 0), np.abs(chosen - truths).max())))


def sparse_network(nodes: int, seed: int) -> ht.Hawkes:
    """Three links into each node, of uneven strengths that sum to 0.7 on average."""
    random = np.random.default_rng(seed)
    excitation = np.zeros((nodes, nodes, 1))
    for links in excitation:
        links[random.choice(nodes, 3, replace=False), 0] = random.uniform(0, 1.4 / 3, 3)
    return ht.Hawkes(baseline=0.05, excitation=excitation, decay=[1.0])


def networks() -> None:
    columns = "Largest error of the share", "Most links false", "Fewest strong links found", "`PerLink`'s time"
    header("`auto` on sparse networks, over five seeds", "Nodes", "Events a node", *columns)
    for nodes, size in (100, 300), (100, 500), (300, 300), (300, 500):
        found = []
        for seed in SEEDS:
            truth = sparse_network(nodes, seed)
            events = truth.simulate(size / truth.stationary_rate().mean(), seed=seed)
            model = quiet_auto(events).model
            true, kept = truth.estimates()["excitation"].sum(2), model.estimates()["excitation"].any(2)
            error = abs(triggered_share(model, events) - triggered_share(truth, events))
            found.append([error, np.mean(true[kept] == 0), 1 - kept[true > 0.05].mean()])
        error, false, missed = np.max(found, 0)
        row(nodes, size, f"{error:.3f}", f"{false:.1%}", f"{1 - missed:.1%}", _time_over_plain(events))


def _time_over_plain(events: ht.Events) -> float:
    jobs = {
        "plain": lambda: quiet_fit(ht.Hawkes(events.num_nodes), events),
        "priced": lambda: quiet_fit(ht.Hawkes(events.num_nodes), events, penalty=ht.penalties.PerLink()),
    }
    plain, priced = in_turn(jobs, 2).values()
    return priced / plain


def recovery() -> None:
    title = "Relative errors of baseline, excitation and decay, in percent, from a million events"
    header(title, "Nodes", "Table 1", "`PerLink`", "Seconds")
    for nodes in 500, 1000:
        truth = scale_free(nodes)
        events = first_events(truth, 1_000_000)
        model = ht.Hawkes(nodes)
        began = time.perf_counter()
        quiet_fit(model, events, penalty=ht.penalties.PerLink())
        seconds = time.perf_counter() - began
        found = model.estimates()
        errors = [np.linalg.norm(found[name] - true) / np.linalg.norm(true) for name, true in truth.estimates().items()]
        row(nodes, *(", ".join(f"{100 * value:.3g}" for value in each) for each in (TABLE_1[nodes], errors)), seconds)


def _right_model(kind: str, seed: int) -> list[str]:
    """The checks that a model of the true kind fails."""
    clock: dict[str, Any] = {"unit": "days", "origin": "2024-01-01"}
    links = np.array([[0.3, 0.2, 0], [0, 0.3, 0.2], [0.1, 0, 0.3]])
    options: dict[str, Any] = {}
    if kind == "counts":
        truth: Any = ht.DiscreteHawkes(baseline=[2, 1, 0.5], excitation=links, decay=0.4)
        data: Any = ht.Counts(truth.simulate(800, seed=seed).counts, **clock)
        model: Any = ht.DiscreteHawkes(3)
    else:
        hours = 3 + 2.5 * np.sin(np.arange(24) * np.pi / 12)
        truth, model, days = {
            "no triggering": (ht.Poisson(baseline=[10]), ht.Hawkes(1), 200),
            "one node": (ht.Hawkes(baseline=[2], excitation=0.6, decay=[5]), ht.Hawkes(1), 800),
            "few events": (ht.Hawkes(baseline=[2], excitation=0.5, decay=[10]), ht.Hawkes(1), 50),
            "three nodes": (ht.Hawkes(baseline=3, excitation=links[:, :, None], decay=[24]), ht.Hawkes(3), 200),
            "two decays": (ht.Hawkes(baseline=[3], excitation=0.3, decay=[2, 60]), ht.Hawkes(1, 2), 500),
            "a daily cycle": (
                ht.Hawkes(baseline=ht.baselines.Periodic(1.0, 24, rates=[hours]), excitation=0.5, decay=[24]),
                ht.Hawkes(1, baseline=ht.baselines.Seasonal(day=24)),
                500,
            ),
            "a sparse network": (sparse_network(30, seed), ht.Hawkes(30), 2000),
        }[kind]
        drawn = truth.simulate(days, seed=seed)
        data = ht.Events(drawn.times, drawn.nodes, end=days, num_nodes=truth.num_nodes, **clock)
        options = {"penalty": ht.penalties.PerLink()} if kind == "a sparse network" else {}
    quiet_fit(model, data, **options)
    found = ht.diagnose(model, data)
    return list(found.index[~found["passed"]])


def false_alarms() -> None:
    header("Right models that fail any check, of 200 each", "Model", "Share", "The checks")
    kinds = "no triggering", "one node", "few events", "three nodes", "two decays", "a daily cycle"
    for kind in *kinds, "a sparse network", "counts":
        failed = side_by_side_over(_right_model, [(kind, seed) for seed in range(200)])
        names, counts = np.unique([name for each in failed for name in each], return_counts=True)
        checks = ", ".join(f"{name} {count}" for name, count in zip(names, counts, strict=True))
        row(kind, f"{np.mean(list(map(bool, failed))):.1%}", checks)


def read_real(name: str) -> ht.Events:
    path = real_file(name)
    if path is None:
        raise SystemExit(f"{name} is not in the folder that HAWKESTORCH_DATA names")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ht.read_events(path, mark=False, location=False, **REAL_FILES[name])


def real_files() -> None:
    columns = "Held out, default", "Held out, `auto`", "Share, default", "Share, `auto`"
    header("Fitted to the first four fifths", "File", *columns, "Fit, s", "`diagnose`, s", "`auto`, s")
    quiet_auto(_clusters(_smooth_day, 0.5, 0)[0])  # which loads the compiled code
    for name in REAL_FILES:
        train, test = read_real(name).split(0.8)
        plain = ht.Hawkes(train.num_nodes)
        clock = [time.perf_counter()]
        quiet_fit(plain, train)
        clock.append(time.perf_counter())
        ht.diagnose(plain, train)
        clock.append(time.perf_counter())
        models = plain, quiet_auto(train).model
        clock.append(time.perf_counter())
        scores = [f"{ht.evaluate(model, test).log_likelihood:,.1f}" for model in models]
        found = [f"{triggered_share(model, train):.2f}" for model in models]
        row(name.split(".")[0], *scores, *found, *np.diff(clock))


if __name__ == "__main__":
    main(__doc__, shares, networks, recovery, false_alarms, real_files)
