"""Outbreaks: weekly forecasts of real ones, and the coverage of the reproduction number in simulated ones.

python -m benchmarks.outbreaks forecasts | known-answer    (with HAWKESTORCH_DATA)
python -m benchmarks.outbreaks coverage [RUNS]
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats

import hawkestorch as ht

DAYS = 80
FIRST_ORIGIN = 21
WEEK = 7


def read(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Daily cases, and the serial interval from lag 1."""
    folder = Path(os.environ["HAWKESTORCH_DATA"]) / "outbreaks"
    interval = pd.read_csv(folder / f"{name}_si.csv.gz")["p"].to_numpy()[1:]
    return pd.read_csv(folder / f"{name}.csv.gz")["cases"].to_numpy(float), interval / interval.sum()


def walking(interval: np.ndarray) -> ht.HistogramHawkes:
    return ht.HistogramHawkes(kernel=interval, fixed=["kernel"], transmission=ht.baselines.Walk(), overdispersion=True)


def serial_interval(mean: float, deviation: float, lags: int) -> np.ndarray:
    """From lag 1: one day plus a gamma variable, which is shared between the days on either side as EpiEstim does."""
    law = scipy.stats.gamma(((mean - 1) / deviation) ** 2, loc=1, scale=deviation**2 / (mean - 1))
    shares = [law.expect(lambda x, lag=lag: 1 - abs(x - lag), lb=lag - 1, ub=lag + 1) for lag in range(1, lags + 1)]
    return np.array(shares) / np.sum(shares)


def sliding_window_forecast(cases: np.ndarray, interval: np.ndarray) -> float:
    """The next week's cases, at the posterior mean of Cori and others' reproduction number over the last week."""
    pressure = np.convolve(cases, np.append(0, interval))[: len(cases)]
    number = (1 + cases[-WEEK:].sum()) / (0.2 + pressure[-WEEK:].sum())
    for _ in range(WEEK):
        recent = cases[::-1][: len(interval)]
        cases = np.append(cases, number * recent @ interval[: len(recent)])
    return float(cases[-WEEK:].sum())


def forecasts() -> None:
    """The mean absolute error in the logarithm of one plus the next week's cases."""
    rows = {}
    for name in "Flu1918", "SARS2003":
        cases, interval = read(name)
        counts = ht.Counts(cases[:, None]).window(1)
        found = ht.backtest(walking(interval), counts, WEEK, FIRST_ORIGIN, refit=True, paths=4000, progress=False)
        origins = found.origins.astype(int)
        predicted = {
            "the walk's median": found.median[:, 0].tolist(),
            "EpiEstim's method": [sliding_window_forecast(cases[:origin], interval) for origin in origins],
            "last week again": [cases[origin - WEEK : origin].sum() for origin in origins],
        }
        observed = np.log1p(found.observed[:, 0])
        errors = {method: np.abs(np.log1p(each) - observed).mean() for method, each in predicted.items()}
        rows[name] = {"origins": len(origins), **errors, "90% held": found.coverage(0.9)}
    table = pd.DataFrame(rows)
    print(table.assign(mean=table.mean(axis=1)).round(3).to_string())


def known_answer() -> None:
    """EpiEstim's manual gives 1.7358 with a deviation of 0.4091, under a gamma prior of shape 1 and rate 0.2."""
    counts = ht.Counts(read("Flu2009")[0][:, None]).window(1, 8)
    model = ht.HistogramHawkes(kernel=serial_interval(2.6, 1.5, 30), baseline=0, fixed=["kernel", "baseline"])
    ht.fit(model, counts, progress=False)
    estimate, error = ht.summary(model, counts, derived=True).loc["branching_ratio", ["estimate", "standard_error"]]
    shape = (estimate / error) ** 2 + 1
    rate = estimate / error**2 + 0.2
    print(
        f"Maximum likelihood {estimate:.4f} ({error:.4f}); with that prior {shape / rate:.4f} ({shape**0.5 / rate:.4f})"
    )


def true_numbers(kind: str, random: np.random.Generator) -> np.ndarray:
    days = np.arange(DAYS)
    stepped = np.where(days < random.integers(25, 35), 1.5, 0.8)
    drifting = 1.05 * np.exp(0.35 * np.sin(2 * np.pi * days / random.uniform(50, 90) + random.uniform(0, 1)))
    both = np.where(days < random.integers(30, 40), np.linspace(1.7, 0.9, DAYS), np.linspace(0.4, 1.2, DAYS))
    return {"steps": stepped, "drifts": drifting, "steps and drifts": both}[kind]


def coverage(runs: int = 30) -> None:
    """Outbreaks are drawn here, without the package: ten seeds, and half an imported case a day."""
    interval = serial_interval(4, 2, 14)
    for kind in "steps", "drifts", "steps and drifts":
        for overdispersion in 0.0, 0.1:
            held = []
            widths = []
            for run in range(runs):
                random = np.random.default_rng(run)
                numbers = true_numbers(kind, random)
                cases = [10]
                for number in numbers:
                    recent = cases[::-1][: len(interval)]
                    factor = random.gamma(1 / overdispersion, overdispersion) if overdispersion else 1
                    cases.append(random.poisson(factor * (0.5 + number * (recent @ interval[: len(recent)]))))
                counts = ht.Counts(np.array(cases)[:, None]).window(1)
                model = walking(interval)
                ht.fit(model, counts, progress=False)
                frame = ht.reproduction(model, counts)
                held.append(np.mean((frame["low"] <= numbers) & (numbers <= frame["high"])))
                widths.append(np.median(frame["high"] / frame["low"]))
            print(
                f"{kind}, overdispersion {overdispersion}: held on {np.mean(held):.1%} of days "
                f"(± {np.std(held) / runs**0.5:.1%}, least {min(held):.0%}); high / low {np.median(widths):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["coverage"]:
        coverage(*map(int, sys.argv[2:]))
    else:
        {"forecasts": forecasts, "known-answer": known_answer}[sys.argv[1]]()
