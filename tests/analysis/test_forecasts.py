"""The rate ahead, and cascades that run to their end."""

import math

import numpy as np
import pytest
from helpers import MODELS
from literal import expected_counts
from prediction_cases import IN_BINS, every_model

import hawkestorch as ht


@every_model
def test_the_rate_ahead_integrates_to_the_expected_count(name):
    model = MODELS[name]()
    history = model.simulate(12, seed=3)
    ahead = ht.forecast(model, history, 3, paths=4000, seed=0)
    if name in IN_BINS:
        np.testing.assert_allclose(ahead.rate([14, 12, 13]).sum(0), expected_counts(model, history, 3), rtol=1e-9)
        return
    integral = ahead.rate(12 + (np.arange(300) + 0.5) / 100).sum(0) / 100
    assert integral == pytest.approx(expected_counts(model, history, 3), rel=1e-3 if ahead.exact else 0.04)
    with pytest.raises(ValueError, match="before the forecast's start"):
        ahead.rate(11)


@every_model
def test_a_cascade_runs_to_its_end(name):
    model = MODELS[name]()
    history = model.simulate(12, seed=3)
    ahead = ht.forecast(model, history, math.inf, paths=20_000, seed=0)
    variances = np.maximum(ahead.counts.var(0), ahead.mean)  # a cascade that is all but over draws only zeros
    assert ahead.exact and (np.abs(ahead.counts.mean(0) - ahead.mean) <= 4 * np.sqrt(variances / 20_000)).all()
    assert (
        np.isfinite(ahead.waits).tolist() == ahead.counts.any(1).tolist() and len(ahead.to_frame()) == model.num_nodes
    )
    longest = ahead.path(int(ahead.counts.sum(1).argmax()))
    assert (longest.num_events if name in IN_BINS else len(longest)) == ahead.counts.sum(1).max()


def test_a_cascades_final_size():
    seed = ht.Events([0.0], end=0)
    assert ht.forecast(ht.Hawkes(baseline=[1], excitation=0.75, decay=2), seed, np.inf).final_size == pytest.approx([4])
    with pytest.raises(ValueError, match="explosive.*final size"):
        ht.forecast(ht.Hawkes(baseline=[1], excitation=1.2, decay=2), seed, np.inf)
