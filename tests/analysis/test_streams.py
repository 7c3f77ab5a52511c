"""Streams of events and of counts."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import DIPS, MODELS, SIGNED, Weibull, load, pair_model, quiet_fit
from literal import expected_counts, log_likelihood
from literal import rates as literal_rates
from prediction_cases import IN_BINS, IN_SPACE, IN_TIME, rebuilt

import hawkestorch as ht
from hawkestorch.analysis.prediction.stream import arrays_of, restored
from hawkestorch.parts.quantity import named_values


def in_pieces(stream, events, random):
    for rows in np.split(np.arange(len(events)), np.sort(random.integers(len(events), size=len(events) // 3))):
        extras = {name: getattr(events, name) for name in ("marks", "jumps")}
        stream.update(
            events.times[rows], events.nodes[rows], **{k: v[rows] for k, v in extras.items() if v is not None}
        )


@pytest.mark.filterwarnings("ignore:.*supposes")
@pytest.mark.parametrize("name", [name for name in IN_TIME if name not in IN_SPACE])
def test_a_stream_in_random_pieces_matches_the_whole(name, tmp_path):
    model, random = MODELS[name](), np.random.default_rng(0)
    drawn = model.simulate(60, seed=0)
    events = rebuilt(drawn, times=np.ceil(drawn.times * 2) / 2, end=60)  # with many ties
    middle = int(np.flatnonzero(np.diff(events.times) == 0)[2]) + 1
    first = rebuilt(events, slice(middle), end=events.times[middle])
    fresh, later = ht.Stream(model), ht.Stream(model, first)
    in_pieces(fresh, first, random)
    ht.save(fresh, tmp_path / "stream")
    for stream, missed in (
        (load(tmp_path / "stream", model), 0),
        (pickle.loads(pickle.dumps(later)), model(first).item()),
    ):
        in_pieces(stream, rebuilt(events, slice(middle, None), end=60), random)
        at = events.times[-1] + np.array([0, 0.1, 5])
        np.testing.assert_allclose(stream.intensity(at), model.intensity(events, at), rtol=1e-9)
        stream.update([], [], end=60)
        assert stream.log_likelihood + missed == pytest.approx(model(events).item(), rel=1e-9)
    ahead = stream.forecast(3, paths=20_000, seed=0)
    expected = expected_counts(model, events, 3)
    assert (np.abs(ahead.counts.mean(0) - expected) <= 4 * ahead.counts.std(0) / 20_000**0.5).all()
    assert ahead.start == 60 and ahead.mean == pytest.approx(
        expected if ahead.exact else ahead.counts.mean(0), rel=1e-3
    )


RECENT = [name for name in MODELS | SIGNED if "spline" in name or name.startswith("own kernel")]


@pytest.mark.parametrize("name", RECENT)
def test_a_stream_of_recent_events_one_by_one_gives_the_literal_likelihood(name):
    model = (MODELS | SIGNED)[name]()
    events = model.simulate(30, seed=1)
    stream = ht.Stream(model)
    for row, (time, node) in enumerate(zip(events.times, events.nodes, strict=True)):
        stream.update(time, node, marks=None if events.marks is None else events.marks[row])
    stream.update([], [], end=30)
    assert stream.log_likelihood == pytest.approx(log_likelihood(model, events), rel=1e-9)
    at = np.array([30.7, 30, 30.1, 50])
    np.testing.assert_allclose(stream.intensity(at), literal_rates(model, events, at), rtol=1e-9)


@pytest.mark.parametrize("name", ["softplus", "softplus spline", "rectified spline"])
def test_a_signed_stream_takes_ties_a_history_and_a_file(name, tmp_path):
    model = SIGNED[name]()
    if name == "rectified spline":  # with a baseline under which no event is impossible
        model = ht.Hawkes(baseline=[9, 6], excitation=DIPS, kernel=ht.kernels.Spline(1.5, 2), response="rectified")
    drawn = SIGNED["softplus"]().simulate(40, seed=0)
    events = rebuilt(drawn, times=np.ceil(drawn.times * 4) / 4, end=40)
    middle = int(np.flatnonzero(np.diff(events.times) == 0)[2]) + 1
    first = rebuilt(events, slice(middle), end=events.times[middle])
    ht.save(ht.Stream(model, first), tmp_path / "stream")
    stream = ht.load(tmp_path / "stream")
    in_pieces(stream, rebuilt(events, slice(middle, None), end=40), np.random.default_rng(0))
    at = events.times[-1] + np.array([0, 0.1, 5])
    np.testing.assert_allclose(stream.intensity(at), literal_rates(model, events, at), rtol=1e-9)
    stream.update([], [], end=40)
    whole = model(events).item()
    assert np.isfinite(whole) and model(first).item() + stream.log_likelihood == pytest.approx(whole, rel=1e-9)
    ahead = stream.forecast(2, seed=0)
    stream.update(40.5, 0)  # which must not change a forecast that was made before
    expected = ht.forecast(model, events, 2, seed=0)
    np.testing.assert_array_equal(ahead.counts, expected.counts)
    np.testing.assert_allclose(ahead.rate([40, 41]), expected.rate([40, 41]), rtol=1e-9)


@pytest.mark.parametrize("name", ["spline", "own kernel"])
def test_a_stream_of_recent_events_forecasts_the_rate_and_the_rest_of_a_cascade(name):
    model = MODELS[name]()
    events = model.simulate(12, seed=3)
    stream = ht.Stream(model, events)
    ahead = stream.forecast(3, paths=4000, seed=0)
    stream.update(12.5, 0)
    integral = ahead.rate(12 + (np.arange(300) + 0.5) / 100).sum(0) / 100
    assert integral == pytest.approx(expected_counts(model, events, 3), rel=0.04)
    final = ht.Stream(model, events).forecast(np.inf).final_size
    assert final == pytest.approx(ht.forecast(model, events, np.inf).final_size, rel=1e-9)


@pytest.mark.parametrize("name", ["spline", "own kernel", "softplus spline"])
def test_a_stream_drops_the_events_that_are_out_of_reach(name, tmp_path):
    stream = ht.Stream((MODELS | SIGNED)[name]())
    sizes = []
    for times in np.split(np.arange(4000) / 2, [200]):
        stream.update(times, np.arange(len(times)) % 2)
        ht.save(stream, tmp_path / "stream")
        sizes.append((tmp_path / "stream").stat().st_size)
    assert sizes[0] == sizes[1]


def test_a_kernel_whose_reach_has_no_useful_bound_is_refused_by_name():
    class Lomax(ht.kernels.Kernel):
        def density(self, lags):
            return 2 / (1 + lags) ** 3

        def cdf(self, lags):
            return 1 - (1 + lags) ** -2

    with pytest.raises(ValueError, match="Lomax reaches .* lighter tail"):
        ht.Stream(ht.Hawkes(baseline=[1], excitation=0.5, kernel=Lomax()))
    assert ht.Stream(ht.Hawkes(baseline=[1], excitation=0.5, kernel=Weibull(1, 0.5))).end == 0


@pytest.mark.parametrize("damage", [{"nodes": [0, 2]}, {"times": [2, 1]}, {"times": [1, 3]}, {"weights": [1]}])
def test_recent_events_that_do_not_fit_the_model_are_refused(damage):
    stream = ht.Stream(MODELS["spline"]())
    stream.update([1.0, 2.0], [0, 1])
    with pytest.raises(ValueError, match="does not fit its model"):
        restored(stream.model, arrays_of(stream) | {name: np.array(values) for name, values in damage.items()})


@pytest.mark.parametrize("name", IN_BINS)
def test_a_stream_of_counts_matches_the_whole(name, tmp_path):
    model = MODELS[name]()
    counts = model.simulate(60, seed=0)
    marks = np.zeros((60, 2)) if counts.marks is None else counts.marks
    stream = ht.Stream(model)
    stream.update(counts.window(0, 10))
    stream.update(counts.counts[10:25], marks=marks[10:25])
    for time, node in zip(*np.nonzero(counts.counts[25:]), strict=True):  # one event at a time
        for _ in range(int(counts.counts[25 + time, node])):
            stream.update(25 + time, node, marks=marks[25 + time, node])
        if time == 20:
            ht.save(stream, tmp_path / "stream")
            stream = ht.load(tmp_path / "stream")
    stream.update([], [], end=60)
    with pytest.raises(ValueError, match="before the stream's last time"):
        stream.update([58], [0])
    assert stream.log_likelihood == pytest.approx(model(counts).item(), rel=1e-9)
    np.testing.assert_allclose(stream.intensity([60]), model.intensity(counts, [60]), rtol=1e-9)
    np.testing.assert_allclose(stream.forecast(3).mean, expected_counts(model, counts, 3), rtol=1e-9)


@pytest.mark.parametrize("name", ["dense", "periodic", "spline", "own kernel", "softplus", "softplus spline"])
@pytest.mark.parametrize(
    ("update", "message"),
    [
        (([3.0, 1.9], [0, 1]), "before the stream's last time"),
        (([3.0, np.nan], [0, 1]), "times"),
        (([3.0, np.inf], [0, 1]), "times"),
        (([3.0, 4.0], [0, 2]), "from 0 to 1"),
        (([3.0, 4.0], [0, -1]), "from 0 to 1"),
        (([3.0, 4.0], [0, 0.5]), "whole numbers"),
        (([3.0, 4.0], ["0", "b"]), "unknown node label"),
        (([3.0, 4.0], [0, 1, 1]), "shape"),
        (([3.0],), "nodes must be given"),
    ],
)
def test_a_bad_update_is_refused_and_changes_nothing(name, update, message):
    stream = ht.Stream((MODELS | SIGNED)[name]())
    stream.update([2.0, 1.0], [0, 1])
    before = stream.log_likelihood, stream.end, stream.intensity().tolist(), repr(stream)
    with pytest.raises(ValueError, match=message):
        stream.update(*update)
    assert before == (stream.log_likelihood, stream.end, stream.intensity().tolist(), repr(stream))


def test_a_stream_takes_dates_and_labels_and_keeps_its_own_model(tmp_path):
    model = pair_model()
    dated = {"labels": ["a", "b"], "unit": "days", "origin": "2024-01-01"}
    ht.save(ht.Stream(model, ht.Events([0.5], ["b"], end=1, **dated)), tmp_path / "stream")
    stream, expected = ht.load(tmp_path / "stream"), model(ht.Events([0.5, 1.5, 2], [1, 0, 1], start=1, end=2)).item()
    quiet_fit(model, model.simulate(50, seed=0))
    stream.update("2024-01-02 12:00", "a")
    stream.update(ht.Events([24], ["b"], start=24, end=24, unit="hours", origin="2024-01-02"))
    assert stream.log_likelihood == pytest.approx(expected, rel=1e-12)
    assert stream.forecast("1 day").to_frame()["end"][0] == pd.Timestamp("2024-01-04")


@pytest.mark.parametrize("name", IN_SPACE)
def test_a_model_in_space_cannot_stream(name):
    with pytest.raises(ValueError, match="in space"):
        ht.Stream(MODELS[name]())


@pytest.mark.parametrize("name", ["dense", "power law", "geometric, overdispersed", "seasonal"])
def test_a_refit_on_grown_data_starts_from_the_last_optimum(name):
    def unset():
        model = MODELS[name]()
        for value in named_values(model).values():
            value.given = value.fixed
        return model

    data, model = MODELS[name]().simulate(3000, seed=0), unset()
    quiet_fit(model, data.split(0.95)[0])
    before, stopped = model(data).item(), copy.deepcopy(model)
    with warnings.catch_warnings(action="ignore"):
        assert quiet_fit(stopped, data, max_passes=1).log_likelihood >= before - 1e-6
    warm, fresh = quiet_fit(model, data), quiet_fit(unset(), data)
    assert warm.converged and warm.log_likelihood == pytest.approx(fresh.log_likelihood, abs=0.01)


def test_a_list_of_numbers_is_not_guessed_to_be_counts_or_bins():
    with pytest.raises(ValueError, match="table of shape"):
        ht.Stream(ht.DiscreteHawkes(baseline=[1], excitation=0.5, decay=0.5)).update([3, 5])
