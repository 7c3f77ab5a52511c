import numpy as np
import pytest
import scipy.stats
from helpers import CASES, MODELS, RASTER, SPACE, quiet_fit
from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch import reference


def test_the_known_answer():
    case = CASES["space and time"]
    ours = ht.SpatioTemporalHawkes(**case["parameters"])(ht.Events(**case["data"])).item()
    for value in ours, reference.spatial.log_likelihood(**case["data"], **case["parameters"]):
        assert value == pytest.approx(case["log_likelihood"], rel=1e-12)


@pytest.mark.parametrize(("spread", "speed"), [(1, 1), (1e-4, 1e-2), (1e3, 1), (1e-2, 30)])
def test_skipping_far_pairs_changes_no_digit(spread, speed, threads):
    parameters = SPACE | {
        "variance": np.multiply(SPACE["variance"], spread),
        "decay": np.multiply(SPACE["decay"], speed),
    }
    model = ht.SpatioTemporalHawkes(**parameters)
    drawn, _ = model.simulate(900, seed=0), threads(3)
    data = {"times": drawn.times, "nodes": drawn.nodes, "locations": drawn.locations, "start": 40, "end": 900}
    literal = reference.spatial.log_likelihood(**data, **parameters)
    assert model(ht.Events(**data)).item() == pytest.approx(literal, rel=1e-13)
    assert model(ht.Events.stack([ht.Events(**data)] * 2)).item() == pytest.approx(2 * literal, rel=1e-13)


def test_an_event_outside_the_region_counts_however_far_its_parent():
    data = {
        "times": np.arange(200.0),
        "nodes": [0] * 200,
        "locations": [[x, 1] for x in np.linspace(0, 20, 199)] + [[38, 1]],
        "end": 200,
    }
    literal = reference.spatial.log_likelihood(**data, **SPACE)
    assert ht.SpatioTemporalHawkes(**SPACE)(ht.Events(**data, num_nodes=2)).item() == pytest.approx(literal, rel=1e-13)


def test_a_rasters_rows_run_upwards():
    model = MODELS["space, raster"](excitation=0)
    events = model.simulate(20_000, seed=0)
    shares = np.histogram2d(*events.locations.T[::-1], (2, 4), [[0, 10], [0, 20]])[0] / len(events)
    np.testing.assert_allclose(shares, np.divide(RASTER, np.sum(RASTER)), atol=0.012)
    one = {"times": [1], "nodes": [0], "locations": [[17, 2]], "end": 2}
    literal = reference.spatial.log_likelihood(**one, **model.estimates(), density=5 / 13.5 / 25)
    assert model(ht.Events(**one, num_nodes=2)).item() == pytest.approx(literal)


def test_the_mixture_is_the_papers_formula_normalised():
    background = ht.backgrounds.Mixture(
        [[0, 0]], [[[-9, 0], [9, 0]]], [-9, 9, -9, 9], resolution=180, centre_variance=2, road_variance=2
    )
    model, axis = ht.SpatioTemporalHawkes(baseline=[1], background=background), np.arange(-89.5, 90) / 10
    density = model.intensity_map(ht.Events([], end=1), 1, axis, axis)[0]
    np.testing.assert_allclose(
        density, np.outer(scipy.stats.norm.pdf(axis), scipy.stats.norm.pdf(axis, scale=2**0.5)), atol=1e-6
    )


def test_a_map_integrates_to_the_intensity_and_matches_the_likelihoods_rate():
    model = MODELS["space"]()
    events, x, y = model.simulate(30, seed=0), np.arange(-10, 30, 0.05) + 0.025, np.arange(-10, 20, 0.05) + 0.025
    np.testing.assert_allclose(
        model.intensity_map(events, 25, x, y).sum((1, 2)) * 0.05**2, model.intensity(events, [25])[0]
    )
    rate = model.intensity_map(events, events.times[-1], *events.locations[-1])[events.nodes[-1]]
    image = ht.plots.intensity_map(model, events, 25, ax=Figure().subplots()).images[0]
    assert image.get_array()[30, 150] == pytest.approx(model.intensity_map(events, 25, 150.5 / 15, 30.5 / 30).sum())
    assert rate == pytest.approx(ht.attribution(model, events)._rates[-1])


def test_a_historys_children_fall_around_their_parents():
    model = ht.SpatioTemporalHawkes(
        baseline=[0], excitation=[[300]], decay=[[1e-3]], variance=[[0.25]], region=[0, 1, 0, 1]
    )
    history = ht.Events([0, 1000], locations=[[100, 0], [-100, 0]], end=1000)
    places = np.concatenate([model.simulate(1000.5, history, seed).locations for seed in range(1500)])
    assert np.mean(places[:, 0] < 0) == pytest.approx(1 / (1 + np.exp(-1)), abs=0.08)
    assert np.var(places[:, 1]) == pytest.approx(0.25 * 1.07, rel=0.3)


def test_repeated_locations_floor_the_variance_with_a_warning():
    drawn, model = MODELS["space"](variance=1e-4).simulate(500, seed=0), ht.SpatioTemporalHawkes(2)
    with pytest.warns(UserWarning, match="repeat another.*at or above 0.25"):
        result = quiet_fit(
            model, ht.Events(drawn.times, drawn.nodes, locations=(drawn.locations * 2).round() / 2, end=500)
        )
    assert result.converged and model.estimates()["variance"].min() == 0.25


def test_projection_keeps_distances_even_across_the_date_line():
    events = ht.Events([1, 2, 3], locations=[[179.5, 60], [-179.5, 60], [179.5, 60.1]], end=3).project()
    np.testing.assert_allclose(np.hypot(*(events.locations[1:] - events.locations[0]).T), [55.6, 11.12], rtol=0.003)
    assert events.centre == events.window(2).centre == pytest.approx((-180, 60.05))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODELS["space"]()(ht.Events([1], end=2, num_nodes=2)), "must have locations"),
        (lambda: ht.SpatioTemporalHawkes().simulate(9), "no region yet"),
        (lambda: ht.SpatioTemporalHawkes(region=[0, 0, 0, 1]), "with some area"),
        (lambda: ht.SpatioTemporalHawkes(variance=0), "variance must be positive"),
        (lambda: ht.SpatioTemporalHawkes(background=[[1]]), "needs the region"),
        (lambda: ht.backgrounds.Raster([[1, -1]]), "must not be negative"),
        (lambda: ht.backgrounds.Mixture([[1, 2, 3]]), "centres must be"),
        (lambda: ht.Events([1], locations=[[35, 140]], end=2).project(), "latitudes, the second"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
