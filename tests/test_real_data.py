"""The best known optima of real data sets, with default settings."""

import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit

import hawkestorch as ht
from hawkestorch import reference

USGS = "usgs_all_month_2021-05.csv.gz", {"time": "time", "node": "net"}
CHICAGO = "chicago_homicides.csv.gz", {"time": "Date", "node": "District"}
BINANCE = "binance_btcusdt_trades.csv.gz", {"time": "timestamp", "node": "side", "input_unit": "us", "unit": "seconds"}
COLLEGE = "CollegeMsg.txt.gz", {"node": "src", "input_unit": "s"}
BEST = [
    (*USGS, [27147.75, 27349.35, 27415.12, 27449.68]),
    (*CHICAGO, [-31190.51, -30913.83, -30839.12]),
    (*BINANCE, [-9424.32, -8857.65, -8711.51, -8640.86]),
    (*COLLEGE, [151607.05]),
]


@pytest.mark.filterwarnings("ignore:The spectral radius", "ignore:.*share their time")
@pytest.mark.parametrize(
    ("file", "options", "decays", "best"),
    [(file, options, *each) for file, options, values in BEST for each in enumerate(values, 1)],
)
def test_best_known_log_likelihoods(real_data, file, options, decays, best):
    events = ht.read_events(real_data / file, **options)
    model = ht.Hawkes(events.num_nodes, decays)
    result = quiet_fit(model, events)
    assert result.converged and result.log_likelihood == pytest.approx(best, abs=0.1)
    assert model(events).item() == pytest.approx(result.log_likelihood, rel=1e-12)
    if events.num_nodes < 100:
        literal = reference.recurrence(events.times, events.nodes, **model.estimates(), end=events.end)
        assert literal.value == pytest.approx(result.log_likelihood, rel=1e-12)


def test_the_retweet_fit_published_with_stelfi(real_data):
    events = ht.read_events(pd.read_csv(real_data / "retweets_niwa.csv").drop_duplicates(), unit="minutes")
    model = ht.Hawkes()
    assert len(events) == 4772
    assert quiet_fit(model, events).log_likelihood == pytest.approx(-1114.36412, abs=1e-5)
    found, errors = model.estimates(), ht.standard_errors(model, events)
    ours = [found["baseline"], found["decay"], found["excitation"], found["excitation"] * found["decay"]]
    published = [0.06328, 0.07911, 0.9602, 0.07597, 0.01778, 0.00811]
    for value, theirs in zip([*ours, errors["baseline"], errors["decay"]], published, strict=True):
        assert f"{value.item():.3g}" == f"{theirs:.3g}"


@pytest.mark.parametrize(
    ("file", "options", "events", "nodes", "sequences"),
    [
        ("usgs_global_2011.csv.gz", {"mark": "mag", "location": ["longitude", "latitude"]}, 15_828, 1, 1),
        ("binance_btcusdt_trades.csv.gz", {"time": "timestamp", "node": "side", "input_unit": "us"}, 9_999, 2, 1),
        ("CollegeMsg.txt.gz", {"node": "src", "input_unit": "s"}, 59_835, 1_350, 1),
        ("stackoverflow_badges.csv.gz", {"node": "badge", "sequence": "user", "input_unit": "s"}, 97_233, 22, 1_326),
    ],
)
def test_files_are_read_whole(real_data, file, options, events, nodes, sequences):
    found = ht.read_events(real_data / file, **options)
    assert (len(found), found.num_nodes, found.num_sequences) == (events, nodes, sequences)
    np.testing.assert_array_equal(np.sort(found.rows), np.arange(events))


def test_blank_districts_are_refused_or_dropped_aloud(real_data):
    file, options = real_data / "chicago_crimes_2014.csv.gz", {"time": "Date", "node": "District"}
    with pytest.raises(ValueError, match="73 incomplete rows; the first is line 2"):
        ht.read_events(file, **options)
    with pytest.warns(UserWarning, match="73 incomplete rows"):
        events = ht.read_events(file, **options, drop_incomplete=True)
    assert len(events) == 6957 - 73 and "014" in events.labels
