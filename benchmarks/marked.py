"""Marks and jumps: their cost, and the experiments of Lim, Lee, Hanlen and Zhao."""

import time
from functools import partial
from typing import Any

import numpy as np
import torch

import hawkestorch as ht

from .common import (
    THREADS,
    header,
    in_turn,
    main,
    model_pass,
    quiet_fit,
    real_file,
    row,
    side_by_side_over,
    sweep_seconds,
)

TRUTH: dict[str, Any] = {
    "baseline": [2, 1],
    "decay": [[6, 2], [3, 5]],
    "jump_shape": [[4, 2], [1, 6]],
    "jump_rate": [[2, 5], [4, 3]],
}
TABLE_2 = {"Maximum likelihood": [0.1009, 0.1922], "Sampler": [0.0340, 0.0148]}


def intensity() -> None:
    """The paper's initial terms. It gives no other parameter."""
    shape, decay = np.array([[4, 2, 1], [1, 6, 2], [3, 1, 2]]), np.array([[6, 4, 5], [5, 7, 4], [8, 5, 6]])
    branching = np.array([[0.3, 0.1, 0.05], [0.1, 0.2, 0.15], [0.05, 0.15, 0.25]])
    initial = [[1, 0, 1], [1, 1, 5], [5, 1, 8]]
    model = ht.MarkedHawkes(
        baseline=[2, 1, 1.5], decay=decay, jump_shape=shape, jump_rate=shape / branching / decay, initial=initial
    )
    rates = []
    for seed in range(50):
        ahead = ht.forecast(model, ht.Events([], end=0, num_nodes=3), 10, paths=20_000, seed=seed)
        late = [np.bincount(rows.nodes[rows.lags > 5], minlength=3) for rows in ahead._paths.rows(0, 20_000)]
        rates.append(np.sum(late, 0) / (5 * 20_000))
    header(
        "Mean rates from time 5 to 10 over a million paths",
        "Node",
        "Stationary",
        "Simulated",
        "Off by",
        "Standard error",
    )
    for node, (exact, own) in enumerate(zip(model.stationary_rate(), np.transpose(rates), strict=True)):
        row(
            node,
            f"{exact:.4f}",
            f"{own.mean():.4f}",
            f"{own.mean() / exact - 1:+.3%}",
            f"{own.std() / 50**0.5 / exact:.3%}",
        )


def table_1() -> None:
    header("Events in 1,000 simulations", "Nodes", "Mean", "Standard deviation", "The paper's")
    for nodes, decay, end, theirs in (50, 50, 100, "12,492 and 530"), (1, 1, 100_000, "249,891 and 2,533"):
        model = ht.MarkedHawkes(nodes, baseline=0.5, decay=decay, jump_size=0.8)
        sizes = np.array([len(model.simulate(end, seed=seed)) for seed in range(1000)])
        row(nodes, sizes.mean(), sizes.std(), theirs)


def _estimates(seed: int, window: float) -> np.ndarray:
    """`[method, node, parameter]`. There are no initial terms, and both methods know it."""
    events, model = (
        ht.MarkedHawkes(**TRUTH).simulate(window, seed=seed),
        ht.MarkedHawkes(2, initial=0, fixed=["initial"]),
    )
    quiet_fit(model, events)
    options: dict[str, Any] = {
        "chains": 1,
        "warmup": 200,
        "thin": 2,
        "seed": seed,
        "progress": False,
    }
    draws = ht.bayes.sample_marked(events, priors={"initial": {"gamma": [1, 1e9]}}, **options).draws
    means = {name: each.mean((0, 1)) for name, each in draws.items()}
    return np.array([np.column_stack([found[name] for name in TRUTH]) for found in (model.estimates(), means)])


def table_2() -> None:
    found, truth = (
        np.array(side_by_side_over(_estimates, [(seed, 200) for seed in range(500)])),
        np.column_stack(list(TRUTH.values())),
    )
    names = ["baseline", *(f"{name}[·, {source}]" for name in list(TRUTH)[1:] for source in (0, 1))]
    header(
        "Mean estimates over 500 data sets of length 200",
        "",
        *(f"Node {node}: {x}" for node in (0, 1) for x in ("true", "likelihood", "sampler")),
    )
    for index, name in enumerate(names):
        row(name, *(f"{x:.4g}" for node in (0, 1) for x in (truth[node, index], *found[:, :, node, index].mean(0))))
    measures = {
        "Squared bias": np.square(found.mean(0) - truth).mean(2),
        "Mean square error": np.square(found - truth).mean((0, 3)),
    }
    for name, values in (measures | {"The paper's squared bias": np.array(list(TABLE_2.values()))}).items():
        row(name, *(x for node in (0, 1) for x in ("", *values[:, node])))


def windows() -> None:
    """Table 2's two weak cross decays, whose true values are 2 and 3, as the window grows."""
    truth = np.column_stack(list(TRUTH.values()))
    columns = [f"{method}: {what}" for method in TABLE_2 for what in ("cross decays", "squared bias by node")]
    header("Mean estimates", "Window", "Data sets", *columns)
    for window, count in (200, 100), (1000, 100), (5000, 40):
        means = np.mean(side_by_side_over(_estimates, [(seed, window) for seed in range(count)]), 0)
        pairs = [pair for mean in means for pair in ([mean[0, 2], mean[1, 1]], np.square(mean - truth).mean(1))]
        row(window, count, *(f"{first:.3g} and {second:.3g}" for first, second in pairs))


def simulation() -> None:
    from tick.hawkes import SimuHawkesExpKernels

    decay, sizes = np.random.default_rng(0).uniform(25, 75, (50, 50)), {}
    models = {
        "constant jumps": ht.MarkedHawkes(baseline=0.5, decay=decay, jump_size=0.016 * decay),
        "gamma jumps": ht.MarkedHawkes(baseline=0.5, decay=decay, jump_shape=2, jump_rate=2 / (0.016 * decay)),
    }

    def ours(name: str) -> None:
        sizes[name] = len(models[name].simulate(400, seed=0))

    def theirs() -> None:
        process = SimuHawkesExpKernels(
            np.full((50, 50), 0.016), decay, np.full(50, 0.5), end_time=400, seed=1, verbose=False
        )
        process.simulate()
        sizes["tick"] = process.n_total_jumps

    seconds = in_turn({"tick": theirs} | {name: partial(ours, name) for name in models}, 3)
    header(
        "Simulation at 50 nodes with a decay for each pair", "", "Events", "Microseconds an event", "Times tick's speed"
    )
    for name, each in seconds.items():
        row(name, sizes[name], 1e6 * each / sizes[name], seconds["tick"] / sizes["tick"] / (each / sizes[name]))


def sweeps() -> None:
    torch.set_num_threads(1)
    truth = ht.MarkedHawkes(**TRUTH)
    columns = (
        "Jumps",
        "Events",
        "A sweep, ns an event",
        "In passes of MarkedHawkes",
        "In passes of Hawkes",
        "Least effective draws a second",
    )
    header("One chain on two nodes", *columns)
    for jumps in "observed", "latent":
        for size in 10**4, 10**5, 10**6:
            events = truth.simulate(size / truth.stationary_rate().sum(), seed=0)
            data = events if jumps == "observed" else ht.Events(events.times, events.nodes, end=events.end)
            passes = {"marked": model_pass(truth, events), "plain": model_pass(ht.Hawkes(2, decay=[4]), events)}
            seconds, speed = sweep_seconds(ht.bayes.sample_marked, data, passes), ""
            if size == 10**4:
                began, posterior = (
                    time.perf_counter(),
                    ht.bayes.sample_marked(data, chains=1, draws=4000, thin=1, seed=0, progress=False),
                )
                speed = f"{1 / (time.perf_counter() - began) * posterior.summary()['ess'].min():.3g}"
            row(
                jumps,
                len(events),
                1e9 * seconds["sweep"] / len(events),
                *(seconds["sweep"] / seconds[name] for name in passes),
                speed,
            )
    torch.set_num_threads(THREADS)


def magnitudes() -> None:
    if (path := real_file("usgs_global_2011.csv.gz")) is None:
        return
    train, test = ht.read_events(path, time="time", mark="mag").split(0.8)
    header(f"Earthquakes of 2011, with {len(test):,} held out", "Decays", "Mark", "Fitted", "Held out", "Coefficient")
    for decays in 1, 3:
        for effect in None, "proportional", "exponential":
            model = ht.Hawkes(1, decays, mark_effect=effect)
            result = quiet_fit(model, train, validation=test, restarts=3)
            errors, value = ht.standard_errors(model, train), model.estimates().get("mark_coefficient")
            coefficient = "" if value is None else f"{value:.2f} ± {errors['mark_coefficient']:.2f}"
            row(
                decays,
                effect or "none",
                f"{result.log_likelihood:,.1f}",
                f"{result.validation_log_likelihood:,.1f}",
                coefficient,
            )


def trades() -> None:
    if (path := real_file("binance_btcusdt_trades.csv.gz")) is None:
        return
    fills = ht.read_events(path, time="timestamp", node="side", input_unit="us", unit="seconds")
    # One order fills many resting ones at one instant. It is the order that excites.
    times, nodes = np.unique(np.stack([fills.times, fills.nodes]), axis=1)
    orders = ht.Events(times, nodes, end=fills.end, labels=fills.labels, unit="seconds")
    posterior = ht.bayes.sample_marked(orders, thin=3, seed=0, progress=False)
    draws, table = posterior.draws, posterior.summary()
    jumps = draws["jump_shape"] / draws["jump_rate"]
    print(f"\n{orders}; baselines {table['mean'].iloc[:2].round(2).tolist()}; largest R-hat {table['r_hat'].max():.3f}")
    header("Medians and 95% intervals, per second", "Link", "Mean jump", "Decay", "Offspring", "Shape")
    for target, source in np.ndindex(2, 2):
        parts = (x[:, :, target, source] for x in (jumps, draws["decay"], jumps / draws["decay"], draws["jump_shape"]))
        cells = ("{:.3g} ({:.3g} to {:.3g})".format(*np.quantile(each, [0.5, 0.025, 0.975])) for each in parts)
        row(f"{orders.labels[source]} → {orders.labels[target]}", *cells)


if __name__ == "__main__":
    main(__doc__, intensity, table_1, table_2, windows, simulation, sweeps, magnitudes, trades)
