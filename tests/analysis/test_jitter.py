"""The jitter test keeps fast links, and drops those of a common drive."""

import numpy as np
import pytest
from helpers import quiet_fit

import hawkestorch as ht
from hawkestorch.analysis import jitter
from hawkestorch.analysis.jitter import jitter_test
from hawkestorch.data.views import record_of


def driven(links, response=None, seconds=300):
    """Neurons whose rates step together every 100 ms."""
    frames = np.arange(0, seconds, 0.1)
    drive = np.random.default_rng(0).normal(size=(len(frames), 1))
    baseline = ht.baselines.LogLinear(frames, drive, level=[6] * len(links), coefficients=0.8)
    truth = ht.Hawkes(baseline=baseline, excitation=np.array(links)[:, :, None], decay=[400], response=response)
    drawn = truth.simulate(seconds, seed=0)
    return ht.Events(drawn.times, drawn.nodes, labels=list("abcd")[: len(links)], end=seconds, unit="seconds")


def passed(table):
    return set(table[table["passed"]].pipe(lambda kept: kept["source"] + kept["target"]))


def test_synapses_pass_and_a_common_drive_does_not():
    events = driven([[0, 0, 0, 0], [0.1, 0, 0, 0], [0, 0, 0, 0.1], [0, 0, 0, 0]])
    model = ht.Hawkes(4)
    quiet_fit(model, events, penalty=ht.penalties.PerLink())
    before = model.estimates()["excitation"]
    table = jitter_test(model, events, seed=0)
    assert np.count_nonzero(before) == 16 and passed(table) == {"ab", "dc"}
    assert list(table) == ["source", "target", "strength", "excess", "p_value", "passed"] and len(table) == 16
    assert table["p_value"].is_monotonic_increasing and table.equals(jitter_test(model, events, 0.01, seed=0))
    np.testing.assert_array_equal(model.estimates()["excitation"], before)
    masked = ht.Hawkes(4, excitation=ht.excitations.Masked(np.tri(4)))
    assert passed(jitter_test(masked, events, seed=0)) == {"ab"}


def test_with_a_response_inhibition_passes_too():
    events = driven([[0, 0, 0], [-0.01, 0, 0], [0.004, 0, 0]], "exponential")
    table = jitter_test(ht.Hawkes(3, response="exponential"), events, draws=10, seed=0)
    assert passed(table) == {"ab", "ac"}
    assert table[table["passed"]].sort_values("target")["excess"].apply(np.sign).tolist() == [-1, 1]


@pytest.mark.parametrize("tick", [0, 0.001])
def test_a_draw_keeps_bins_history_the_clock_and_unobserved_periods(tick):
    random = np.random.default_rng(0)
    times = np.append(0, random.uniform(0, 2, 3000))
    times = np.floor(times / tick) * tick if tick else times
    times = times[(times < 1.0025) | (times > 1.2045)]
    events = ht.Events(times, start=0.5035, end=2, unobserved=[(1.0025, 1.2045)])
    timeline = record_of(events).timeline
    drawn = jitter._Jitter(timeline, 0.01).draw(random)
    np.testing.assert_array_equal(np.floor(drawn / 0.01 + 1e-6), np.floor(timeline.times / 0.01 + 1e-6))
    is_history = timeline.times < 0.5035
    assert (drawn[is_history] == timeline.times[is_history]).all() and drawn[~is_history].min() >= 0.5035
    assert not ((drawn >= 1.0025) & (drawn < 1.2045)).any()
    assert np.abs(drawn - timeline.times)[~is_history].mean() == pytest.approx(0.01 / 3, rel=0.06)
    assert not tick or np.abs(drawn / tick - np.round(drawn / tick)).max() < 1e-6


def test_bad_input_is_refused():
    events = ht.Events(np.random.default_rng(0).integers(0, 2000, 1000) / 100, end=20)
    for arguments, message in [
        ({}, "needs data with a unit"),
        ({"width": 0.01}, "two steps of the events' clock"),
        ({"width": 0.1, "draws": 2}, "draws"),
        ({"width": 0.1, "false_discovery": 5}, "false_discovery"),
    ]:
        with pytest.raises(ValueError, match=message):
            jitter_test(ht.Hawkes(1), events, **arguments)
    with pytest.raises(ValueError, match="not of counts"):
        jitter_test(ht.DiscreteHawkes(1), ht.Counts([[1], [2]]))


def test_the_synapses_of_spycon(real_data):
    events = ht.read_events(real_data / "networks/spycon_spikes.csv.gz", time="time", node="neuron", unit="seconds")
    links = np.genfromtxt(real_data / "networks/spycon_spikes_truth.csv.gz", delimiter=",", skip_header=1)
    truth = {(int(source), int(target)) for source, target, weight in links if abs(weight) > 0}
    table = jitter_test(ht.Hawkes(events.num_nodes), events, seed=0).query("passed and source != target")
    found = set(zip(table["source"].astype(int), table["target"].astype(int), strict=True))
    assert len(truth) == 18 and 2 * len(found & truth) / (len(found) + len(truth)) >= 0.8
