"""The wait for the next event, and its node."""

import math

import numpy as np
import pytest
import scipy
from helpers import MODELS
from literal import rates as literal_rates
from prediction_cases import IN_TIME, rebuilt

import hawkestorch as ht


@pytest.mark.filterwarnings("ignore:.*supposes")
@pytest.mark.parametrize("name", [name for name in IN_TIME if not name.startswith("spline")])
def test_the_next_event_is_as_a_plain_integral_says(name):
    model = MODELS[name]()
    whole = model.simulate(12, seed=3)
    found = ht.next_event(model, whole.window(2))
    skipped = len(whole) - len(found.wait)
    tolerance = 1e-6 if model.process.baseline.is_constant and "own" not in name else 0.005
    waits = np.append(0, np.geomspace(1e-9, 80, 20_001))
    for index in 0, 1, len(found.wait) - 1:
        since = whole.times[skipped + index - 1] if index else 2
        past = rebuilt(whole, slice(skipped + index), end=since + 81)
        rates = model.engine.rates(model.engine.prepare(past), since + waits + 1e-13)
        passed = scipy.integrate.cumulative_trapezoid(rates.sum(1), waits, initial=0)
        assert found.wait[index] == pytest.approx(np.interp(math.log(2), passed, waits), rel=max(tolerance / 5, 1e-6))
        chances = scipy.integrate.trapezoid(rates * np.exp(-passed)[:, None], waits, axis=0)
        assert found.node_probabilities[index] == pytest.approx(chances, abs=tolerance)
        assert found.mean_wait[index] == pytest.approx(
            scipy.integrate.trapezoid(np.exp(-passed), waits), rel=3 * tolerance
        )
        assert found.observed_wait[index] == whole.times[skipped + index] - since


def narrow_peak():
    """Nearly all offspring come within a twentieth of the longest lag, and the curves end in a jump."""
    excitation = np.zeros((2, 2, 43))
    excitation[1, 0, 30] = 0.6
    excitation[0, :, -1] = 0.3
    return ht.Hawkes(baseline=[0.3, 0.05], excitation=excitation, kernel=ht.kernels.Spline(4, 41))


@pytest.mark.parametrize("name", [*(name for name in MODELS if name.startswith(("spline", "own"))), "narrow peak"])
def test_the_next_event_after_recent_events_is_as_the_literal_rates_say(name):
    model = (MODELS | {"narrow peak": narrow_peak})[name]()
    drawn = model.simulate(20, seed=3)
    whole = rebuilt(drawn, times=np.append(drawn.times[:-1], drawn.times[-2]), end=20)  # the last two are tied
    found = ht.next_event(model, whole.window(2))
    skipped = len(whole) - len(found.wait)
    tolerance = 2e-4 if model.process.baseline.is_constant else 0.002
    for index in 0, 1, len(found.wait) - 2, len(found.wait) - 1:
        since = whole.times[skipped + index - 1] if index else 2
        past = rebuilt(whole, slice(skipped + index), end=since)
        jumps = np.append(past.times + model.process.kernel.reach(), np.arange(0, 100, 7 / 3)) - since
        edges = np.unique(np.concatenate([np.linspace(0, 8, 4001), np.linspace(8, 70, 2001), jumps.clip(0, 70)]))
        rates = literal_rates(model, past, since + (edges[1:] + edges[:-1]) / 2)
        passed = np.append(0, np.cumsum(rates.sum(1) * np.diff(edges)))
        chances = -np.diff(np.exp(-passed)) / rates.sum(1)
        assert found.wait[index] == pytest.approx(np.interp(math.log(2), passed, edges), rel=tolerance)
        assert found.node_probabilities[index] == pytest.approx(chances @ rates, abs=tolerance)
        assert found.mean_wait[index] == pytest.approx(chances.sum(), rel=3 * tolerance)


@pytest.mark.parametrize("name", ["spline", "own kernel"])
def test_recent_events_do_not_reach_into_the_next_sequence(name):
    model = MODELS[name]()
    events = ht.Events.stack([model.simulate(end, seed=end) for end in (10, 1, 600, 5)])
    found = ht.next_event(model, events)
    for index in range(4):
        alone = ht.next_event(model, events.sequence(index))
        np.testing.assert_allclose(found.wait[events.sequences == index], alone.wait, rtol=1e-9)
    assert ht.evaluate(model, events).accuracy == found.accuracy


def test_evaluate_scores_the_next_event_over_sequences():
    model = MODELS["dense"]()
    events = ht.Events.stack([model.simulate(10, seed=seed) for seed in range(400)])
    found, scores = ht.next_event(model, events), ht.evaluate(model, events)
    np.testing.assert_allclose(found.wait[events.sequences == 7], ht.next_event(model, events.sequence(7)).wait)
    assert scores.accuracy == found.accuracy == np.mean(found.node_probabilities.argmax(1) == events.nodes)
    assert scores.time_rmse == pytest.approx(np.sqrt(np.mean((found.mean_wait - found.observed_wait) ** 2)))
    assert scores.time_mae == pytest.approx(np.abs(found.wait - found.observed_wait).mean())
    assert scores.accuracy == pytest.approx(found.node_probabilities.max(1).mean(), abs=0.02)
    assert math.isnan(ht.evaluate(MODELS["geometric"](), ht.Counts([[1, 0], [2, 1]])).accuracy)


def test_a_cascade_may_have_no_next_event():
    found = ht.next_event(
        ht.Hawkes(baseline=[0.0], excitation=0.5, decay=2), ht.Events([0.0, 0.1, 0.2], start=1e-300, end=1)
    )
    assert found.wait[0] == np.inf and np.isfinite(found.wait[1]) and np.isfinite(found.mean_wait).all()
