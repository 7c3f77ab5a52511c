"""ETAS against its literal version, against published answers, and through every question."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy
import torch
from helpers import quiet_fit
from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.data.views import record_of
from hawkestorch.ops import aftershocks
from hawkestorch.parts.region import Region
from hawkestorch.reference import etas

TIME = {"baseline": 1.0, "productivity": 0.02, "offset": 0.02, "exponent": 1.25, "mark_coefficient": 1.2}
POLYGON = np.array([[0, 0], [20, 2], [22, 15], [10, 9], [1, 16]], float)
BOX = [-117, -116, 33, 34]
KINDS = {
    "time": {},
    "slow": {"exponent": 1.0, "productivity": 0.015},
    "tapered": {"exponent": 0.8, "taper": 5.0},
    "polygon": {"spread": (0.3, 1.6, 0.9), "region": POLYGON},
    "plane, tapered": {"spread": (0.3, 1.6, 0.9), "region": POLYGON, "whole_plane": True, "taper": 20.0},
    "sphere": {"spread": (2.0, 1.9, 0.5), "region": BOX, "lonlat": True, "whole_plane": True},
}
every_kind = pytest.mark.parametrize("kind", KINDS)
pytestmark = pytest.mark.filterwarnings("ignore:The spectral radius")


def truth(kind, **options):
    arguments = TIME | {"mark_reference": 3, "max_mark": 7} | KINDS[kind] | options
    spread = arguments.pop("spread", None)
    return ht.ETAS(**arguments, spread=spread and ht.spreads.PowerLaw(*spread))


def unset(kind, **options):
    structure = {name: value for name, value in KINDS[kind].items() if name not in TIME}
    return ht.ETAS(**structure | {"spread": "spread" in structure} | options, mark_reference=3)


def literal(model, events, start):
    spread, options = model.process.spread, {}
    if spread is not None:
        inside = spread.polygon.contains(events.locations)
        options = {"densities": inside / spread.polygon.area, "lonlat": spread.lonlat}
        options |= {"is_target": inside, "corners": model.region} if spread.is_bounded else {}
    given = events.times, events.marks - 3, (start, events.end), model.estimates(), events.locations
    return etas.log_likelihood(*given, **options)


def with_ties(events):
    carried = {"marks": events.marks, "locations": events.locations}
    return ht.Events(np.ceil(events.times * 20) / 20, end=events.end, **carried)


@every_kind
def test_the_value_and_its_gradient_are_the_literal_ones(kind):
    model = truth(kind)
    events = with_ties(model.simulate(60, seed=0))
    later = events.window(15)
    value = model(later)
    value.backward()
    assert value.item() == pytest.approx(literal(model, events, 15), rel=1e-9)
    assert model(ht.Events.stack([later, events])).item() == pytest.approx(
        value.item() + model(events).item(), rel=1e-9
    )
    parts = [
        model.engine.log_likelihood(model.engine.shard(record_of(later), rank, 3))
        for rank in range(3 * bool(model.spread))
    ]
    assert not parts or sum(parts).item() == pytest.approx(value.item())
    for name, parameter in model.named_parameters():
        values, step = [], 1e-5 * parameter.abs().item()
        for move in step, -2 * step:
            parameter.data += move
            values.append(literal(model, events, 15))
        parameter.data += step
        assert parameter.grad.item() == pytest.approx((values[0] - values[1]) / (2 * step), rel=1e-5, abs=1e-5), name


def test_a_polygon_has_its_area_its_inside_and_its_masses():
    region, random = Region(POLYGON[::-1], False), np.random.default_rng(0)
    points = np.vstack([random.uniform(-5, 27, (30, 2)), POLYGON, [[10, 1], [10, 1 + 1e-9]]])
    scales = 10 ** random.uniform(-3, 3, len(points))
    expected = [
        etas.mass_in_polygon(each + 1e-12, POLYGON, scale, 1.4)
        for each, scale in zip(points[:30], scales, strict=False)
    ]
    masses = region.masses(points, scales, 1.4)[:, 0]
    np.testing.assert_allclose(masses[:30], expected, atol=1e-8)
    assert region.contains(points[30:]).all() and region.area == pytest.approx(227.5)
    tiny = region.masses(points, np.full(len(points), 1e-12), 0.0)[:, 0]
    np.testing.assert_allclose(tiny[:30], region.contains(points[:30]), atol=1e-6)
    assert tiny[-2] == pytest.approx(0.5, abs=1e-6)
    assert Region([-180, 180, -90, 90], True).area == pytest.approx(510_065_622, rel=1e-8)
    assert Region([170, 190, -5, 5], True).contains(np.array([[-175.0, 0], [175, 0], [-165, 0]])).tolist() == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"region": BOX}, "need a model in space"),
        ({"spread": True, "region": [[0, 0], [1, 1], [1, 0], [0, 2]]}, "do not cross"),
        ({"spread": True, "region": [0, 0, 0, 1]}, "some area"),
        ({"spread": True, "region": [[33, -117], [34, -117], [34, -116]], "lonlat": True}, "latitudes"),
        ({"spread": True, "background": ht.backgrounds.Raster([[1]], BOX)}, "neither uniform nor Smoothed"),
        ({"num_nodes": 2}, "one node"),
        ({"min_mark": 5, "max_mark": 4}, "max_mark"),
    ],
)
def test_bad_models_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ht.ETAS(**arguments)


def test_bad_data_is_named():
    events = truth("polygon").simulate(50, seed=0)
    for model, data, message in [
        (ht.ETAS(), ht.Events(events.times, end=50), "magnitude"),
        (ht.ETAS(spread=True), ht.Events(events.times, end=50, marks=events.marks), "locations"),
        (ht.ETAS(spread=True, region=[1e5, 2e5, 0, 1]), events, "inside the region"),
    ]:
        with pytest.raises(ValueError, match=message):
            quiet_fit(model, data)
    with pytest.raises(ValueError, match="above 1"):
        ht.spreads.PowerLaw(exponent=1)


@every_kind
def test_a_fit_recovers_what_was_simulated(kind, tmp_path):
    true, model = truth(kind), unset(kind)
    events = true.simulate(2000, seed=0)
    result = quiet_fit(model, events)
    assert result.converged and 0 <= 2 * (result.log_likelihood - true(events).item()) < scipy.stats.chi2.ppf(0.999, 9)
    assert result.log_likelihood == pytest.approx(model(events).item(), abs=1e-6)
    errors = ht.standard_errors(model, events)
    learned = [name for name in errors if np.all(errors.status[name] != "fixed")]
    assert len(learned) == 5 + 3 * ("spread" in KINDS[kind]) + ("taper" in KINDS[kind])
    for name in learned:
        low, high = errors.interval(name, 0.9995)
        assert low < true.estimates()[name] < high, name
    assert model.estimates()["b_value"] == pytest.approx(1, abs=0.06) and ht.residuals(model, events).ks_pvalue > 0.001
    ht.save(model, tmp_path / "model")
    again = ht.load(tmp_path / "model")
    np.testing.assert_equal(again.estimates(), model.estimates())
    assert again(events).item() == pytest.approx(result.log_likelihood, abs=1e-6)
    assert ht.diagnose(model, events)["passed"].all()


def test_the_tree_is_near_the_exact_sum_and_says_how_near(monkeypatch):
    model = truth("polygon")
    events = model.simulate(3000, seed=0)
    exact, fitted = model(events).item(), unset("polygon")
    with monkeypatch.context() as patched:
        patched.setattr("hawkestorch.engines.etas_space.ROUGH_FROM", math.inf)
        best = quiet_fit(unset("polygon"), events).log_likelihood
    assert quiet_fit(fitted, events).log_likelihood == pytest.approx(best, abs=1e-3)
    monkeypatch.setattr(aftershocks, "EXACT_PAIRS", 0)
    monkeypatch.setattr(aftershocks, "_KEPT_BYTES", 0)
    with pytest.warns(UserWarning, match="approximate.*for each event"):
        assert 0 < abs(model(events).item() - exact) < 2e-5 * len(events)


@pytest.mark.parametrize("kind", ["time", "polygon", "sphere"])
def test_origins_and_parents_are_the_literal_ones(kind):
    model = truth(kind)
    events = with_ties(model.simulate(150, seed=1))
    origins, spread = ht.attribution(model, events), model.spread
    background = np.ones(len(events)) if spread is None else spread.background_density(events.locations)
    for row in range(len(events)):
        terms = etas.terms(row, events.times, events.marks - 3, model.estimates(), events.locations, kind == "sphere")
        terms = np.append(background[row], terms)
        assert origins.background[row] == pytest.approx(terms[0] / terms.sum(), rel=1e-7)
        assert origins.parent[row] == terms.argmax() - 1
    kept = [len(ht.quakes.decluster(model, events, seed)) for seed in range(40)]
    assert np.mean(kept) == pytest.approx(origins.background.sum(), rel=0.02)


def test_the_map_integrates_to_the_rate_in_the_region():
    model = truth("polygon", region=[0, 20, 0, 10], spread=(2.0, 1.6, 0.5))
    events = model.simulate(30, seed=0)
    x, y = (np.arange(400) + 0.5) / 20, (np.arange(200) + 0.5) / 20
    at = events.times[-1] + 1e-3
    assert model.intensity_map(events, at, x, y).sum() / 400 == pytest.approx(
        model.intensity(events, [at]).item(), rel=1e-4
    )


def clustered_background():
    """Background events on two spots, with their aftershocks."""
    spots = ht.backgrounds.Smoothed(learned=[[5, 5, 1, 1], [17, 7, 1.5, 2]])
    return truth("polygon", background=spots)


def test_a_smoothed_background_is_found_saved_and_resumed(tmp_path):
    true = clustered_background()
    events = true.simulate(1500, seed=0)
    model, uniform = unset("polygon", background=ht.backgrounds.Smoothed()), unset("polygon")
    result = quiet_fit(model, events)
    quiet_fit(uniform, events)
    assert result.converged and result.log_likelihood == pytest.approx(model(events).item(), abs=1e-6)
    # The truth is 1. Each event's own normal counts towards its background, as in Zhuang's form, which errs upwards.
    assert uniform.estimates()["baseline"] < 0.6 and 0.9 < model.estimates()["baseline"] < 1.3
    weights = model.spread.smoothed.learned[:, 3]
    np.testing.assert_allclose(ht.attribution(model, events).background, weights, atol=1e-5)
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model")(events).item() == pytest.approx(result.log_likelihood, abs=1e-6)
    again = ht.ETAS.from_published("zhuang", **model.published("zhuang"), region=POLYGON)
    assert again(events).item() == pytest.approx(result.log_likelihood, abs=1e-3)
    options = {"log_dir": tmp_path / "run", "logger": False}
    with pytest.warns(UserWarning, match="stopped"):
        quiet_fit(unset("polygon", background=ht.backgrounds.Smoothed()), events, max_passes=12, **options)
    resumed = quiet_fit(unset("polygon", background=ht.backgrounds.Smoothed()), events, resume=True, **options)
    assert resumed.converged and resumed.log_likelihood == pytest.approx(result.log_likelihood, abs=0.01)


def test_published_forms_go_there_and_back():
    for kind, form, more in ("tapered", "ogata", {}), ("sphere", "mizrahi", {"region": BOX}):
        model = truth(kind)
        events = model.simulate(50, seed=0)
        again = ht.ETAS.from_published(form, **model.published(form), **more)
        assert again(events).item() == pytest.approx(model(events).item(), rel=1e-10)
    with pytest.raises(ValueError, match="no spread"):
        truth("time").published("zhuang")
    with pytest.raises(ValueError, match="also needs 'K'"):
        ht.ETAS.from_published("ogata", mu=1, c=1, p=1, alpha=1)


def test_the_branching_ratio_and_the_law_of_magnitudes():
    model, beta = truth("time"), math.log(10)
    whole = 0.02 * 0.02**-0.25 / 0.25 * beta / (beta - 1.2)
    assert model.branching_ratio(np.inf, np.inf) == pytest.approx(whole)
    capped = math.expm1(-(beta - 1.2) * 2) / math.expm1(-beta * 2)
    assert model.branching_ratio(10, 5) == pytest.approx(whole * capped * (1 - (10.02 / 0.02) ** -0.25))
    assert (
        truth("slow").branching_ratio(np.inf)
        == truth("time", mark_coefficient=2.5).branching_ratio(1, np.inf)
        == np.inf
    )
    binned = truth("time", b_value=1.3, mark_step=0.1)
    events = binned.simulate(20_000, seed=0)
    assert ht.quakes.b_value(events) == pytest.approx(1.3, abs=0.03) == ht.quakes.b_value(events, 3.3)
    weight = np.exp(1.2 * (events.marks - 3)).mean()
    assert binned.branching_ratio(np.inf) == pytest.approx(0.02 * 0.02**-0.25 / 0.25 * weight, rel=0.03)
    seen = np.random.default_rng(0).random(len(events)) < scipy.stats.norm.cdf(events.marks, 3.45, 0.12)
    partial = ht.Events(events.times[seen], end=events.end, marks=events.marks[seen])
    assert ht.quakes.completeness(partial) == pytest.approx(3.75, abs=0.11)
    with pytest.warns(UserWarning, match="complete only from"):
        quiet_fit(ht.ETAS(), partial)


@pytest.mark.parametrize("kind", ["time", "polygon"])
def test_forecasts_catalogs_and_chances_agree(kind):
    model = truth(kind)
    history = model.simulate(30, seed=0)
    futures = [model.engine.targets(record_of(model.simulate(35, history, seed))) for seed in range(400)]
    ahead, drawn = (
        ht.forecast(model, history, 5, paths=4000, seed=0),
        ht.quakes.catalogs(model, history, 5, paths=4050, seed=0),
    )
    error = 4 * ahead.counts.std() / 400**0.5
    assert np.mean(list(map(len, futures))) == pytest.approx(ahead.mean.item(), abs=error)
    assert len(drawn) / 4050 == pytest.approx(ahead.mean.item(), abs=error / 2) and drawn["catalog"].max() >= 4000
    chance = ht.quakes.chance_of(model, history, 4.2, 5, paths=4050, seed=0)
    assert chance == drawn.query("magnitude >= 4.2")["catalog"].nunique() / 4050
    assert chance == pytest.approx(np.mean([(each.marks >= 4.2).any() for each in futures]), abs=0.09)
    found = ht.backtest(model, model.simulate(330, seed=0), 1, 30, paths=100)
    assert found.coverage() == pytest.approx(0.9, abs=0.05)
    with pytest.raises(ValueError, match="max_mark"):
        ht.quakes.chance_of(model, history, 8, 5)


def test_etas_in_time_streams_and_auto_finds_it():
    model = truth("time", mark_coefficient=1.6)
    events = model.simulate(3000, seed=0)
    stream = ht.Stream(model)
    stream.update(events)
    assert stream.log_likelihood == pytest.approx(model(events).item(), rel=1e-9)
    with warnings.catch_warnings(action="ignore"):
        assert isinstance(ht.auto(events, progress=False).model, ht.ETAS)


def test_from_a_file_to_a_report_and_a_file_for_pycsep(tmp_path, capsys):
    drawn = truth("sphere", whole_plane=False, mark_step=0.1, min_mark=2.8).simulate(300, seed=0)
    dated = ht.Events(
        drawn.times, end=300, marks=drawn.marks, locations=drawn.locations, unit="days", origin="2020-01-01"
    )
    dated.to_frame().to_csv(tmp_path / "catalog.csv", index=False)
    reading = ["--mark", "mark", "--min-mark", "3", "--location", "x", "y", "--lonlat", "--out", str(tmp_path / "run")]
    main(["fit", str(tmp_path / "catalog.csv"), *reading, "model=etas", "background=smoothed", f"model.region={BOX}"])
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    for figure in (
        "Magnitudes against time",
        "Cumulative counts",
        "after the largest event",
        "distribution of mag",
        "Epicentres",
    ):
        assert figure in page
    assert len(pd.read_csv(tmp_path / "run/declustering.csv")) == (drawn.marks >= 3).sum()
    more = ["--paths", "300", "--magnitude", "4", "--catalogs", str(tmp_path / "csep.csv"), "--seed", "0"]
    main(["forecast", str(tmp_path / "run"), "--horizon", "1day", *more])
    assert "magnitude 4 or more" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "csep.csv")
    assert list(table) == ["lon", "lat", "mag", "time_string", "depth", "catalog_id", "event_id"]
    assert table["catalog_id"].unique().tolist() == list(range(300)) and table["mag"].isna().any()
    assert table["lon"].dropna().between(-117, -116).all() and table["mag"].min() == 3
    ax = ht.plots.magnitude_counts(dated, ax=Figure().subplots())
    assert any(text.get_text().startswith("b = ") for text in ax.get_legend().texts)


def days(dates, origin):
    return (pd.to_datetime(dates) - pd.Timestamp(origin)) / pd.Timedelta(days=1)


@pytest.mark.parametrize(
    ("options", "expected", "value"),
    [
        ({"baseline": 0, "fixed": ["baseline"]}, [0, 69.84539, 0.04076131, 2.826344, 1.002435, 6.2], 1806.1607072),
        ({}, [1.18032, 68.41617, 0.04902759, 2.8196, 1.051735, 6.2], 1806.3088015),
    ],
)
def test_ogatas_fit_to_miyagi(real_data, options, expected, value):
    table = pd.read_csv(real_data / "miyagi_2003.csv.gz").query("time <= 18.68")
    events = ht.Events(table["time"], start=np.nextafter(0.01, 1), end=18.68, marks=table["magnitude"]).above(2.5)
    model = ht.ETAS(**options, mark_reference=6.2)
    assert quiet_fit(model, events).log_likelihood == pytest.approx(value, abs=1e-6)
    assert list(model.published("ogata").values()) == pytest.approx(expected, rel=5e-5)


@pytest.mark.filterwarnings("ignore:The catalog begins")
def test_the_known_fits_to_2011(real_data):
    table = pd.read_csv(real_data / "usgs_global_2011.csv.gz")
    events = ht.Events(days(table["time"], "2011-01-01"), end=365, marks=table["mag"])
    assert quiet_fit(ht.ETAS(), events).log_likelihood == pytest.approx(47566.1689248, abs=1e-4)
    assert quiet_fit(ht.ETAS(), events.above(5)).log_likelihood == pytest.approx(3907.0665410, abs=1e-4)
    plain = ht.ETAS(mark_coefficient=0, fixed=["mark_coefficient"])
    assert quiet_fit(plain, ht.Events(events.times, end=365)).log_likelihood == pytest.approx(47421.1173721, abs=1e-4)


def test_zhuangs_fit_to_japan(real_data):
    table, shrink = (
        pd.read_csv(real_data / "japan_jma.csv.gz").query("0 < days <= 23376"),
        [np.cos(np.radians(37.583405)), 1],
    )
    corners = [
        [134, 137.9, 143.1, 144.9, 147.8, 137.8, 137.4, 135.1, 130.6],
        [31.9, 33, 33.2, 35.2, 41.3, 44.2, 40.2, 38, 35.4],
    ]
    region, places = np.transpose(corners) * shrink, table[["longitude", "latitude"]] * shrink
    events = ht.Events(table["days"], start=10000, end=23376, marks=table["magnitude"], locations=places)
    his = {"mu": 0.5506076, "A": 0.1657634, "c": 0.02961548, "alpha": 1.657927, "p": 1.153401}
    his |= {"D": 0.001833837, "q": 1.950548, "gamma": 1.067036, "m0": 4.5}
    scores = ht.evaluate(ht.ETAS.from_published("zhuang", **his, region=region), events)
    assert scores.log_likelihood == pytest.approx(-15310.9553, abs=0.001) and scores.num_events == 4656
    model = ht.ETAS(spread=ht.spreads.PowerLaw(), region=region, background=ht.backgrounds.Smoothed())
    assert quiet_fit(model, events).log_likelihood == pytest.approx(-15310.955, abs=0.02)
    assert model.published("zhuang") == pytest.approx(his, rel=0.005)


def test_the_benchmark_on_san_jacinto(real_data):
    table = pd.read_csv(real_data / "sanjac_qtm.csv.gz")
    carried = {"marks": table["mag_binned"], "locations": table[["longitude", "latitude"]]}
    events = ht.Events(days(table["time"], "2008-01-01"), start=366, end=3653, **carried)
    train, test = events.window(None, 2922), events.window(2922)
    stored = {"log10_mu": -4.126677948224415, "log10_k0": -3.478640310550184, "a": 1.2561284868779123}
    stored |= {"log10_c": -4.388619445848309, "omega": -0.1813378064673505, "log10_tau": 3.0096277759463606}
    stored |= {"log10_d": -2.493899376711443, "gamma": 0.833516775156678, "rho": 0.47007465494413814}
    theirs = ht.ETAS.from_published("mizrahi", **stored, m0=1, region=BOX)
    in_time = ht.ETAS.from_published("ogata", **theirs.published("ogata"))
    with torch.no_grad():  # Their area is 0.0015% less than the ellipsoid's, which moves the sixth digit.
        temporal, whole = in_time(test).item() / len(test), theirs(test).item() / len(test)
    assert (temporal, whole - temporal) == pytest.approx((1.1315317, -5.3981182), abs=1e-5)
    assert ht.quakes.b_value(train) * math.log(10) == pytest.approx(2.2392833318, abs=1e-9)
    ours = ht.ETAS(spread=True, region=BOX, lonlat=True)
    assert quiet_fit(ours, train).converged and ht.evaluate(ours, test).per_event >= -4.21
