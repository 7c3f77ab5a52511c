"""The likelihood of overdispersed counts."""

import numpy as np
import pytest
import torch
from helpers import MODELS, quiet_fit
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


def test_one_overdispersion_can_serve_all_nodes(tmp_path):
    counts = MODELS["histogram"](overdispersion=0.6).simulate(3000, seed=0)
    model = ht.HistogramHawkes(2, 3, overdispersion="shared")
    result = quiet_fit(model, counts)
    estimates = model.estimates()
    assert result.converged and estimates["overdispersion"].shape == ()
    assert result.log_likelihood == pytest.approx(ht.HistogramHawkes(**estimates)(counts).item(), rel=1e-12)
    assert abs(estimates["overdispersion"] - 0.6) < 3 * ht.standard_errors(model, counts)["overdispersion"] < 0.2
    assert ht.residuals(model, counts).dispersion_pvalue.min() > 0.001
    ht.save(model, tmp_path / "model")
    np.testing.assert_equal(ht.load(tmp_path / "model").estimates(), estimates)
    with pytest.raises(ValueError, match="'shared' or a value for each node; got 'pooled'"):
        ht.DiscreteHawkes(2, overdispersion="pooled")
