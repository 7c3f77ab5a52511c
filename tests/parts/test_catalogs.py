"""Magnitudes and regions, as catalogs really give them."""

import shutil

import numpy as np
import pytest
from helpers import FAULTS, quiet_fit

import hawkestorch as ht

pytestmark = pytest.mark.filterwarnings("ignore:.*at the limit", "ignore:The spectral radius", "ignore:The fit stopped")


def catalog_of(marks):
    return ht.Events(np.arange(len(marks)), end=len(marks), marks=marks)


def magnitudes(size):
    """With a b-value of 1, and complete from 3 once they are rounded to tenths."""
    return 2.95 - np.log10((np.arange(size) + 0.5) / size)


def law_of(catalog):
    model = ht.ETAS()
    quiet_fit(model, catalog, max_passes=1)
    return {name: model.estimates()[name].item() for name in ("b_value", "min_mark", "mark_step")}


def test_one_odd_magnitude_leaves_the_b_value():
    catalog = ht.read_events(FAULTS / "one_odd_magnitude.csv", mark="mag")
    assert ht.quakes.b_value(catalog) == pytest.approx(0.977, abs=5e-4)
    assert law_of(catalog) == pytest.approx({"b_value": 0.977, "min_mark": 3, "mark_step": 0.1}, abs=5e-4)


@pytest.mark.parametrize("odd", [[3.45], [3.14159], [2.83], [2.97, 4.21, 5.555]])
def test_odd_magnitudes_of_any_kind_leave_the_law(odd):
    catalog = catalog_of(np.append(magnitudes(2000).round(1), odd))
    assert law_of(catalog) == pytest.approx({"b_value": 1, "min_mark": 3, "mark_step": 0.1}, abs=5e-3)


@pytest.mark.parametrize("every", [5, 20])
def test_a_catalog_with_a_share_of_hundredths_has_its_b_value(every):
    exact = magnitudes(20_000)
    marks = np.where(np.arange(len(exact)) % every, exact.round(1), exact.round(2))
    assert ht.quakes.b_value(catalog_of(marks), 3) == pytest.approx(1, abs=5e-3)


def test_a_steep_catalog_in_tenths_is_not_taken_for_fifths():
    marks = (2.95 + (magnitudes(50_000) - 2.95) / 2.5).round(1)
    assert ht.quakes.b_value(catalog_of(marks)) == pytest.approx(2.5, abs=5e-3)


def test_two_odd_magnitudes_leave_the_chance_of_a_large_earthquake(real_data):
    catalog = ht.read_events(real_data / "usgs_global_2011.csv.gz", mark="mag").above(5)
    rounded = ht.Events(catalog.times, start=catalog.start, end=catalog.end, marks=catalog.marks.round(1))
    chances = []
    for each in catalog, rounded:
        model = ht.ETAS()
        quiet_fit(model, each)
        chances.append(ht.quakes.chance_of(model, each, 7, 30, seed=0))
    assert chances[0] == pytest.approx(chances[1], abs=0.05)


def test_magnitudes_in_float32_keep_their_lowest_bin():
    catalog = ht.read_events(FAULTS / "float32_magnitudes.parquet", mark="mag")
    assert len(catalog.above(3.3)) == 760
    assert ht.quakes.b_value(catalog, 3.3) == pytest.approx(0.971, abs=5e-4)
    assert law_of(catalog.above(3.3))["min_mark"] == 3.3


def test_every_threshold_treats_float32_as_float64():
    marks = magnitudes(50_000).round(1)
    wide, narrow = catalog_of(marks), catalog_of(marks.astype(np.float32))
    for least in np.arange(3, 6.5, 0.1):
        assert len(narrow.above(least)) == len(wide.above(least))
        assert ht.quakes.b_value(narrow.above(least)) == pytest.approx(ht.quakes.b_value(wide, least), rel=1e-5)


def test_large_whole_marks_are_still_told_apart():
    assert len(catalog_of([16_777_216, 16_777_217]).above(16_777_217)) == 1


def test_a_checkpoint_resumes_though_its_law_of_magnitudes_was_read_differently(tmp_path):
    catalog = ht.read_events(FAULTS / "one_odd_magnitude.csv", mark="mag")
    quiet_fit(ht.ETAS(b_value=1.082, mark_step=0.01), catalog, max_passes=5, log_dir=tmp_path / "old", logger=False)
    shutil.copytree(tmp_path / "old", tmp_path / "new")
    assert quiet_fit(ht.ETAS(), catalog, max_passes=1, log_dir=tmp_path / "new", logger=False, resume=True).passes == 5


def test_the_spectral_radius_survives_a_file(tmp_path):
    model = ht.ETAS()
    quiet_fit(model, ht.ETAS(1, 0.02, 0.02, 1.25, 1.2, mark_reference=3, max_mark=7).simulate(500, seed=0))
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model").spectral_radius() == pytest.approx(model.spectral_radius(), rel=1e-12)


def fit_in(region, **options):
    catalog = ht.read_events(FAULTS / "date_line.csv", mark="mag", location=["longitude", "latitude"])
    return quiet_fit(ht.ETAS(spread=ht.spreads.PowerLaw(), region=region, lonlat=True), catalog, **options)


@pytest.mark.parametrize("region", [[178, -178, -39, -35], [178, 182, -39, -35], [-182, -178, -39, -35]])
def test_a_box_may_cross_the_date_line(region):
    assert fit_in(region).log_likelihood == pytest.approx(-8664.37, abs=0.005)


def test_corners_that_go_the_long_way_around_get_a_warning():
    with pytest.warns(UserWarning, match="write 182 for -178"), pytest.raises(ValueError, match="no event"):
        fit_in([[178, -39], [-178, -39], [-178, -35], [178, -35]], max_passes=1)
