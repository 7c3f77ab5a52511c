"""Newton's method, the search over decays, and the rule by which the default chooses."""

import sys
from functools import partial

import numba
import numpy as np
import pytest
import torch
from helpers import BASELINES, MODELS, pair_model, quiet_fit, run
from promises.families import unfitted

import hawkestorch as ht
from hawkestorch import reference
from hawkestorch.data.shard import DataScales
from hawkestorch.data.views import record_of
from hawkestorch.models.model import adopt
from hawkestorch.ops.cpu.newton import bounded_quadratic, working_sets
from hawkestorch.optimization.job import Job
from hawkestorch.optimization.newton import decays, passes
from hawkestorch.optimization.newton.descent import Descent
from hawkestorch.optimization.newton.problem import ScanProblem
from hawkestorch.optimization.objective import Objective
from hawkestorch.optimization.penalties import Separable

pytestmark = pytest.mark.filterwarnings("ignore:The spectral radius", "ignore:.*share their time")
MINIMISE = numba.njit(lambda *arguments: bounded_quadratic.minimise(*arguments))  # it can only be called from a kernel
FLAGGED = {"decay": 0.4, "mark_excitation": 0.2, "mark_probability": 0.25, "profile": [0.5, 1, 1.5]}
CLEAR_LINKS = {"excitation": 0.35}  # the decay of a faint link may end at a limit, where its slope is not zero
by_pair = partial(ht.Hawkes, 2, per_pair=True)
LINEAR = {
    name: (MODELS[name], lambda name=name: unfitted(name)) for name in ("dense", "masked", "piecewise", "periodic")
}
LINEAR |= {
    "marks": (MODELS["proportional marks"], lambda: ht.Hawkes(2, mark_effect="proportional")),
    "fixed wave": (MODELS["fourier"], lambda: ht.Hawkes(baseline=BASELINES["fourier"](), fixed=["baseline"])),
    "fixed decays": (MODELS["dense"], lambda: ht.Hawkes(2, decay=[0.1, 1, 10], fixed=["decay"])),
    "counts": (lambda: MODELS["geometric"](**FLAGGED), lambda: ht.DiscreteHawkes(2, profile=3)),
    "pairs": (MODELS["per pair"], lambda: unfitted("per pair")),
    "pairs, masked": (MODELS["masked"], lambda: by_pair(excitation=ht.excitations.Masked([[1, 0], [1, 1]]))),
    "pairs, periodic": (MODELS["periodic"], lambda: by_pair(baseline=BASELINES["periodic"]())),
    "pairs, marks": (partial(MODELS["proportional marks"], **CLEAR_LINKS), lambda: by_pair(mark_effect="proportional")),
    "pairs, fixed wave": (MODELS["fourier"], lambda: by_pair(baseline=BASELINES["fourier"](), fixed=["baseline"])),
    "pairs, fixed decays": (MODELS["dense"], lambda: by_pair(decay=[[[0.1], [1]], [[3], [2]]], fixed=["decay"])),
    "pairs, counts": (
        lambda: MODELS["geometric"](**FLAGGED),
        lambda: ht.DiscreteHawkes(2, profile=3, per_pair=True),
    ),
    "counts, fixed": (
        lambda: MODELS["geometric"](**FLAGGED),
        lambda: ht.DiscreteHawkes(baseline=[0.6, 0.2], profile=[0.5, 1, 1.5], mask=[[1, 0], [1, 1]], fixed="baseline"),
    ),
}


def awkward(truth):
    """With a history and, for events, ties and several sequences."""
    later = truth.simulate(400, seed=0).split(0.2)[1]
    if isinstance(later, ht.Counts):
        return later
    other = truth.simulate(300, seed=1)
    tied = ht.Events(other.times.round(1), other.nodes, marks=other.marks, end=300)
    return ht.Events.stack([later, tied.window(0, 0), tied])


def assert_optimal(model, data, penalty=None):
    """In natural units, by the scan's gradient: each slope, times its parameter's rough standard error, is small."""
    objective = Objective(
        model, model.engine.shard(model.engine.prepare(data)), DataScales.of(record_of(data)), penalty
    )
    point = objective.coordinates.natural()
    slopes = objective.natural_pass(np.maximum(point, 1e-100))[1]
    scaled = slopes * np.maximum(point, 0.01) / np.sqrt(objective.summary.num_events)
    for block in objective.coordinates.blocks:
        if block.kind == "probability":  # at 1, as an amount at 0, it may press against its bound
            own = scaled[block.span]
            own[(point[block.span] > 1 - 1e-6) & (own > 0)] = 0
    assert scaled.max() < 1e-4 and scaled[point > 1e-9].min() > -1e-4


@pytest.mark.parametrize("penalty", [None, ht.penalties.ElasticNet(30, 0.6, diagonal=False)], ids=["plain", "penalty"])
@pytest.mark.parametrize(("truth", "make"), LINEAR.values(), ids=LINEAR)
def test_the_optimality_conditions_hold(truth, make, penalty):
    data, model, other = awkward(truth()), make(), make()
    result = quiet_fit(model, data, optimizer="newton", penalty=penalty)
    assert result.converged and result.log_likelihood == pytest.approx(model(data).item(), rel=1e-12)
    assert_optimal(model, data, penalty)
    quiet_fit(other, data, optimizer="lbfgs", penalty=penalty)
    ours, theirs = (each(data).item() - (penalty(each).item() if penalty else 0) for each in (model, other))
    assert ours > theirs - 1e-6


@pytest.mark.parametrize("name", ["dense", "periodic", "counts"])
def test_the_profile_has_the_derivatives_that_the_kernel_reports(name):
    data, model = awkward(LINEAR[name][0]()), LINEAR[name][1]()
    design = model.engine.design(model.engine.shard(adopt(model, data)))
    problem = ScanProblem(design, design.timeline, Separable(3.0, 20.0, True))
    place = np.log([0.4, 5.0][: design.exponentials.num_components])

    def profile(log_decays):
        descent = Descent(problem, problem.read(log_decays, False), 1e-11, moves_decays=False).finish()
        return descent.loss, descent.anchor.profile

    found = profile(place)[1]
    for k, step in enumerate(1e-4 * np.eye(len(place))):
        (above, slopes_above), (below, slopes_below) = profile(place + step), profile(place - step)
        assert found[-1, k] == pytest.approx((above - below) / 2e-4, rel=1e-5)
        np.testing.assert_allclose(found[k], (slopes_above[-1] - slopes_below[-1]) / 2e-4, rtol=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_the_bounded_quadratic_meets_its_conditions(seed):
    random = np.random.default_rng(seed)
    features = random.random((random.integers(5, 60), 30)) ** 4  # often of less than full rank
    matrix = features.T @ features
    matrix = matrix / np.sqrt(np.outer(*[matrix.diagonal()] * 2)) + 1e-9 * np.eye(30)
    first, lows = 1 - 2 * features.mean(0) / features.mean() * random.random(30), -random.random(30)
    slopes = first.copy()
    step = MINIMISE(matrix, slopes, lows, np.ones(30, bool))
    np.testing.assert_allclose(slopes, first + matrix @ step, atol=1e-9)
    assert (step >= lows).all() and slopes.min() > -1e-6 and np.abs(slopes[step > lows]).max() < 1e-6


SCALES = {
    "close together": ([1.0, 2.5, 6.0], [0.25, 0.25, 0.25]),
    "far apart": ([0.01, 3.0, 2000.0], [0.3, 0.3, 0.15]),
    "weak": ([0.03, 1.0, 300.0], [0.08, 0.4, 0.01]),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("scales", SCALES)
def test_the_default_is_as_good_as_many_random_starts(scales, count, seed):
    random, (decay, shares) = np.random.default_rng(seed), SCALES[scales]
    excitation = random.dirichlet([1, 1], (2, 3)).transpose(0, 2, 1) * shares
    events = ht.Hawkes(baseline=0.2, excitation=excitation, decay=decay).simulate(1500, seed=seed)
    starts = 10 ** random.uniform(-3, 4, (30, count))
    found = [quiet_fit(ht.Hawkes(2, decay=start), events).log_likelihood for start in starts]
    found += [quiet_fit(ht.Hawkes(2, decay=start), events, optimizer="lbfgs").log_likelihood for start in starts[:3]]
    result = quiet_fit(ht.Hawkes(2, count), events)
    assert result.converged and result.log_likelihood > max(found) - 0.1


def two_optima():
    """From the middle of its time scales, one decay climbs to the poorer of them."""
    return ht.Hawkes(baseline=[0.2], excitation=[[[0.04, 0.7]]], decay=[1e5, 0.1]).simulate(5000, seed=0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"per_pair": True},
        {"per_pair": True, "backend": "torch"},
        {"backend": "torch"},
        {"baseline": lambda: ht.baselines.Fourier(7, 1)},
    ],
    ids=["newton", "per pair", "per pair on torch", "torch", "wave"],
)
def test_the_search_serves_models_that_newton_cannot_fit(options):
    events = two_optima()

    def fitted(optimizer, **more):
        arguments = {name: value() if callable(value) else value for name, value in options.items()}
        return quiet_fit(ht.Hawkes(**arguments, **more), events, optimizer=optimizer).log_likelihood

    optima = [fitted("lbfgs", decay=[decay]) for decay in (0.1, 1e5)]
    assert fitted("lbfgs") < max(optima) - 10
    assert fitted("auto") == pytest.approx(max(optima), abs=1e-3)


def test_each_pair_finds_its_own_time_scale():
    decay = [[[3000.0], [0.05]], [[0.05], [2.0]]]
    truth = ht.Hawkes(baseline=0.1, excitation=[[[0.15], [0.3]], [[0.3], [0.3]]], decay=decay)
    events = truth.simulate(10_000, seed=0)
    best = quiet_fit(truth, events).log_likelihood
    assert quiet_fit(ht.Hawkes(2, per_pair=True), events).log_likelihood > best - 1e-3


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_an_absurd_start_is_not_a_trap(size):
    events = pair_model().simulate(500, seed=0)
    best = quiet_fit(ht.Hawkes(2), events).log_likelihood
    for start in {"excitation": size}, {"baseline": size}, {"decay": [size]}:
        assert quiet_fit(ht.Hawkes(2, **start), events).log_likelihood == pytest.approx(best, abs=1e-6), start


def test_a_source_that_is_only_in_a_faded_history_gets_no_link():
    drawn = pair_model().simulate(300, seed=0)
    events = ht.Events(np.r_[-25, 0, drawn.times], np.r_[2, 0, drawn.nodes], end=300)
    model = ht.Hawkes(3)
    assert quiet_fit(model, events).converged and not model.estimates()["excitation"][:, 2].any()


def test_a_given_decay_at_which_nothing_happens_is_not_a_trap():
    events = pair_model().simulate(500, seed=0)
    best = quiet_fit(ht.Hawkes(2), events).log_likelihood
    assert quiet_fit(ht.Hawkes(2, decay=[1e9]), events).log_likelihood == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("nodes", [2, 40])
def test_a_search_on_a_sample_ends_where_one_on_everything_does(nodes, monkeypatch):
    excitation = np.eye(nodes)[:, :, None] * [0.3, 0.3]
    events = ht.Hawkes(baseline=1 / nodes, excitation=excitation, decay=[0.05, 50]).simulate(16_000, seed=0)
    best = quiet_fit(ht.Hawkes(nodes, 2), events).log_likelihood
    monkeypatch.setattr(decays, "SAMPLE_EVENTS", (500, 2000))
    assert quiet_fit(ht.Hawkes(nodes, 2), events).log_likelihood == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("nodes", [2, 90])
def test_threads_change_nothing(nodes, threads, monkeypatch):
    """They share the rows at 2 nodes, and the targets at 90, where working sets also have to grow."""
    events = awkward(ht.Hawkes(baseline=6 / nodes, excitation=0.5 * np.eye(nodes)[:, :, None], decay=[2.0]))
    monkeypatch.setattr(passes, "_THREAD_WORK", 1)
    found = []
    for count in 1, 3:
        threads(count)
        model = ht.Hawkes(nodes)
        found.append(quiet_fit(model, events).log_likelihood)
        assert torch.get_num_threads() == count
    assert found[0] == pytest.approx(found[1], abs=1e-6)
    assert_optimal(model, events)


def test_targets_that_do_not_fit_the_workspace_wait_for_another_sweep():
    nodes = 1100
    random = np.random.default_rng(0)
    events = ht.Events(np.sort(random.uniform(0, 300, 3000)), random.integers(0, nodes, 3000), end=300, num_nodes=nodes)
    model = ht.Hawkes(nodes, decay=[50.0], fixed=["decay"])
    assert nodes**2 > working_sets.WORKSPACE_BYTES // 256
    result = quiet_fit(model, events)
    literal = reference.recurrence(events.times, events.nodes, **model.estimates(), end=300)
    assert result.converged and literal.value == pytest.approx(result.log_likelihood, rel=1e-12)
    assert literal.excitation.max() < 1e-2


@pytest.mark.parametrize(
    ("name", "penalty", "reason"),
    [
        ("low rank", None, "learned link by link"),
        ("fourier", None, "a learned baseline"),
        ("exponential marks", None, "mark_coefficient"),
        ("power law", None, "learns its shape"),
        ("space", None, "in time alone"),
        ("dense", ht.penalties.Nuclear(), "a penalty other than"),
    ],
)
def test_auto_falls_back_where_newton_is_refused(name, penalty, reason):
    data = MODELS[name]().simulate(30, seed=0)
    with pytest.raises(ValueError, match=f"optimizer='newton' cannot be combined with .*{reason}"):
        quiet_fit(MODELS[name](), data, optimizer="newton", penalty=penalty)
    job = Job(model := MODELS[name](), penalty, ht.training.Auto(history=7), None, 0)
    job.begin(model.engine.shard(adopt(model, data)), DataScales.of(record_of(data)), torch.device("cpu"))
    assert job.optimizer == ht.training.LBFGS(history=7)


@pytest.mark.filterwarnings("ignore:The fit stopped")
@pytest.mark.parametrize("writer", ["newton", "lbfgs", "adam"])
def test_auto_resumes_with_the_optimiser_that_wrote_the_checkpoint(writer, tmp_path):
    events, options = MODELS["dense"]().simulate(300, seed=0), {"log_dir": tmp_path, "logger": False}
    whole = quiet_fit(ht.Hawkes(2, 2), events, optimizer=writer)
    assert not quiet_fit(
        ht.Hawkes(2, 2), events, optimizer=writer, max_passes=1 + 2 * (writer != "lbfgs"), **options
    ).converged
    assert quiet_fit(ht.Hawkes(2, 2), events, resume=True, **options) == whole


@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_lbfgs_takes_over_a_newton_checkpoint_where_newton_cannot_run(tmp_path):
    events, options = two_optima(), {"log_dir": tmp_path, "logger": False}
    quiet_fit(ht.Hawkes(), events, max_passes=2, **options)
    result = quiet_fit(ht.Hawkes(backend="torch"), events, resume=True, **options)
    assert result.converged and result.backend == "torch"
    assert result.log_likelihood == pytest.approx(quiet_fit(ht.Hawkes(), events).log_likelihood, abs=1e-3)


@pytest.mark.parametrize("times", [[1.0], [1.0, 1.0, 1.0], [0.0, 2.0], [1.0, 1 + 1e-15, 1.5], [1e-200, 3e-200]])
@pytest.mark.parametrize("count", [1, 2])
def test_next_to_no_data(times, count):
    events, model = ht.Events(times, end=2), ht.Hawkes(1, count)
    result = quiet_fit(model, events)
    assert result.converged and result.log_likelihood == pytest.approx(model(events).item())
    assert result.log_likelihood >= len(times) * (np.log(len(times) / 2) - 1) - 1e-6


@pytest.mark.slow
def test_a_plain_fit_does_not_import_lightning():
    code = "import sys, hawkestorch as ht; ht.fit(ht.Hawkes(backend='numba'), ht.Events([1, 1.1, 4], end=9))"
    assert run(sys.executable, "-c", f"{code}; print('lightning' in sys.modules)").stdout.strip() == "False"
