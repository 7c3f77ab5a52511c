"""Answers that could mislead come with a warning or an error, and what is printed helps."""

import contextlib
import io
import sys
import warnings

import numpy as np
import pytest
import torch
from helpers import FAULTS, MODELS, model_p, pair_model, quiet_fit, run
from matplotlib import font_manager
from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.ops import backends

every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


@contextlib.contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def test_a_rate_past_the_end_supposes_no_event_between():
    model, events = ht.Hawkes(baseline=[1], excitation=[[[0.8]]], decay=[1]), ht.Events([9, 9.5, 10], end=10)
    with pytest.warns(UserWarning, match="supposes that no event comes in between"):
        assert model.intensity(events, 20).item() == pytest.approx(1.00007, abs=1e-5)
    counts = ht.Counts([[1, 0], [0, 2]])
    with pytest.warns(UserWarning, match="supposes that the bins in between are empty"):
        MODELS["geometric"]().intensity(counts, 3)
    with no_warning():
        model.intensity(events, 10)
        MODELS["geometric"]().intensity(counts, 2)


@pytest.mark.parametrize(
    "make",
    [ht.Hawkes, ht.Poisson, ht.DiscreteHawkes, lambda: ht.HistogramHawkes(max_lag=2), lambda: ht.Hawkes(baseline=[1])],
)
def test_placeholders_are_not_taken_for_estimates(make, tmp_path):
    model, data = make(), model_p().simulate(300, seed=0)
    data = data.bin(0.25) if isinstance(model, ht.DiscreteHawkes | ht.HistogramHawkes) else data
    ht.save(model, tmp_path / "model")
    questions = [
        *(lambda each, ask=ask: ask(each, data) for ask in (ht.attribution, ht.residuals, ht.evaluate)),
        *(lambda each: ht.forecast(each, data, 1), lambda each: each.simulate(5), lambda each: each.intensity(data, 1)),
    ]
    for question in questions:
        for each in model, ht.load(tmp_path / "model"):
            with pytest.warns(UserWarning, match="never fitted"):
                question(each)
    trained = make()
    optimizer = torch.optim.SGD(trained.parameters(), 1e-4, maximize=True)
    trained(data).backward()
    optimizer.step()
    with no_warning():
        quiet_fit(model, data)
        for question in questions:
            question(model)
            question(trained)


@every_model
def test_a_second_derivative_is_an_error_and_a_first_is_still_right(make):
    model = make()
    data, parameters = model.simulate(10, seed=0), list(model.parameters())
    plain = torch.autograd.grad(model(data), parameters)
    gradients = torch.autograd.grad(model(data), parameters, create_graph=True)
    torch.testing.assert_close(gradients, plain)
    with pytest.raises(NotImplementedError, match="cannot be differentiated twice"):
        torch.autograd.grad(gradients[0].sum(), parameters[0])


@pytest.mark.parametrize("place", range(3))
def test_a_hessian_of_the_function_is_an_error(place):
    events, values = ht.Events([1, 2, 2.5], end=3), [torch.tensor(x).double() for x in ([0.5], [[[0.5]]], [2.0])]

    def function(value):
        return ht.ops.log_likelihood(events, *values[:place], value, *values[place + 1 :])

    with pytest.raises(NotImplementedError, match="ht.standard_errors"):
        torch.autograd.functional.hessian(function, values[place])


@pytest.mark.parametrize("kind", ["dense", "periodic", "exponential marks", "geometric, all", "histogram", "space"])
def test_a_fit_under_inference_mode_reaches_the_optimum(kind):
    data, model = MODELS[kind]().simulate(300, seed=0), MODELS[kind]()
    expected, made_outside = quiet_fit(model, data), MODELS[kind]()
    with torch.inference_mode():
        data = MODELS[kind]().simulate(300, seed=0)
        for each in made_outside, MODELS[kind]():
            each(data)
            assert quiet_fit(each, data) == expected and expected.passes > 1
            np.testing.assert_equal(dict(ht.standard_errors(each, data)), dict(ht.standard_errors(model, data)))


def test_select_says_that_the_triton_check_failed(monkeypatch):
    """The CPU stands in for a GPU whose kernels do not compile."""

    def resolve(name, device, dtype):
        return "triton" if backends.scan_agrees(device, dtype) else "torch"

    def broken(*_):
        raise RuntimeError("no such instruction")

    pytest.importorskip("triton")
    monkeypatch.setattr("hawkestorch.ops.triton_backend.score", broken)
    monkeypatch.setattr("hawkestorch.engines.base.resolve", resolve)
    events = pair_model().simulate(100, seed=0)
    backends.scan_agrees.cache_clear()
    try:
        with pytest.warns(UserWarning, match="Triton kernels failed to run"):
            chosen = ht.select(ht.Hawkes(2), events, values=[1], progress=False, accelerator="cpu")
    finally:
        backends.scan_agrees.cache_clear()
    assert chosen.result.backend == "torch"


@pytest.mark.parametrize("kind", ["per pair", "low rank", "constant jumps"])
def test_the_backend_is_the_one_that_ran(kind, engine):
    model = MODELS[kind](backend=engine[0]).to(engine[1])
    with pytest.warns(UserWarning, match="without converging"):
        result = quiet_fit(model, MODELS[kind]().simulate(10, seed=0), max_passes=1, accelerator=engine[1])
    assert result.backend == engine[0]


def fails(capsys, *words):
    with pytest.raises(SystemExit):
        main(list(map(str, words)))
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["model.num_decay=3"], "did you mean 'model.num_decays'?"),
        (["+model.num_decay=3"], "did you mean 'num_decays'?"),
        (["num_decays=3"], "did you mean 'model.num_decays'?"),
        (["penalty=l1", "penalty.strenght=3"], "did you mean 'penalty.strength'?"),
        (["model.baseline=hour_of_day"], "model/baseline=hour_of_day"),
        (["model.excitation=low_rank"], "model/excitation=low_rank"),
        ([FAULTS / "stray_year.csv", "--mark", "place"], "for a column of labels, use node= (--node)"),
    ],
)
def test_advice_that_works(words, advice, capsys, tmp_path):
    error = fails(capsys, "fit", *words, "--out", tmp_path)
    assert advice in error and "+model" not in error and "decimal" not in error and "<U" not in error


@pytest.mark.parametrize("words", [[], ["--bin", "1day"]])
def test_a_stray_year_is_named_in_the_report(words, tmp_path, capsys):
    main(["fit", str(FAULTS / "stray_year.csv"), "--out", str(tmp_path), "logger=none", *words])
    for text in capsys.readouterr().err, (tmp_path / "report.html").read_text(encoding="utf-8"):
        assert "(9999-12-31 00:00:00) lies far from the other rows" in text


def test_what_is_printed_shows_numbers():
    model = ht.Hawkes(baseline=[0.5], excitation=[[[0.25]]], decay=[1.98], fixed=["baseline"])
    assert str(model) == "Hawkes(nodes=1)\n  baseline: [0.5] (fixed)\n  excitation: [[[0.25]]]\n  decay: [1.98]"
    assert repr(model.decay) == "Quantity([1.98])" and "shape [40, 40, 1]" in str(ht.Hawkes(40))
    ahead = ht.forecast(model, events := ht.Events([1], end=2), 30, seed=0)
    assert f"{ahead.mean.item():.3g}" in repr(ahead) and "0x" not in repr(ahead)
    assert "background=100.0%" in repr(ht.attribution(model, events))


def test_a_log_file_gets_a_line_and_a_terminal_gets_a_bar(monkeypatch):
    events = pair_model().simulate(300, seed=0)
    for is_terminal in False, True:
        monkeypatch.setattr(sys, "stderr", out := io.StringIO())
        monkeypatch.setattr(out, "isatty", lambda answer=is_terminal: answer, raising=False)
        ht.fit(ht.Hawkes(2), events, accelerator="cpu")
        assert ("\r" in out.getvalue()) == is_terminal and (is_terminal or out.getvalue().count("\n") == 1)


def test_a_label_with_no_font_gets_a_warning(monkeypatch):
    monkeypatch.setattr("hawkestorch.analysis.plots.fonts._installed", dict)
    with pytest.warns(UserWarning, match="No installed font"):
        ht.plots.events(ht.Events([1, 2], ["北京", "上海"], end=2), ax=Figure().subplots())


def test_a_label_is_drawn_with_any_font_that_has_it():
    circled = "\u24b6"  # DejaVu Sans lacks it, and the STIX fonts that come with Matplotlib have it
    with no_warning():
        ax = ht.plots.events(ht.Events([1, 2], [circled, "b"], end=2), ax=Figure().subplots())
        ax.figure.savefig(io.BytesIO(), format="png")
    assert font_manager.findfont(ax.get_yticklabels()[0].get_fontfamily()[-1], fallback_to_default=False)


def test_the_report_keeps_numbers_whole_and_lets_tables_scroll(tmp_path):
    main(["fit", "--out", str(tmp_path), "logger=none"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    breaking = [line.partition("{")[0].strip() for line in page.splitlines() if "overflow-wrap: anywhere" in line]
    assert breaking == ["h1, p, .label"] and "<td class=label>" not in page
    assert ".table { overflow-x: auto; }" in page and "<div class=table><table><tr><th>Source" in page


@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind.split(",")[0] not in ("geometric", "histogram")])
def test_simulated_causes_follow_the_attribution(kind):
    """Given the events, each cause is an independent draw from that event's shares."""
    model = MODELS[kind]()
    history = model.simulate(20, seed=0)
    short_runs = ht.Events.stack(model.simulate(20.7, history, seed) for seed in range(150))
    for events in model.simulate(1500, seed=1), short_runs:
        shares = ht.attribution(model, events).by_source()
        drawn = events.causes[:, None] == np.arange(model.num_nodes)
        assert (shares[drawn] > 0).all() and events.causes.min() >= (-2 if "jumps" in kind else -1)
        for chosen in True, shares > 0.5, events.nodes[:, None] == 0:
            spread = np.sqrt((shares * (1 - shares) * chosen).sum(0))
            assert (np.abs(((drawn - shares) * chosen).sum(0)) <= 4.5 * spread).all()


def test_causes_on_one_node_and_many_groups():
    events = model_p().simulate(200_000, seed=0)
    background = ht.attribution(model_p(), events).background
    for chosen in background > 0.5, background <= 0.5:
        assert (events.causes[chosen] == -1).mean() == pytest.approx(background[chosen].mean(), abs=0.006)


def test_causes_among_very_many_nodes():
    size, right = 40_000, np.zeros((40_000, 1))
    right[-1] = 1  # only the last node has children
    model = ht.Hawkes(size, baseline=0.01, excitation=ht.excitations.LowRank(1, 0.5 / size, right), decay=1)
    events = model.simulate(2000, seed=0)
    assert set(events.causes) == {-1, size - 1} and events.nodes.max() == size - 1


@pytest.mark.slow
def test_a_bad_job_does_not_end_a_sweep_and_jobs_have_their_own_folders(tmp_path):
    words = FAULTS.parent.parent / "scripts/train.py", "-m", "model.num_decays=1,0,2", "out=sweep", "logger=none"
    done = run(sys.executable, *words, cwd=tmp_path, check=False)
    assert done.returncode == 1 and "1 job(s) of the sweep failed: #1" in done.stderr and "Traceback" not in done.stderr
    assert [ht.load(tmp_path / "sweep" / job).num_decays for job in "02"] == [1, 2]
