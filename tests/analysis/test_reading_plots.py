"""The correlogram, the network, root causes and readable axes."""

import numpy as np
import pytest
from helpers import model_p
from matplotlib.figure import Figure

import hawkestorch as ht


def drawn(plot, *arguments, **options):
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax


def test_the_correlogram_of_a_hawkes_process_is_its_closed_form_in_the_data_and_in_the_model():
    model = model_p()  # with a mean rate of 1, its covariance density is 1.5 · exp(−lag)
    data, simulated, *_ = drawn(ht.plots.correlogram, model.simulate(100_000, seed=0), model, max_lag=5).get_lines()
    lags = data.get_xdata()
    kept = lags > 0.05
    for line in data, simulated:
        np.testing.assert_allclose(line.get_ydata()[kept], 1 + 1.5 * np.exp(-lags[kept]), rtol=0.06)


def test_edges_and_unobserved_periods_leave_a_poisson_correlogram_flat():
    random = np.random.default_rng(0)
    parts = []
    for _ in range(60):
        times, nodes = random.uniform(0, 10, 600), random.integers(2, size=600)
        seen = (nodes == 0) | (times < 2) | (times >= 6)
        parts.append(ht.Events(times[seen], nodes[seen], end=10, unobserved={1: [(2, 6)]}))
    line = drawn(ht.plots.correlogram, ht.Events.stack(parts), source=0, target=1, max_lag=6).get_lines()[0]
    np.testing.assert_allclose(line.get_ydata()[line.get_xdata() > 0.05], 1, atol=0.04)


def test_the_correlogram_of_counts_is_the_literal_mean_product():
    counts = np.random.default_rng(0).poisson(2, (50, 2))
    line = drawn(ht.plots.correlogram, ht.Counts(counts), source=0, target=1, max_lag=3).get_lines()[0]
    source, target = counts.T
    literal = [source[:-lag] @ target[lag:] / source[:-lag].sum() / target.mean() for lag in (1, 2, 3)]
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([[1, 2, 3], literal]))


def chain():
    """A fault sets off alarms, which set off tickets. The noise only excites itself."""
    links = np.zeros((4, 4, 1))
    links[1, 0], links[2, 1], links[3, 3] = 2, 0.5, 0.8
    return ht.Hawkes(baseline=[0.1, 0.01, 0.01, 1], excitation=links, decay=[5])


def test_root_causes_count_the_descendants_of_background_events():
    model = chain()
    events = model.simulate(20_000, seed=0)
    roots = ht.attribution(model, events).root_causes()
    assert roots["node"].tolist()[:2] == [0, 1] and roots["set_off"].iloc[2:].max() < 1e-6
    assert roots["set_off"].iloc[0] == pytest.approx(3 * (events.nodes == 0).sum(), rel=0.05)


def test_the_network_has_an_arrow_for_each_link_between_nodes_and_the_cause_on_top():
    model = chain()
    ax = drawn(ht.plots.network, model, model.simulate(500, seed=0))
    assert len(ax.patches) == 2 and max(ax.texts, key=lambda text: text.xy[1]).get_text() == "0"


@pytest.mark.parametrize(
    ("start", "end", "title"),
    [
        (0, 2.065e7, "time (days)"),
        (0, 100, "time (seconds)"),
        (2.065e7, 2.0651e7, "time (minutes after about 239 days)"),
    ],
)
def test_a_time_axis_takes_a_readable_unit(start, end, title):
    ax = drawn(ht.plots.events, ht.Events([start, end], start=start, end=end, unit="seconds"))
    assert ax.get_xlabel() == title and max(len(tick.get_text()) for tick in ax.get_xticklabels()) <= 4
