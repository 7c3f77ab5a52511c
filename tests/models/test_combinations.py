"""What the table refuses is refused, what it suggests works, and the linear combinations are right."""

import itertools
import re
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from combinations_page import PAGE, with_table
from helpers import BASELINES, Weibull, quiet_fit
from literal import log_likelihood

import hawkestorch as ht
from hawkestorch.data.shard import DataScales
from hawkestorch.models.combinations import CONFLICTS, FIT_CONFLICTS, MODEL_CONFLICTS
from hawkestorch.models.features import Feature
from hawkestorch.models.model import adopt
from hawkestorch.optimization.job import Job
from hawkestorch.support.team import Team


class OwnExcitation(ht.excitations.Dense):
    pass


def arguments_for(feature):
    """The constructor's arguments that give a model this feature, with its `family` if that is not `Hawkes`."""
    return {
        Feature.DECAY: {"decay": [1.0]},
        Feature.NUM_DECAYS: {"num_decays": 3},
        Feature.PER_PAIR: {"per_pair": True},
        Feature.PER_TARGET: {"per_target": True, "response": "rectified"},
        Feature.POWER_LAW: {"kernel": ht.kernels.PowerLaw()},
        Feature.SPLINE: {"kernel": ht.kernels.Spline(5)},
        Feature.SIGNED_SPLINE: {"kernel": ht.kernels.Spline(5), "response": "rectified"},
        Feature.OWN_KERNEL: {"kernel": Weibull()},
        Feature.NO_EXPONENTIALS: {"kernel": Weibull()},
        Feature.RESPONSE: {"response": "rectified"},
        Feature.COUNT_RESPONSE: {"family": ht.HistogramHawkes, "max_lag": 2, "response": "exponential"},
        Feature.LINEAR: {"response": None},
        Feature.LOW_RANK: {"excitation": ht.excitations.LowRank(1)},
        Feature.GRAPH: {"excitation": ht.excitations.Graph([[0, 1], [1, 0]])},
        Feature.OWN_EXCITATION: {"excitation": OwnExcitation()},
        Feature.EXCITATION_MODULE: {"excitation": ht.excitations.LowRank(1)},
        Feature.MASK: {"family": ht.DiscreteHawkes, "mask": [[1]]},
        Feature.VARYING_BASELINE: {"baseline": ht.baselines.Periodic(7, 2)},
        Feature.SMOOTH_BASELINE: {"baseline": ht.baselines.Fourier(5, 1)},
        Feature.WALKING_BASELINE: {"baseline": ht.baselines.Walk(0.1)},
        Feature.CHOSEN_STEP: {"transmission": ht.baselines.Walk(pieces=4)},
        Feature.RENEWAL: {"renewal": True},
        Feature.TRANSMISSION: {"transmission": ht.baselines.Piecewise([50])},
        Feature.PROFILE: {"family": ht.DiscreteHawkes, "profile": [1, 2]},
        Feature.MARK_EFFECT: {"mark_effect": "proportional"},
        Feature.UNMARKED: {"family": ht.DiscreteHawkes, "marked": False},
        Feature.FLAG_VALUES: {"mark_probability": 0.5},
        Feature.CONSTANT_JUMPS: {"family": ht.MarkedHawkes, "jump_size": 1},
        Feature.GAMMA_JUMPS: {"jump_shape": 1},
        Feature.OVERDISPERSION: {"family": ht.DiscreteHawkes, "overdispersion": True},
        Feature.LEARNED_SHAPE: {"kernel": Weibull()},
        Feature.NO_FREE_LINKS: {"excitation": ht.excitations.LowRank(1)},
        Feature.FIXED_LINKS: {"excitation": 0.3, "fixed": ["excitation"]},
        Feature.LEARNED_BASELINE_SHAPE: {"baseline": ht.baselines.Fourier(5, 1)},
        Feature.SEASON_AND_PAIRS: {"baseline": ht.baselines.Seasonal(trend=1), "per_pair": True},
        Feature.LEARNED_COEFFICIENT: {"mark_effect": "exponential"},
        Feature.SPACE: {"family": ht.SpatioTemporalHawkes},
        Feature.SMOOTHED: {"family": ht.ETAS, "spread": True, "background": ht.backgrounds.Smoothed()},
        Feature.RIDGE_WITHOUT_DECAYS: {"kernel": ht.kernels.Spline(5, 3)},
        Feature.OTHER_BACKEND: {"backend": "torch"},
        Feature.ETAS: {"family": ht.ETAS, "spread": True},
        Feature.ETAS_IN_TIME: {"family": ht.ETAS},
        Feature.SEVERAL_NODES: {"num_nodes": 2},
        Feature.GEOGRAPHY: {"region": [0, 1, 0, 1]},
        Feature.OTHER_BACKGROUND: {"background": [[1, 2]]},
        Feature.NUMBA: {"backend": "numba"},
        Feature.TORCH: {"backend": "torch"},
        Feature.TRITON: {"backend": "triton"},
    }.get(feature, {})


FIT_OPTIONS = {
    Feature.NEWTON: {"optimizer": "newton"},
    Feature.RANKS_WITHOUT_NEWTON: {"optimizer": "lbfgs"},
    Feature.PER_LINK: {"penalty": ht.penalties.PerLink()},
    Feature.SIZE_PENALTY: {"penalty": ht.penalties.Ridge()},
    Feature.CAPPED_L1: {"penalty": ht.penalties.L1(cap=0.1)},
    Feature.OTHER_PENALTY: {"penalty": ht.penalties.Nuclear()},
    Feature.RIDGE_WITHOUT_DECAYS: {"penalty": ht.penalties.ElasticNet()},
}


def model_with(*features):
    arguments = {}
    for feature in features:
        arguments |= arguments_for(feature)
    return arguments.pop("family", ht.Hawkes)(**arguments)


def message_of(conflict, other):
    pair = f"{conflict.feature.value} cannot be combined with {other.value}"
    return re.escape(f"{pair}: {conflict.reason}. The nearest that works is {conflict.nearest}".replace("`", ""))


def pairs_in(conflicts):
    cases = [
        pytest.param(conflict, other, id=f"{conflict.feature.name}-{other.name}")
        for conflict in conflicts
        for other in conflict.others
    ]
    return pytest.mark.parametrize(("conflict", "other"), cases)


def test_the_manual_holds_the_table():
    page = PAGE.read_text(encoding="utf-8")
    assert page == with_table(page), "run python -m tests.combinations_page"


def test_every_feature_is_in_the_table():
    assert {each for row in CONFLICTS for each in (row.feature, *row.others)} == set(Feature)


@pairs_in(MODEL_CONFLICTS)
def test_a_constructor_refuses_each_pair_and_builds_the_nearest(conflict, other):
    with pytest.raises(ValueError, match=message_of(conflict, other)):
        model_with(conflict.feature, other)
    assert eval(conflict.nearest, {"ht": ht, "kernel": Weibull()}).estimates()


def some_events():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 100, 150))
    return ht.Events(times, end=100, marks=3 + random.exponential(0.4, 150), locations=random.uniform(0, 10, (150, 2)))


def begin_on_two_ranks(model, data, penalty=None, optimizer="auto"):
    """What the first of two processes does before they meet."""
    record = adopt(model, data)
    job = Job(model, penalty, optimizer, None, 0)
    shard = model.engine.shard(record, 0, 1 if job.shares_targets else 2)
    job.begin(shard, DataScales.of(record), torch.device("cpu"), Team(0, 2 if job.shares_targets else 1))


@pairs_in(FIT_CONFLICTS)
@pytest.mark.filterwarnings("ignore")
def test_a_fit_refuses_each_pair_and_runs_the_nearest(conflict, other):
    model = model_with(conflict.feature, other)
    data = ht.Counts(np.arange(60)[:, None] % 4) if hasattr(model, "bin_width") else some_events()
    options = FIT_OPTIONS.get(conflict.feature, {}) | FIT_OPTIONS.get(other, {})
    fit = begin_on_two_ranks if other in (Feature.SEVERAL_RANKS, Feature.RANKS_WITHOUT_NEWTON) else quiet_fit
    with pytest.raises(ValueError, match=message_of(conflict, other)):
        fit(model, data, **options)
    briefly = SimpleNamespace(fit=partial(quiet_fit, max_passes=3), penalties=ht.penalties)
    assert np.isfinite(eval(conflict.nearest, {"ht": briefly, "model": model, "data": data}).log_likelihood)


def test_counts_and_space_take_a_low_rank_with_a_decay_for_each_pair():
    assert ht.DiscreteHawkes(2, excitation=ht.excitations.LowRank(1), per_pair=True).per_pair
    assert ht.SpatioTemporalHawkes(2, excitation=ht.excitations.LowRank(1)).per_pair


def test_a_refused_model_leaves_its_parts_as_they_were():
    excitation = ht.excitations.Dense(-0.1)
    with pytest.raises(ValueError, match="cannot be combined"):
        ht.Hawkes(excitation=excitation, response="rectified", per_pair=True)
    with pytest.raises(ValueError, match="negative"):
        ht.Hawkes(excitation=excitation)


KERNELS = {
    "exponential": lambda: {"decay": [0.7, 9]},
    "power law": lambda: {"kernel": ht.kernels.PowerLaw(0.2, 1.6, span=8000)},
    "spline": lambda: {"kernel": ht.kernels.Spline(4, 3)},
    "own": lambda: {"kernel": Weibull()},
}
COMPONENTS = {"exponential": 2, "power law": 1, "spline": 5, "own": 1}
EXCITATIONS = "dense", "masked", "low rank", "graph"
MARKS = {"mark_effect": "exponential", "mark_coefficient": 0.7, "mark_reference": 5, "marks": [4, 4.5, 6]}


def excitation_of(kind, components):
    shares = np.arange(1, components + 1) / np.arange(1, components + 1).sum()
    if kind == "low rank":
        return ht.excitations.LowRank(1, np.multiply.outer([[0.3], [0.4]], shares), [[1], [0.4]])
    if kind == "graph":
        return ht.excitations.Graph([[0, 0.5], [2, 0]], own=0.3 * shares, neighbours=[0.15 * shares])
    if kind == "masked":
        return ht.excitations.Masked([[1, 0], [1, 1]], np.multiply.outer([[0.3, 0], [0.4, 0.2]], shares))
    return np.multiply.outer([[0.3, 0.05], [0.4, 0.2]], shares)


@pytest.mark.parametrize(
    ("kernel", "baseline", "marks", "excitation"),
    list(itertools.product(KERNELS, ["constant", "varying"], ["marks", "no marks"], EXCITATIONS)),
)
def test_every_linear_combination_has_the_literal_likelihood(kernel, baseline, marks, excitation):
    model = ht.Hawkes(
        baseline=[0.6, 0.2] if baseline == "constant" else BASELINES["fourier"](),
        excitation=excitation_of(excitation, COMPONENTS[kernel]),
        **KERNELS[kernel](),
        **MARKS if marks == "marks" else {},
    )
    events = model.simulate(40, seed=0)
    assert len(events) > 20
    assert model(events).item() == pytest.approx(log_likelihood(model, events), rel=1e-9)


class Squared(ht.responses.Rectified):
    def rates_of(self, drives):
        return drives.clip(0) ** 2


class Capped(ht.responses.Softplus):
    def rates_of(self, drives):
        return super().rates_of(drives).clip(max=1e6)


class LearnedScale(ht.responses.Softplus):
    def __init__(self):
        super().__init__()
        self.scale = torch.ones((), requires_grad=True)


class Gentle(ht.responses.Rectified):
    scale = 0.3

    def rates_of(self, drives):
        return 0.3 * np.logaddexp(0, drives / 0.3)


@pytest.mark.parametrize(
    ("response", "message"), [(Squared, "rates_of"), (Capped, "rates_of"), (LearnedScale, "scale")]
)
def test_a_response_with_other_rates_is_refused(response, message):
    with pytest.raises(ValueError, match=f"{response.__name__}.*{message}"):
        ht.Hawkes(response=response())


def test_a_subclass_with_the_same_rates_works_throughout():
    own, built_in = (
        ht.Hawkes(baseline=[1], excitation=[[[-0.3]]], decay=[2], response=response)
        for response in (Gentle(), ht.responses.Softplus(0.3))
    )
    events = built_in.simulate(200, seed=0)
    np.testing.assert_array_equal(own.simulate(200, seed=0).times, events.times)
    np.testing.assert_array_equal(own.intensity(events, [3, 50]), built_in.intensity(events, [3, 50]))
    assert own(events).item() == built_in(events).item()
    assert quiet_fit(own, events).log_likelihood == quiet_fit(built_in, events).log_likelihood
