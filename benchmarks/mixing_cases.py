"""The runs of `mixing`. Only the last few use anything that the first release lacks."""

import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import hawkestorch as ht

Sampler = Callable[..., Any]


def japan(folder: Path, width: str | None = None) -> Sampler:
    """Below magnitude 5, and from it."""
    table = pd.read_csv(folder / "usgs_global_2011.csv.gz")
    table = table[table["latitude"].between(30, 46) & table["longitude"].between(128, 148)]
    table = table.assign(large=table["mag"] >= 5)
    events = ht.read_events(table, time="time", node="large", start="2011-01-01", end="2012-01-01")
    return partial(ht.bayes.sample_aggregated, events if width is None else events.coarsen(width))


def _orders(folder: Path) -> ht.Events:
    """The fills of one instant and side are one order."""
    table = pd.read_csv(folder / "binance_btcusdt_trades.csv.gz").drop_duplicates(["timestamp", "side"])
    return ht.read_events(table, time="timestamp", node="side", input_unit="us", unit="seconds")


def binance(folder: Path) -> Sampler:
    path = folder / "binance_btcusdt_trades.csv.gz"
    events = ht.read_events(path, time="timestamp", node="side", input_unit="us", unit="seconds")
    return partial(ht.bayes.sample_aggregated, events)


def usgs(folder: Path) -> Sampler:
    table = pd.read_csv(folder / "usgs_all_month_2021-05.csv.gz")
    table = table[table["net"].isin(table["net"].value_counts().index[:5])]
    return partial(ht.bayes.sample_aggregated, ht.read_events(table, time="time", node="net"))


def covid(folder: Path) -> Sampler:
    table = pd.read_csv(folder / "time_series_covid19_deaths_global.csv.gz")
    table = table[table["Province/State"].isna() & table["Country/Region"].isin(["France", "Italy"])]
    counts = ht.Counts(np.diff(table.iloc[:, 4:].to_numpy(float).T, axis=0).clip(0))
    return partial(ht.bayes.sample_histogram, counts, 14, overdispersion=True)


def crimes(folder: Path) -> Sampler:
    table = pd.read_csv(folder / "chicago_crimes_2014.csv.gz").dropna(subset=["X Coordinate"])
    events = ht.read_events(table, time="Date", location=["X Coordinate", "Y Coordinate"])
    return partial(ht.bayes.sample_aggregated, events.coarsen("1day", 1000))


def miyagi(folder: Path) -> Sampler:
    table = pd.read_csv(folder / "miyagi_2003.csv.gz").query("magnitude >= 2.5 and time <= 18.68")
    events = ht.Events(table["time"], marks=table["magnitude"], start=0.01, end=18.68)
    return partial(ht.bayes.sample, ht.ETAS(mark_reference=6.2), events)


def homicides(folder: Path) -> Sampler:
    events = ht.read_events(folder / "chicago_homicides.csv.gz", time="Date", node="District")
    return partial(ht.bayes.sample, ht.Hawkes(22, baseline=ht.baselines.Fourier("day", shared=True)), events)


CASES: dict[str, Callable[[Path], Sampler]] = {
    "Japan, exact": japan,
    "Japan by the hour": partial(japan, width="1h"),
    "Japan by the day": partial(japan, width="1day"),
    "Binance": binance,
    "Binance, latent jumps": lambda folder: partial(ht.bayes.sample_marked, _orders(folder)),
    "USGS month": usgs,
    "COVID": covid,
    "Chicago crimes": crimes,
    "Miyagi": miyagi,
    "Chicago homicides": homicides,
}


def measure(folder: Path, name: str, threads: int) -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(threads)
    sampler = CASES[name](folder)
    sampler(chains=1, draws=2, warmup=2, progress=False)  # compiles
    began = time.perf_counter()
    posterior = sampler(seed=0, progress=False)
    seconds = time.perf_counter() - began
    table = posterior.summary()
    print(json.dumps({"r_hat": table["r_hat"].max(), "ess": table["ess"].min(), "seconds": seconds}))
