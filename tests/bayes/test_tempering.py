"""Raised valleys leave the posterior as it is, and a run is lengthened only where that helps."""

import numpy as np
import pytest
from helpers import CASES
from test_samplers import assert_means

import hawkestorch as ht
from hawkestorch.bayes.aggregated import AggregatedChain
from hawkestorch.bayes.chains import Plan
from hawkestorch.bayes.convergence import worst_diagnostics
from hawkestorch.bayes.tempering import lifts_for


def two_humps(random, apart=5, size=4000):
    return np.exp(random.normal(size=size) + apart * random.integers(2, size=size))


def test_a_valley_is_raised_by_its_depth_and_a_single_mode_not_at_all():
    random = np.random.default_rng(0)
    lifts = lifts_for(np.column_stack([two_humps(random, size=40_000), random.gamma(2, size=40_000)]))
    knots = lifts[0, 0] + lifts[0, 1] * np.arange(lifts.shape[1] - 2)
    depth = 2.5**2 / 2 - np.log(2)
    np.testing.assert_allclose(np.interp([-1, 2.5, 6], knots, lifts[0, 2:]), [0, depth, 0], atol=0.4)
    assert not lifts[1, 2:].any()


def test_a_valley_that_two_entries_share_is_raised_once():
    values = two_humps(np.random.default_rng(0))
    assert lifts_for(np.column_stack([values, 3 * values]))[:, 2:].any(1).sum() == 1


def test_valleys_that_no_draw_has_seen_are_raised_only_so_far_in_all():
    values = two_humps(np.random.default_rng(0), 30)
    assert 0 < lifts_for(np.tile(values[:, None], 25))[:, 2:].max(1).sum() <= 8


@pytest.mark.parametrize("in_space", [False, True])
def test_a_lift_leaves_the_known_posterior_as_it_is(in_space):
    """All events share one place, where the spread's density is the background's, so space adds nothing."""
    case, random = CASES["aggregated posterior"], np.random.default_rng(0)
    times = np.repeat(np.arange(10) + 0.5, np.ravel(case["data"]["counts"]))
    priors = [[0.0, *pair, 0] for pair in case["gamma_priors_shape_rate"].values()]
    if in_space:
        coarse = ht.Events(times, locations=np.full((len(times), 2), 0.5), end=10).coarsen(1, 0)
        background = ht.backgrounds.Uniform([0, 1, 0, 1])
        priors.append([1.0, 1e12, 1e12 / (2 * np.pi), 0])
    else:
        coarse, background = ht.Events(times, end=10).coarsen(1), None
    guess = np.array([0.5, 0.5, 2, 1 / (2 * np.pi)])[: len(priors)]
    chain = AggregatedChain(coarse, background, 0.0, np.array(priors), guess, random)
    draws = np.empty((20_000, len(priors)))
    chain.advance(draws[:500], 1, True)
    chain.temper(np.tile(two_humps(random, 6)[:, None] ** 0.25, len(priors)) / 2)
    chain.advance(draws, 1, False)
    assert chain.state.sweeps[0] > 2 * len(draws)
    for values, (name, mean) in zip(draws.T, case["posterior_means"].items(), strict=False):
        assert_means(values[None], mean, case["standard_errors_of_these_means"][name], name)


class Switch:
    """Noise about a level that changes sign with some probability in each sweep."""

    def __init__(self, random, number, chance):
        self.random, self.level, self.chance, self.thins = random, (-1) ** number, chance, []

    def advance(self, out, thin, tuning):
        self.thins.append(thin)
        levels = self.level * (-1) ** self.random.binomial(thin, self.chance, len(out)).cumsum()
        self.level = levels[-1]
        out[:, 0] = 5 * levels + self.random.normal(size=len(out))

    def temper(self, draws):
        pass


def run_switches(chance, draws=1000, thin=None, work=40_000):
    made = []

    def start(random, number):
        made.append(Switch(random, number, chance))
        return made[-1]

    found = Plan(4, draws, 100, thin, 0, False).run(start, {"level": (1,)}, work)
    return found["level"], max(made[0].thins)


def test_slow_chains_run_on_until_they_agree():
    draws, thin = run_switches(0.002)
    r_hat, effective = worst_diagnostics(draws)
    assert draws.shape == (4, 1000, 1) and thin >= 8
    assert r_hat < 1.05 and effective > 100
    assert_means(draws, 0, 0, "level")


@pytest.mark.parametrize(
    ("options", "thin"),
    [
        pytest.param({"chance": 0.2}, 1, id="they agree"),
        pytest.param({"chance": 0}, 8, id="they are stuck"),
        pytest.param({"chance": 0.002, "thin": 2}, 2, id="thin is given"),
        pytest.param({"chance": 0.002, "draws": 200}, 1, id="a quick look"),
        pytest.param({"chance": 0.002, "work": 1e6}, 2, id="large data"),
        pytest.param({"chance": 0.002, "work": 1e8}, 1, id="huge data"),
    ],
)
def test_a_run_is_no_longer_than_helps_or_is_wanted(options, thin):
    assert run_switches(**options)[1] == thin
