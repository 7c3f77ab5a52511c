"""What each rank runs in `test_sequences.py`, under torchrun. Each writes its findings to a JSON file."""

import json
import sys
from functools import partial
from pathlib import Path

import lightning.pytorch as lightning
import numpy as np
import torch
from helpers import pair_model, quiet_fit

import hawkestorch as ht

BARE = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False}
BARE |= {"enable_progress_bar": False, "enable_model_summary": False}


def sequences(count, seed, longest=30):
    ends = np.random.default_rng(seed).uniform(0.1, longest, count)
    return ht.Events.stack(pair_model().simulate(end, seed=1000 * seed + place) for place, end in enumerate(ends))


def findings(test, devices):
    """Batches of two leave one rank with nothing in the last of each pass, since every count is odd."""
    train, validation = sequences(9, 0), sequences(5, 1)
    data = ht.training.SequenceDataModule(train, validation, test, batch_size=2, seed=0)
    module = ht.training.SequenceModule(ht.Hawkes(test.num_nodes), partial(torch.optim.SGD, lr=0.05))
    trainer = lightning.Trainer(max_epochs=2, devices=devices, gradient_clip_val=0.5, **BARE)
    trainer.fit(module, data)
    found = {name: value.item() for name, value in trainer.callback_metrics.items()}
    found |= trainer.test(module, data, verbose=False)[0]
    found["predictions"] = torch.cat(trainer.predict(module, data)).tolist()
    optimizer = ht.training.AdamW(batch_size=2)
    result = quiet_fit(ht.Hawkes(2), train, optimizer=optimizer, seed=0, max_passes=3, devices=devices)
    return found | {"fit": result.log_likelihood}


def taxi(folder, devices):
    test = ht.read_events(Path(folder, "sequences/taxi_test.csv.gz"), sequence="sequence", node="type", seeds=True)
    module = ht.training.SequenceModule(ht.Hawkes(10, baseline=0.2, excitation=0.05, decay=3))
    data = ht.training.SequenceDataModule(test, test=test, batch_size=57)
    score = lightning.Trainer(devices=devices, **BARE).test(module, data, verbose=False)[0]["log_likelihood/test"]
    return score, module.model(test).item() / len(test)


if __name__ == "__main__":
    if sys.argv[1:] == ["spawn"]:
        options = {"devices": 2, "strategy": "ddp_spawn", "validation": sequences(5, 1)}
        found = {}
        for name, more in {"lbfgs": {}, "adamw": {"max_passes": 3, "seed": 0}}.items():
            model = ht.Hawkes(2)
            result = quiet_fit(model, sequences(9, 0), optimizer=name, **options, **more)
            found[name] = [result.log_likelihood, model(sequences(9, 0)).item(), result.passes]
        Path("spawn.json").write_text(json.dumps(found))
    else:
        found = findings(sequences(7, 2), 2)
        found["taxi"] = taxi(sys.argv[1], 2) if sys.argv[1:] else None
        Path(f"{torch.distributed.get_rank()}.json").write_text(json.dumps(found))
