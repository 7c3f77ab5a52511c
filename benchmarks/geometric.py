"""`DiscreteHawkes`: its cost, and the comparison of Brisley, Ross, Paulin and Easto."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hawkestorch as ht

from .common import header, in_turn, main, model_pass, network, quiet_fit, real_file, row

WARDS = np.array([530, 153, 81, 354, 1882, 247, 313, 181, 111, 723, 550, 82])  # the paper's Table 1
BINS = round(6.5 * 365.25) * 288
STRENGTHS = [0.1, 1, 10, 100, 1000, 10_000, 100_000]


def hospital(seed: int = 0) -> ht.Counts:
    """About 5,000 events with the paper's shares: 85% background, 10% self, 3% cross and 2% from alarms, mostly cross.

    The paper gives no decay or profile. Ours are a mean delay of 100 minutes, and days eight times as busy as nights.
    """
    share, own = WARDS / WARDS.sum(), np.eye(12)
    hours = np.where((np.arange(24) >= 8) & (np.arange(24) < 22), 8.0, 1.0)
    truth = ht.DiscreteHawkes(
        baseline=0.85 * 5000 * share / BINS,
        excitation=0.1 * own + 0.037 * share[:, None] * (1 - own),
        mark_excitation=0.037 * own + 0.135 * share[:, None] * (1 - own),
        mark_probability=0.1366,
        decay=0.05,
        profile=(hours / hours.mean()).repeat(12),
    )
    drawn = truth.simulate(BINS, seed=seed)
    return ht.Counts(drawn.counts, marks=drawn.marks, bin_width=5, unit="minutes", origin="2012-06-26")


def empty_bins() -> None:
    header(
        "Milliseconds a pass over the same events, on 12 nodes",
        "Events",
        "Bins",
        "A pass",
        "With 100 times the bins",
        "Ratio",
    )
    for size in 5000, 1_000_000:
        events, jobs = network(12).simulate(size / 30, seed=0), {}
        for finer in 1, 100:
            counts, decay = events.bin(1e-3 / finer), -np.expm1(-1e-3 / finer)
            jobs[str(finer)] = model_pass(
                ht.DiscreteHawkes(12, baseline=1e-3 / finer, decay=decay, profile=np.arange(1, 289)), counts
            )
        few, many = in_turn(jobs, 30).values()
        row(len(events), len(counts) // 100, 1000 * few, 1000 * many, many / few)


def fit_cost() -> None:
    counts, passes = hospital(), {}
    frame = counts.to_frame()
    bins = ((frame["time"] - counts.origin) / pd.Timedelta("5min")).to_numpy().repeat(frame["count"])
    times = bins + np.random.default_rng(0).random(len(bins))
    events = ht.Events(times, frame["node"].cat.codes.repeat(frame["count"]), end=BINS)

    def fit(name: str, make: Any, data: Any) -> None:
        passes[name] = quiet_fit(make(), data).passes

    jobs = {
        "discrete": (partial(ht.DiscreteHawkes, 12, profile="hour_of_day"), counts),
        "continuous": (partial(ht.Hawkes, 12, 2), events),
    }
    seconds = in_turn({name: partial(fit, name, *job) for name, job in jobs.items()}, 5)
    header(
        "The hospital's fit, of 301 parameters, beside a continuous one of 302", "Events", "Seconds", "Passes", "Ratio"
    )
    row(
        len(events),
        *(" and ".join(f"{x:.3g}" for x in each.values()) for each in (seconds, passes)),
        seconds["discrete"] / seconds["continuous"],
    )


def _compare(title: str, counts: ht.Counts) -> None:
    """Fit 75%, choose a ridge's strength on the next 10%, and score the last 15%."""
    known, test = counts.split(0.85)
    (train, validation), nodes = known.split(75 / 85), counts.num_nodes
    variants: dict[str, dict[str, Any]] = {
        "Seasonal Poisson": {"marked": False, "excitation": 0, "decay": 0.5, "fixed": ["excitation", "decay"]},
        "Independent nodes": {"marked": False, "mask": np.eye(nodes)},
        "Multivariate": {"marked": False},
        "Multivariate, ridge": {"marked": False},
        "With marks": {},
        "With marks, ridge": {},
    }
    header(
        f"{title}: {counts}",
        "Model",
        "Strength",
        "Held-out log-likelihood",
        "Best on nodes",
        "Background",
        "Self, cross",
        "Marks: self, cross",
    )
    found = {}
    for name, options in variants.items():
        fits = []
        for strength in STRENGTHS if "ridge" in name else [0]:
            model = ht.DiscreteHawkes(nodes, profile="hour_of_day", **options)
            result = quiet_fit(
                model, train, validation=validation, penalty=ht.penalties.Ridge(strength, diagonal=False)
            )
            fits.append((result.validation_log_likelihood, strength, model))
        _, strength, model = max(fits, key=lambda fit: fit[0])
        found[name] = (
            strength,
            ht.evaluate(model, test).by_node,
            100 * ht.attribution(model, train).by_kind.mean().to_numpy(),
        )
    best = np.argmax([by_node for _, by_node, _ in found.values()], 0)
    for index, (name, (strength, by_node, shares)) in enumerate(found.items()):
        parts = f"{shares[0]:.1f}%", f"{shares[1]:.1f}%, {shares[2]:.1f}%", f"{shares[3]:.1f}%, {shares[4]:.1f}%"
        row(name, f"{strength:,g}" if strength else "", f"{by_node.sum():,.1f}", int((best == index).sum()), *parts)
    table = ht.residuals(model, test).waiting_times(seed=0)
    inside = table["observed"].between(table["low"], table["high"]).sum()
    print(f"\nHeld-out waits inside the last model's 95% bands: {inside} of {len(table)} ranges")


def comparison() -> None:
    _compare("The simulated hospital", hospital())
    if (path := real_file("chicago_crimes_2014.csv.gz")) is not None:
        events = ht.read_events(path, time="Date", node="District", mark="Arrest", drop_incomplete=True)
        _compare("Chicago, marked by arrest", events.bin("5min"))


if __name__ == "__main__":
    main(__doc__, empty_bins, fit_cost, comparison)
