"""Newton's method and its search, with a decay for each pair. `test_newton.py` has the conditions of optimality."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, quiet_fit

import hawkestorch as ht
from hawkestorch.data.extents import Delays
from hawkestorch.models.model import adopt
from hawkestorch.ops.cpu.newton.pair_steps import derivatives
from hawkestorch.optimization.information import Information
from hawkestorch.optimization.newton import pair_problem, pair_search
from hawkestorch.optimization.penalties import Separable

pytestmark = pytest.mark.filterwarnings(
    "ignore:The spectral radius", "ignore:.*share their time", "ignore:.*at the limit", "ignore:The fit stopped"
)


def literal_loss(times, nodes, weights, target, spans, values):
    """Of one target and one sequence, as sums over pairs. The values are a baseline, links and log decays."""
    links, log_decays = values[1:].reshape(2, 2, -1)[:, nodes]
    decays = np.exp(log_decays)
    offspring = weights[:, None] * links
    loss = 0.0
    for start, end in spans:
        first, last = (np.maximum(edge - times, 0)[:, None] for edge in (start, end))
        loss += values[0] * (end - start) + (offspring * (np.exp(-decays * first) - np.exp(-decays * last))).sum()
        lags = times[(nodes == target) & (times >= start) & (times <= end), None, None] - times[:, None]
        excited = (lags > 0) * offspring * decays * np.exp(-decays * lags.clip(0))
        loss -= np.log(values[0] + excited.sum((1, 2))).sum()
    return loss


@pytest.mark.parametrize("target", [0, 1])
def test_the_pass_has_the_derivatives_of_the_literal_loss(target):
    """With ties, a history, weights, a period that all nodes missed and one that only the first did."""
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 100, 900)).round(1)
    nodes = (random.random(900) < 0.1).astype(int)
    is_seen = ~((times > 40.05) & (times < 45.05)) & ~((times > 70.05) & (times < 72.05) & (nodes == 0))
    times, nodes = times[is_seen], nodes[is_seen]
    marks = random.uniform(0.5, 2, len(times))
    periods = pd.DataFrame({"node": [None, 0], "start": [40.05, 70.05], "end": [45.05, 72.05]}, dtype=object)
    events = ht.Events(times, nodes, marks=marks, start=10, end=100, unobserved=periods)
    spans = [[(10, 40.05), (45.05, 70.05), (72.05, 100)], [(10, 40.05), (45.05, 100)]][target]
    model = ht.Hawkes(2, 2, per_pair=True, mark_effect="proportional")
    design = model.engine.design(model.engine.shard(adopt(model, events)))
    problem = pair_problem.PairProblem(design, design.timeline, Separable(), Delays.of(design.timeline))
    values = np.array([0.7, 0.1, 0.2, 0.3, 0.15, *np.log([0.02, 30, 1, 5000])])

    def ours(values):
        return derivatives(*problem.target(target), values)

    def literal(values):
        return literal_loss(times, nodes, design.timeline.weights, target, spans, values)

    found = ours(values)
    assert found.value == pytest.approx(literal(values), rel=1e-12)
    for index, step in enumerate(1e-5 * np.eye(len(values))):
        slope = (literal(values + step) - literal(values - step)) / 2e-5
        assert found.slopes[index] == pytest.approx(slope, rel=1e-6, abs=1e-6)
        bends = (ours(values + step).slopes - ours(values - step).slopes) / 2e-5
        np.testing.assert_allclose(found.hessian[index], bends, rtol=1e-6, atol=1e-6)


def scales_far_apart(seed, count=1, end=1500):
    random = np.random.default_rng(seed)
    excitation = random.uniform(0.05, 0.35, (2, 2, count)) / count
    decay = 10 ** random.uniform(-1.5, 2.5, (2, 2, count))
    return ht.Hawkes(baseline=0.2, excitation=excitation, decay=decay).simulate(end, seed=seed)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [1, 2])
def test_the_default_is_as_good_as_many_random_starts(count, seed):
    events = scales_far_apart(seed, count)
    starts = 10 ** np.random.default_rng(seed).uniform(-2, 3, (20, 2, 2, count))
    found = [quiet_fit(ht.Hawkes(2, decay=start), events).log_likelihood for start in starts]
    result = quiet_fit(ht.Hawkes(2, count, per_pair=True), events)
    assert result.converged and result.log_likelihood > max(found) - 0.1


def test_samples_and_layouts_that_are_not_kept_change_nothing(monkeypatch):
    events = scales_far_apart(0, end=30_000)
    monkeypatch.setattr(pair_search, "SAMPLE_ROWS", (10**6,))
    best = quiet_fit(ht.Hawkes(2, per_pair=True), events).log_likelihood
    monkeypatch.setattr(pair_search, "SAMPLE_ROWS", (200, 3000))
    monkeypatch.setattr(pair_problem, "_KEPT_ROWS", 0)
    assert quiet_fit(ht.Hawkes(2, per_pair=True), events).log_likelihood == pytest.approx(best, abs=1e-3)


def test_a_resumed_fit_takes_the_same_steps(tmp_path):
    events = MODELS["per pair"]().simulate(300, seed=0)
    options = {"log_dir": tmp_path, "logger": False}
    whole = quiet_fit(ht.Hawkes(decay=np.ones((2, 2, 1))), events)
    assert not quiet_fit(ht.Hawkes(decay=np.ones((2, 2, 1))), events, max_passes=2, **options).converged
    assert quiet_fit(ht.Hawkes(decay=np.ones((2, 2, 1))), events, resume=True, **options) == whole


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_an_absurd_start_is_not_a_trap(size):
    events = MODELS["per pair"]().simulate(500, seed=0)
    best = quiet_fit(ht.Hawkes(2, per_pair=True), events).log_likelihood
    for start in {"excitation": size}, {"baseline": size}, {"decay": size}:
        result = quiet_fit(ht.Hawkes(2, per_pair=True, **start), events)
        assert result.log_likelihood == pytest.approx(best, abs=1e-6), start


@pytest.mark.parametrize("times", [[1.0], [1.0, 1.0, 1.0], [0.0, 2.0], [1.0, 1 + 1e-15, 1.5], [1e-200, 3e-200]])
def test_next_to_no_data_and_a_silent_node(times):
    events = ht.Events(times, end=2, num_nodes=2)
    model = ht.Hawkes(2, 2, per_pair=True)
    result = quiet_fit(model, events)
    assert result.converged and result.log_likelihood == pytest.approx(model(events).item())
    assert result.log_likelihood >= len(times) * (np.log(len(times) / 2) - 1) - 1e-6


def test_a_target_with_no_allowed_link_is_a_poisson_process():
    events = MODELS["per pair"]().simulate(300, seed=0)
    model = ht.Hawkes(2, per_pair=True, excitation=ht.excitations.Masked([[0, 0], [1, 1]]))
    assert quiet_fit(model, events).converged
    assert model.estimates()["baseline"][0] == pytest.approx((events.nodes == 0).sum() / 300)


def test_an_event_that_nothing_can_explain_is_refused():
    model = ht.Hawkes(baseline=[0.0], per_pair=True, fixed="baseline")
    with pytest.raises(ValueError, match="no positive rate"):
        quiet_fit(model, ht.Events([1, 1.5, 3], end=4))


@pytest.mark.parametrize(
    "make",
    [
        MODELS["per pair"],
        partial(MODELS["per pair"], excitation=ht.excitations.Masked([[1, 0], [1, 1]], 0.3)),
        partial(MODELS["per pair"], fixed="baseline"),
        partial(MODELS["geometric"], decay=[[0.4, 0.7], [0.2, 0.6]]),
    ],
    ids=["dense", "masked", "fixed baseline", "counts"],
)
def test_the_exact_information_is_that_of_differences(make):
    data = make().simulate(500, seed=0)
    information = Information(model := make(), model.engine.prepare(data))
    assert information.passes == 1
    exact = information.blocks()
    information.design_by_pair = None
    for ours, theirs in zip(exact.blocks, information.blocks().blocks, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
