"""`diagnose` on models with a response, renewal, a transmission or tied links."""

import numpy as np
import pytest
from helpers import quiet_fit

import hawkestorch as ht
from hawkestorch.analysis.diagnosis.verdict import verdict_on

DAILY = [[4, 4, 8, 14, 14, 8]]


def failed(model, data, **options):
    quiet_fit(model, data, **options)
    found = ht.diagnose(model, data)
    return found.loc[~found["passed"], "message"].to_dict()


def pausing(baseline, response="exponential"):
    link = -0.1 if response == "exponential" else -0.5
    drawn = ht.Hawkes(baseline=baseline, excitation=link, decay=[60], response=response).simulate(300, seed=0)
    return ht.Events(drawn.times, end=300, unit="days")


@pytest.mark.parametrize("response", ["exponential", "softplus"])
def test_a_signed_model_fails_on_a_missed_cycle_and_passes_with_it(response):
    events = pausing(ht.baselines.Periodic(1, 6, DAILY), response)
    assert 'Periodic("day", 24)' in failed(ht.Hawkes(1, decay=[60], response=response), events)["cycles"]
    model = ht.Hawkes(1, baseline=ht.baselines.Periodic("day", 24), response=response)
    assert not failed(model, events)
    assert ht.diagnose(model, events)["triggered_share"].isna().all()
    assert verdict_on(model, events, []).headline().startswith("All checks passed. This model does not say")


def test_a_signed_model_fails_on_a_step_a_burst_and_a_silence():
    def model():
        return ht.Hawkes(1, decay=[60], response="exponential", fixed=["decay"])

    assert "Piecewise" in failed(model(), pausing(ht.baselines.Piecewise([180], [[6, 10]])))["trend"]
    bursting = ht.Hawkes(baseline=[3], excitation=[[[0.8, -0.3]]], decay=[8, 60], response="rectified")
    assert "time_scales" in failed(model(), bursting.simulate(600, seed=0))
    steady = pausing([8])
    holed = ht.Events(steady.times[(steady.times < 100) | (steady.times > 130)], end=300)
    assert list(failed(model(), holed)) == ["silences"]


def test_counts_with_a_response():
    weekly = ht.baselines.Periodic(7, 7, [[3, 3, 3, 3, 3, 1, 1]])
    truth = ht.HistogramHawkes(1, 2, baseline=weekly, excitation=[[[-0.1, 0.05]]], response="exponential")
    counts = ht.Counts(truth.simulate(700, seed=0).counts, unit="days", origin="2024-01-01")
    assert "a weekly cycle" in failed(ht.HistogramHawkes(1, 2, response="exponential"), counts)["cycles"]
    assert not failed(
        ht.HistogramHawkes(1, 2, baseline=ht.baselines.Periodic("week", 7), response="exponential"), counts
    )
    wild = ht.Counts(np.random.default_rng(0).negative_binomial(1, 0.25, (500, 1)))
    assert list(failed(ht.HistogramHawkes(1, 2, response="exponential"), wild)) == ["dispersion"]


def test_a_mean_reproduction_number_over_one_is_no_fault():
    def model(rates=None, **values):
        return ht.DiscreteHawkes(1, transmission=ht.baselines.Piecewise([25, 32, 57], rates), **values)

    counts = model([[1.3, 0.05, 1.3, 0.05]], baseline=2, excitation=1, decay=0.7).simulate(64, seed=0)
    fitted = model()
    assert "estimates" not in failed(fitted, counts) and fitted.spectral_radius() > 1


def test_too_stiff_a_transmission_does_not_clear_an_outbreak_of_contagion():
    known = {"kernel": [0.3, 0.4, 0.3], "fixed": ["kernel"]}
    waves = ht.baselines.Piecewise([25, 45], [[1.1, 1.6, 0.6]])
    counts = ht.HistogramHawkes(baseline=2, excitation=1, transmission=waves, **known).simulate(70, seed=0)
    model = ht.HistogramHawkes(transmission=ht.baselines.Piecewise([15]), **known)
    assert "--transmission walk" in failed(model, counts)["trend"]
    assert not verdict_on(model, counts, []).misleads


def test_renewal():
    times = np.random.default_rng(0).gamma(4, 0.25, 2000).cumsum()
    assert not failed(ht.Hawkes(1, renewal=True), ht.Events(times, end=times[-1]))
    slowing = np.append(times, times[-1] + 1.5 * times)
    assert "trend" in failed(
        ht.Hawkes(1, decay=[5], renewal=True, fixed=["decay"]), ht.Events(slowing, end=slowing[-1])
    )


def test_tied_links():
    ring = np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)
    truth = ht.Hawkes(baseline=[0.5] * 6, excitation=(0.3 * np.eye(6) + 0.1 * ring)[:, :, None], decay=[3])
    assert not failed(ht.Hawkes(6, excitation=ht.excitations.Graph(ring)), truth.simulate(500, seed=0))
