"""The likelihood of overdispersed counts."""

import numpy as np
import pytest
import torch
from helpers import MODELS
from literal import log_likelihood

import hawkestorch as ht
from hawkestorch.data.views import record_of


def test_overdispersion_keeps_its_digits_near_poisson():
    counts = ht.Counts(np.random.default_rng(0).poisson(50, (200, 1)))
    values = {"baseline": [30], "excitation": 0.4, "decay": 0.5}
    assert ht.DiscreteHawkes(**values, overdispersion=1e-14)(counts).item() == pytest.approx(
        ht.DiscreteHawkes(**values)(counts).item(), rel=1e-11
    )
    for overdispersion in 0.0099, 0.0101, 1e-4:  # on either side of the change of formula
        model = ht.DiscreteHawkes(**values, overdispersion=overdispersion)
        assert model(counts).item() == pytest.approx(log_likelihood(model, counts), rel=1e-10)


@pytest.mark.parametrize("name", ["geometric, all, overdispersed", "histogram, overdispersed"])
def test_overdispersed_counts_in_blocks_and_ranks(name, monkeypatch):
    model = MODELS[name]()
    counts = model.simulate(100, seed=0).window(20)
    expected = model(counts)
    slopes = torch.autograd.grad(expected, list(model.parameters()))
    monkeypatch.setattr("hawkestorch.ops.every_bin._BLOCK_ENTRIES", 50)
    value = sum(model.engine.log_likelihood(model.engine.shard(record_of(counts), rank, 3)) for rank in range(3))
    torch.testing.assert_close((value, torch.autograd.grad(value, list(model.parameters()))), (expected, slopes))
    assert ht.residuals(model, model.simulate(20_000, seed=0)).dispersion == pytest.approx([1, 1], abs=0.06)
