"""Responses and the jitter test: `python -m benchmarks.spikes {passes,stimulus,jitter,spycon}`."""

import os
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

import hawkestorch as ht
from hawkestorch.models.model import Model

_TICK = 1e-4  # seconds, of the simulated clock
_PAUSE = 0.002


class Recording(NamedTuple):
    neurons: int
    seconds: float
    rate: float  # the median neuron's
    drive: float  # the deviation of the common drive's logarithm
    drive_time: float  # its correlation time


RECORDINGS = {
    "no drive": Recording(15, 600, 3, 0, 0.1),
    "slow drive": Recording(15, 600, 3, 0.8, 0.2),
    "fast drive": Recording(15, 600, 3, 0.8, 0.03),
    "sparse spikes": Recording(15, 1200, 0.5, 0.8, 0.1),
    "dense spikes": Recording(10, 200, 15, 0.6, 0.1),
}


def data_folder() -> Path:
    return Path(os.environ["HAWKESTORCH_DATA"])


def seconds_for_a_pass(model: Model, events: ht.Events) -> float:
    shard = model.engine.shard(model.engine.prepare(events))
    times = []
    for _ in range(8):
        start = time.process_time()
        model.engine.log_likelihood(shard).backward()
        times.append(time.process_time() - start)
    return min(times)


def passes() -> None:
    """The value and the gradient on Taxi, with three decays, 60 passes into a fit."""
    path = next(data_folder().glob("sequences/taxi_train*"))
    events = ht.read_events(path, sequence="sequence", node="type", seeds=True)
    linear = ht.Hawkes(10, 3)
    ht.fit(linear, events, progress=False)
    unit = seconds_for_a_pass(linear, events)
    print(f"linear       {1000 * unit:6.1f} ms")
    for response in "softplus", "rectified", "exponential":
        model = ht.Hawkes(10, 3, response=response, decay=linear.estimates()["decay"])
        ht.fit(model, events, max_passes=60, progress=False)
        seconds = seconds_for_a_pass(model, events)
        print(f"{response:12} {1000 * seconds:6.1f} ms, {seconds / unit:.0f} linear passes")


def stimulus() -> None:
    """One cell with a pause, under 100,000 frames of white noise that it filters over 30 lags."""
    frames = np.arange(100_000) / 100
    lagged = scipy.linalg.toeplitz(np.random.default_rng(0).normal(size=len(frames)), np.zeros(30))
    lags = np.arange(30)
    weights = 0.6 * np.sin(lags / 3) * np.exp(-lags / 8)
    for response, pause in ("exponential", -0.03), ("softplus", -0.3):
        driven = ht.baselines.LogLinear(frames, lagged, level=[20], coefficients=[weights])
        events = ht.Hawkes(baseline=driven, excitation=pause, decay=[200], response=response).simulate(1000, seed=0)
        model = ht.Hawkes(1, baseline=ht.baselines.LogLinear(frames, lagged), response=response)
        start = time.process_time()
        result = ht.fit(model, events, progress=False)
        seconds = time.process_time() - start
        found = model.estimates()
        print(
            f"{response}: {len(events):,} spikes, {seconds:.1f} s, converged {result.converged}, filter off by at most "
            f"{np.abs(found['baseline.coefficients'] - weights).max():.3f} of {weights.max():.2f}, pause "
            f"{found['excitation'].item():.4f} of {pause} at a decay of {found['decay'].item():.0f} of 200"
        )


def simulated(recording: Recording, synapses: int, seed: int) -> tuple[ht.Events, set[tuple[int, int]]]:
    """Spikes that no model of ours made, and their synapses as (source, target).

    Neurons follow one log-normal drive, each with its own gain. A synapse passes on 2 to 10% of the driven spikes,
    after 1 to 2 ms and a gamma delay with a mean of 2 ms. A neuron never fires twice within 2 ms.
    """
    random = np.random.default_rng(seed)
    size = recording.neurons
    keep = np.exp(-0.001 / recording.drive_time)
    noise = random.normal(size=round(1000 * recording.seconds))
    drive = recording.drive * scipy.signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], noise)
    driven = []
    for rate, gain in zip(recording.rate * random.lognormal(0, 0.5, size), random.uniform(0.5, 1.5, size), strict=True):
        shape = np.exp(gain * drive)
        bins = np.arange(len(drive)).repeat(random.poisson(rate / 1000 * shape / shape.mean()))
        driven.append((bins + random.random(len(bins))) / 1000)
    pairs = [(source, target) for source in range(size) for target in range(size) if source != target]
    truth = {pairs[index] for index in random.choice(len(pairs), synapses, replace=False)}
    trains = list(driven)
    for source, target in sorted(truth):
        parents = driven[source][random.random(len(driven[source])) < random.uniform(0.02, 0.1)]
        delays = random.uniform(0.001, 0.002) + random.gamma(2, 0.001, len(parents))
        trains[target] = np.append(trains[target], parents + delays)
    trains = [np.sort(train[train < recording.seconds]) for train in trains]
    trains = [train[np.diff(train, prepend=-1) > _PAUSE] for train in trains]
    times = np.floor(np.concatenate(trains) / _TICK) * _TICK
    nodes = np.arange(size).repeat([len(train) for train in trains])
    return ht.Events(times, nodes, end=recording.seconds, num_nodes=size), truth


def passed_pairs(table: pd.DataFrame) -> set[tuple[int, int]]:
    kept = table[table["passed"] & (table["source"] != table["target"])]
    return set(zip(kept["source"].astype(int), kept["target"].astype(int), strict=True))


def jitter(response: str = "linear", runs: str = "20") -> None:
    """With no synapses, the share of runs with any discovery should be at most 5%."""
    for name, recording in RECORDINGS.items():
        model = ht.Hawkes(recording.neurons, response=response)
        alarms = right = wrong = 0
        for seed in range(int(runs)):
            alarms += bool(passed_pairs(ht.jitter_test(model, simulated(recording, 0, seed)[0], 0.01, seed=seed)))
            events, truth = simulated(recording, recording.neurons, 1000 + seed)
            found = passed_pairs(ht.jitter_test(model, events, 0.01, seed=seed))
            right += len(found & truth)
            wrong += len(found - truth)
        print(
            f"{name:14} no synapses: {alarms} of {runs} runs with a discovery. With synapses: "
            f"{right / int(runs) / recording.neurons:.0%} found, "
            f"{wrong / max(right + wrong, 1):.1%} of discoveries false"
        )


def spycon() -> None:
    """The simulated network of Ren and others, with the defaults."""
    folder = data_folder() / "networks"
    events = ht.read_events(folder / "spycon_spikes.csv.gz", time="time", node="neuron", unit="seconds")
    links = pd.read_csv(folder / "spycon_spikes_truth.csv.gz")
    links = links[links["weight"].fillna(0) != 0]
    truth = set(zip(links["source"].astype(int), links["target"].astype(int), strict=True))
    for seed in range(10):
        start = time.process_time()
        found = passed_pairs(ht.jitter_test(ht.Hawkes(events.num_nodes), events, "10ms", seed=seed))
        score = 2 * len(found & truth) / (len(found) + len(truth))
        print(
            f"seed {seed}: F1 {score:.3f}, {len(found & truth)} of {len(truth)} found, {len(found - truth)} false, "
            f"{time.process_time() - start:.1f} s"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {"passes": passes, "stimulus": stimulus, "jitter": jitter, "spycon": spycon}
    studies[sys.argv[1]](*sys.argv[2:])
