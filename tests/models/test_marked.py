import numpy as np
import pytest
import scipy.stats
import torch
from helpers import CASES, GAMMAS, JUMPS, MODELS, dense_parameters, model_p, pair_model, quiet_fit, random_sequence

import hawkestorch as ht
from hawkestorch import reference


def test_the_known_answer(engine):
    case = CASES["observed jumps"]
    model = ht.MarkedHawkes(**case["parameters"], backend=engine[0]).to(engine[1])
    for value in (
        model(ht.Events(**case["data"])).item(),
        reference.marked.log_likelihood(**case["data"], **case["parameters"]),
    ):
        assert value == pytest.approx(case["log_likelihood"], rel=1e-12)


@pytest.mark.parametrize("style", ["plain", "ties", "long ties", "sparse"])
def test_random_sequences_match_the_literal_formula(style):
    random = np.random.default_rng(0)
    parameters = {name: random.uniform(0.2, 3, (3, 3)) for name in ("decay", "initial", *GAMMAS)} | {
        "baseline": random.random(3)
    }
    parts = [random_sequence(random, size, 3, style) | {"jumps": random.gamma(2, 1, (size, 3))} for size in (70, 0, 25)]
    parts[2] |= {name: parts[2][name] + 1.7e9 for name in ("times", "start", "end")}
    events = ht.Events.stack(ht.Events(**part, num_nodes=3) for part in parts)
    literal = sum(reference.marked.log_likelihood(**part, **parameters) for part in parts)
    assert ht.MarkedHawkes(**parameters, batch_size=16)(events).item() == pytest.approx(literal, rel=1e-11)


def test_constant_jumps_are_a_decay_for_each_pair():
    case = CASES["a decay for each pair"]
    baseline, excitation, decay = (np.array(case["parameters"][name]) for name in ("baseline", "excitation", "decay"))
    model = ht.MarkedHawkes(baseline=baseline, jump_size=(excitation * decay)[..., 0], decay=decay[..., 0])
    assert model(ht.Events(**case["data"])).item() == pytest.approx(case["log_likelihood"], rel=1e-12)


def test_simulation_has_the_law_of_the_papers_algorithm():
    model, random = MODELS["gamma jumps"](initial=[[9, 1], [0.3, 5]]), np.random.default_rng(0)
    ours = [(e.times, e.nodes, e.jumps, e.causes) for e in (model.simulate(3, seed=seed) for seed in range(1200))]
    theirs = [reference.marked.simulate_by_superposition(3, random, **model.estimates()) for _ in range(1200)]
    statistics = [lambda t, m, y, c, cause=cause: np.sum((c == cause) * (1 + m)) for cause in (-2, -1, 0, 1)]
    statistics += [
        lambda t, m, y, c: t[m == 1].sum(),
        lambda t, m, y, c: y[m == 0, 1].sum(),
        lambda t, m, y, c: np.diff(t).min(initial=9),
    ]
    for statistic in statistics:
        assert (
            scipy.stats.mannwhitneyu(*([statistic(*each) for each in drawn] for drawn in (ours, theirs))).pvalue > 0.001
        )


def test_stability_and_stationary_rates():
    model, branching = MODELS["gamma jumps"](), np.divide(*GAMMAS.values()) / JUMPS["decay"]
    assert model.spectral_radius() == pytest.approx(np.abs(np.linalg.eigvals(branching)).max())
    np.testing.assert_allclose(model.stationary_rate(), np.linalg.solve(np.eye(2) - branching, JUMPS["baseline"]))
    np.testing.assert_allclose(np.bincount(model.simulate(2e5, seed=0).nodes) / 2e5, model.stationary_rate(), rtol=0.02)


def test_an_unstable_model_runs_over_a_short_window():
    model = ht.MarkedHawkes(baseline=[1], decay=1, jump_shape=4, jump_rate=2)
    ahead = ht.forecast(model, ht.Events([], end=0), 3, paths=20_000, seed=0)
    assert ahead.mean == pytest.approx(2 * np.expm1(3) - 3) and ahead.counts.mean() == pytest.approx(
        ahead.mean, rel=0.03
    )
    with pytest.raises(ValueError, match="explosive"):
        model.simulate(100, seed=0, max_events=10**5)


def test_the_likeliest_parent_need_not_be_the_latest():
    events = ht.Events([1, 1.1, 1.2], jumps=[[50], [0.1], [1]], end=2)
    origins = ht.attribution(ht.MarkedHawkes(baseline=[0.5], decay=1), events)
    terms = np.array([0.5, 50 * np.exp(-0.2), 0.1 * np.exp(-0.1)])
    assert origins.parent.tolist() == [-1, 0, 0] and origins.parent_probability[2] == pytest.approx(
        terms[1] / terms.sum()
    )


def test_jumps_are_rates_and_follow_the_unit():
    model, drawn = MODELS["gamma jumps"](), MODELS["gamma jumps"]().simulate(50, seed=0)
    quiet_fit(model, ht.Events(drawn.times, drawn.nodes, jumps=drawn.jumps, end=50, unit="days"))
    hours = ht.Events(drawn.times * 24, drawn.nodes, jumps=drawn.jumps / 24, end=1200, unit="hours")
    assert model(hours).item() == pytest.approx(model(drawn).item())


def test_21_a_mark_scales_the_jump():
    events = ht.Events([1], marks=[3], end=2)
    assert model_p(mark_effect="proportional").intensity(events, [2]) == pytest.approx(0.90601, abs=1e-5)


@pytest.mark.parametrize("kind", ["proportional marks", "exponential marks", "marks, per pair", "marks, low rank"])
def test_marks_are_the_literal_formulas_weights(kind):
    model = MODELS[kind]()
    events, values = model.simulate(40, seed=0), model.estimates()
    weights = (
        events.marks
        if kind[0] == "p"
        else np.exp(values["mark_coefficient"] * (events.marks - values["mark_reference"]))
    )
    parameters = dense_parameters(model)
    literal = reference.double_sum(events.times, events.nodes, *parameters, end=40, weights=weights)
    assert model(events).item() == pytest.approx(literal.value, rel=1e-12)


@pytest.mark.parametrize("effect", ["proportional", "exponential"])
def test_the_scale_of_marks_does_not_matter_to_a_fit(effect):
    drawn, results = MODELS[f"{effect} marks"]().simulate(1500, seed=0), []
    for scale in 1, 1e4:
        model = ht.Hawkes(2, mark_effect=effect)
        result = quiet_fit(model, ht.Events(drawn.times, drawn.nodes, marks=drawn.marks * scale, end=1500))
        results.append([result.log_likelihood, model.spectral_radius()])
        assert set(model.simulate(100, seed=0).marks) == set(drawn.marks * scale)
    np.testing.assert_allclose(*results, atol=2e-3)


@pytest.mark.parametrize("marks", [torch.distributions.Uniform(1.0, 1.5), scipy.stats.uniform(1, 0.5)])
def test_marks_from_a_distribution(marks):
    model = model_p(mark_effect="proportional")
    events = model.simulate(20_000, seed=0, marks=marks)
    assert scipy.stats.kstest(events.marks, "uniform", (1, 0.5)).pvalue > 0.001
    assert len(events) == pytest.approx(20_000 * 0.5 / (1 - 0.625), rel=0.05)
    np.testing.assert_array_equal(events.marks, model.simulate(20_000, seed=0, marks=marks).marks)
    assert not ht.forecast(model, events, 1, marks=marks, seed=0).exact


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: model_p(mark_effect="proportional")(ht.Events([3, 1, 2], marks=[1, 2, -1], end=4)),
            "negative.*-1.0 in row 2",
        ),
        (lambda: model_p(mark_effect="exponential")(ht.Events([1], end=4)), "needs events with marks"),
        (lambda: model_p(mark_effect="exponential").simulate(5), "no marks to draw from"),
        (lambda: model_p(mark_effect="linear"), "mark_effect must be"),
        (lambda: pair_model().simulate(5, marks=[1]), "no mark_effect"),
        (lambda: ht.Events([1, 2], marks=[1, np.nan], end=4), "marks must be finite; got nan in row 1"),
        (lambda: ht.Events([1, 2], [0, 1], jumps=[1, 2], end=4), r"jumps must have shape \[2, 2\]"),
        (lambda: ht.MarkedHawkes()(ht.Events([2, 1], jumps=[[0], [1]], end=4)), "jumps must be positive.* in row 0"),
        (lambda: ht.MarkedHawkes()(ht.Events([1], end=4)), "sample_marked"),
        (lambda: ht.MarkedHawkes(jump_size=1, jump_shape=1), "either constant"),
        (lambda: quiet_fit(ht.MarkedHawkes(), ht.Events([1, 2], jumps=[[1], [1]], end=4)), "constant_jumps=True"),
    ],
)
def test_bad_marks(call, message):
    with pytest.raises(ValueError, match=message):
        call()
