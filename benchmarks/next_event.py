"""Predicting the next event on EasyTPP's data, on one thread. The test sequences are used only for the last score.

The part `easytpp` needs `pip install --no-deps easy-tpp`, and takes up to ten minutes.
"""

import copy
import functools
import importlib
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import hawkestorch as ht
from hawkestorch.analysis.prediction.next_event import NextEvent
from hawkestorch.models.model import Model

from .common import header, main, quiet_fit, real_file, row

COLUMNS = "Model", "Log-likelihood", "Accuracy", "RMSE", "MAE", "CPU seconds"
SEEDS = 0, 1, 2
PEER_SECONDS = 600
PEER_PATIENCE = 30  # epochs


class Split(NamedTuple):
    train: ht.Events
    validation: ht.Events | None
    test: ht.Events


def read(name: str) -> ht.Events:
    path = real_file(f"sequences/{name}.csv.gz")
    if path is None:
        raise SystemExit(f"HAWKESTORCH_DATA must name a folder with sequences/{name}.csv.gz")
    return ht.read_events(path, sequence="sequence", node="type", seeds=True)


def taxi_split() -> Split:
    return Split(read("taxi_train"), read("taxi_dev"), read("taxi_test"))


def taobao_folds() -> Iterator[Split]:
    events = read("taobao")
    folds = np.arange(events.num_sequences) % 5
    for fold in range(5):
        train, test = (events.sequence(np.flatnonzero(kept)) for kept in (folds != fold, folds == fold))
        yield Split(train, None, test)


def scores_of(make: Callable[[int], Model], splits: list[Split], seed: int) -> list[float]:
    """Over the test events of all the splits. The seconds are those of one fit."""
    total = seconds = 0.0
    found: list[NextEvent] = []
    for train, validation, test in splits:
        model = make(train.num_nodes)
        began = time.process_time()
        quiet_fit(model, train, validation=validation, seed=seed)
        seconds += time.process_time() - began
        total += ht.evaluate(model, test).log_likelihood
        found.append(ht.next_event(model, test))
    is_right = np.concatenate([each.node_probabilities.argmax(1) == each.nodes for each in found])
    squares = np.concatenate([np.square(each.mean_wait - each.observed_wait) for each in found])
    errors = np.concatenate([np.abs(each.wait - each.observed_wait) for each in found])
    return [total / len(errors), is_right.mean(), math.sqrt(squares.mean()), errors.mean(), seconds / len(splits)]


def show(name: str, scores: list[float]) -> None:
    per_event, accuracy, root, absolute, seconds = scores
    row(name, f"{per_event:.4f}", f"{accuracy:.1%}", f"{root:.3f}", f"{absolute:.3f}", f"{seconds:.1f}")


def compare(title: str, splits: list[Split]) -> None:
    torch.set_num_threads(1)
    header(title, *COLUMNS)
    plain = functools.partial(ht.Hawkes, num_decays=3)
    for name, make in {"Hawkes": plain, "Hawkes with renewal": functools.partial(plain, renewal=True)}.items():
        quiet_fit(make(splits[0].train.num_nodes), splits[0].train)  # to compile
        show(name, scores_of(make, splits, 0))
    runs = []
    for seed in SEEDS:
        runs.append(scores_of(ht.NeuralHawkes, splits, seed))
        show(f"NeuralHawkes, seed {seed}", runs[-1])
    show("NeuralHawkes, the mean", np.mean(runs, 0).tolist())


def taxi() -> None:
    compare("Taxi", [taxi_split()])


def taobao() -> None:
    compare("Taobao, by five folds", list(taobao_folds()))


def amazon() -> None:
    compare("Amazon, a subset", [Split(read("amazon_train"), None, read("amazon_test"))])


def peer_batches(events: ht.Events, size: int, is_shuffled: bool = False) -> Iterator[dict[str, Tensor]]:
    """As EasyTPP's tokenizer lays them out."""
    times, nodes, lengths = events.to_padded()
    is_event = torch.arange(times.shape[1]) < lengths[:, None]
    whole = {
        "time_seqs": times.float(),
        "time_delta_seqs": (times.diff(prepend=times[:, :1]) * is_event).float(),
        "type_seqs": nodes.masked_fill(~is_event, events.num_nodes),
        "seq_non_pad_mask": is_event,
    }
    order = torch.randperm(len(times)) if is_shuffled else torch.arange(len(times))
    for chosen in order.split(size):
        yield {name: values[chosen] for name, values in whole.items()}


def peer_loss(model: nn.Module, batch: dict[str, Tensor]) -> Tensor:
    return model.loglike_loss(**batch)[0]  # type: ignore[operator]


@torch.no_grad()
def peer_score(model: nn.Module, events: ht.Events) -> float:
    return -sum(float(peer_loss(model, batch)) for batch in peer_batches(events, 50)) / len(events)


@torch.no_grad()
def peer_predictions(model: nn.Module, events: ht.Events) -> list[float]:
    """The accuracy and the errors as `ht.next_event` defines them, by quadrature of the model's own rates."""
    waits = torch.logspace(-4, 2, 400)
    widths = waits.diff(prepend=torch.zeros(1))
    middles = waits - widths / 2
    found = []
    for batch in peer_batches(events, 10):
        times, gaps, nodes, is_event = batch.values()
        rates = model.compute_intensities_at_sample_times(times, gaps, nodes, middles.expand(*times.shape, -1))  # type: ignore[operator]
        rates = rates[:, :-1][is_event[:, 1:]]
        totals = rates.sum(2)
        survival = torch.exp(-(totals * widths).cumsum(1))
        chances = -survival.diff(prepend=torch.ones(len(rates), 1))
        likeliest = (chances[..., None] * rates / totals[..., None].clamp(min=1e-30)).sum(1).argmax(1)
        observed = gaps[:, 1:][is_event[:, 1:]]
        means = chances @ middles / chances.sum(1)
        medians = middles[(survival < 0.5).int().argmax(1)]
        is_right = likeliest == nodes[:, 1:][is_event[:, 1:]]
        found.append(torch.stack([is_right, (means - observed).square(), (medians - observed).abs()]))
    accuracy, square, absolute = torch.cat(found, 1).mean(1).tolist()
    return [accuracy, math.sqrt(square), absolute]


def easytpp() -> None:
    """Its neural Hawkes process, by Adam, at the epoch that is best on the validation sequences."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    train, validation, test = taxi_split()
    assert validation is not None
    size = train.num_nodes
    config = importlib.import_module("easy_tpp.config_factory").ModelConfig(
        hidden_size=64, num_event_types=size, num_event_types_pad=size + 1, event_pad_index=size, use_mc_samples=False
    )
    model = importlib.import_module("easy_tpp.model").NHP(config)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "max", factor=0.3, patience=10)
    began = time.process_time()
    scores: list[float] = []
    while time.process_time() - began < PEER_SECONDS:
        for batch in peer_batches(train, 64, is_shuffled=True):
            optimizer.zero_grad()
            (peer_loss(model, batch) / batch["seq_non_pad_mask"].sum()).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
        scores.append(peer_score(model, validation))
        scheduler.step(scores[-1])
        if scores[-1] == max(scores):
            best = copy.deepcopy(model)
            best_seconds = time.process_time() - began
        elif len(scores) - np.argmax(scores) > PEER_PATIENCE:
            break
    seconds = time.process_time() - began
    best.loss_integral_num_sample_per_step = 200  # so that its integrals are close
    header("Taxi, in EasyTPP", *COLUMNS)
    show("NHP", [peer_score(best, test), *peer_predictions(best, test), seconds])
    print(f"Its best epoch was number {np.argmax(scores) + 1} of {len(scores)}, after {best_seconds:.0f} seconds.")


if __name__ == "__main__":
    main(__doc__, taxi, taobao, amazon, easytpp)
