"""What each rank runs in `test_distributed.py`, under torchrun. Rank 0 prints the findings as JSON."""

import json
import sys
import warnings
from unittest import mock

import lightning.pytorch as lightning
import numpy as np
import torch
import torch.distributed as distributed
from helpers import HOLES, MODELS, neuron, pair_model, quiet_fit, sparse_network, spikes, without

import hawkestorch as ht
from hawkestorch.data.shard import DataScales
from hawkestorch.data.views import record_of
from hawkestorch.optimization.objective import Objective
from hawkestorch.training.ranks import Ranks, Status

FAMILIES = "proportional marks", "marks, periodic", "geometric, all", "histogram", "gamma jumps", "space, mixture"
FAMILIES += "power law", "power law, tapered, marks", "own kernel, all", "space, all", "histogram, parts"
FAMILIES += ("spline, exponential marks",)


def data_sets():
    random = np.random.default_rng(0)

    def events(times, **window):
        return ht.Events(times, random.integers(0, 2, len(times)), num_nodes=2, **{"end": 60} | window)

    plain = random.uniform(0, 60, 150)
    return {
        "plain": events(plain),
        "a tie run across every cut": events(np.r_[random.uniform(0, 60, 20), np.full(100, 30.0)]),
        "a rank with no events": events([7.0]),
        "a rank with only history": events(plain, start=45),
        "sequences": ht.Events.stack([events(plain[:100]), events([]), events(plain[100:], start=9), events([1.0])]),
    }


def one_pass(model, events, rank, size):
    """The loss and gradient that the leader gets."""
    objective = Objective(
        model, model.engine.shard(events, rank, size), DataScales.of(events), ht.penalties.ElasticNet(3.0)
    )
    ranks, coordinates, visits = Ranks(objective), objective.coordinates, []

    def work():
        visits.append((ranks.evaluate if size > 1 else objective.iterate)(coordinates.read()))
        return Status()

    ranks.step(work) if size > 1 else work()
    return visits and np.r_[visits[0].loss, visits[0].gradient]


@mock.patch("hawkestorch.design.screen.LEAST_FEATURES", 0)
def fits_by_target(folder, **options):
    """Each fit's log-likelihood and links. The first is stopped and resumed."""
    truth = sparse_network(70)
    events = truth.simulate(400, seed=0)
    stopped = {"penalty": ht.penalties.PerLink(), "log_dir": folder, "logger": False}
    quiet_fit(ht.Hawkes(70), events, max_passes=1, **stopped, **options)
    pair = pair_model().simulate(400, seed=0)
    jobs = {
        "PerLink": (ht.Hawkes(70), events, stopped | {"resume": True}),
        "L1": (ht.Hawkes(70), events, {"penalty": ht.penalties.L1(40.0), "optimizer": "newton"}),
        "Newton": (ht.Hawkes(2, 2), pair, {"optimizer": "newton"}),
        "by pair": (ht.Hawkes(2, per_pair=True), pair, {"optimizer": "newton"}),
        "spline": (ht.Hawkes(2, kernel=ht.kernels.Spline(4, 4)), pair, {"penalty": ht.penalties.PerLink()}),
    }
    found = {}
    for name, (model, data, own) in jobs.items():
        result = quiet_fit(model, data, **own, **options)
        links = np.flatnonzero(model.estimates()["excitation"].any(2))
        found[name] = [result.log_likelihood, result.converged, links.tolist()]
    return found


def main():
    warnings.simplefilter("ignore")
    distributed.init_process_group("gloo")
    rank, size, errors = distributed.get_rank(), distributed.get_world_size(), {}
    models = {name: MODELS[name] for name in ("dense", "per pair", "low rank", "sum")}
    models["a decay that spans the ranks"] = lambda: pair_model(decay=[0.01], batch_size=13)
    models["torch"] = lambda: pair_model(decay=[0.05], backend="torch")
    for data_name, events in data_sets().items():
        for model_name, make in models.items():
            restated = make().engine.prepare(events)
            shared = one_pass(make(), restated, rank, size)
            if rank == 0:
                alone = one_pass(make(), restated, 0, 1)
                errors[f"{data_name}, {model_name}"] = np.max(np.abs(shared - alone) / np.maximum(np.abs(alone), 1))
    for name in FAMILIES:
        drawn = MODELS[name]().simulate(40, seed=0)
        for data_name, data in (
            ("history", drawn.split(0.5)[1]),
            ("next to nothing", drawn.window(0, 1)),
            ("holes", without(drawn, HOLES)[0]),
        ):
            shared = one_pass(MODELS[name](), record_of(data), rank, size)
            if rank == 0:
                alone = one_pass(MODELS[name](), record_of(data), 0, 1)
                errors[f"{data_name}, {name}"] = np.max(np.abs(shared - alone) / np.maximum(np.abs(alone), 1))

    train, test = MODELS["fourier"]().simulate(400, seed=0).split(0.8)
    fits = {}
    for optimizer in "lbfgs", "adam":
        options = {"validation": test, "penalty": ht.penalties.L1(2.0), "optimizer": optimizer}
        model = ht.Hawkes(2, baseline=ht.baselines.Fourier(5, 1))
        result = quiet_fit(model, train, devices=size, **options)
        fits[optimizer] = [
            result.log_likelihood,
            result.validation_log_likelihood,
            model(train).item(),
            result.converged,
        ]

    fits["neuron"] = quiet_fit(neuron(), spikes(), devices=size).log_likelihood

    fits["by target"] = fits_by_target("by target", devices=size)

    bare = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    module = ht.training.HawkesModule(ht.Hawkes(2))
    trainer = lightning.Trainer(accelerator="cpu", devices=size, strategy="ddp", max_epochs=200, **bare)
    trainer.fit(module, ht.training.EventsDataModule(train))
    fits["own trainer"] = module.model(train).item()
    try:
        quiet_fit(ht.Hawkes(2), pair_model().simulate(50, seed=rank), devices=size)
    except ValueError as error:
        fits["different data"] = str(error)

    every = [None] * size
    distributed.all_gather_object(every, fits)
    if rank == 0:
        json.dump({"errors": errors, "fits": every}, sys.stdout)
    distributed.barrier()  # or torch 2.6 can deadlock, destroying the group while it frees the last tensors
    distributed.destroy_process_group()


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
