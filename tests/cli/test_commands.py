import inspect
import json
import shutil
import sys
import zipfile

import matplotlib
import pandas as pd
import pytest
import yaml
from helpers import COMMAND, ROOT, pair_model, run

import hawkestorch as ht

pytest.importorskip("hydra")

from hawkestorch.cli import configs, main
from hawkestorch.support.compiling import NOTICE

HOSTILE = ["=cmd|' /C calc'!A0", "<script>alert($x$)</script>"]
FILE, TIME = "é (1), a=b ${x}.csv", "when=, (UTC)"
GROUPS = sorted(
    f"{path.parent.relative_to(ROOT / 'configs')}={path.stem}" for path in (ROOT / "configs").glob("*/**/*.yaml")
)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, drawn = tmp_path_factory.mktemp("fitted"), pair_model().simulate(600, seed=0)
    events = ht.Events(drawn.times, drawn.nodes, end=600, labels=HOSTILE, unit="days", origin="2024-01-01")
    events.to_frame().rename(columns={"time": TIME, "node": "2024"}).to_csv(folder / FILE, index=False)
    options = ["--time", TIME, "--node", "2024", "--holdout", "0.2", "--out", str(folder / "run")]
    main(["fit", *options, str(folder / FILE), "restarts=1"])
    return folder


def fails(capsys, *words):
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, words)))
    error = capsys.readouterr().err
    assert stopped.value.code and "Traceback" not in error and error.count("error:") == 1
    return error


def test_help_imports_nothing_heavy():
    done = run(sys.executable, "-X", "importtime", "-m", "hawkestorch", "--help")
    assert "simulate" in done.stdout and not any(name in done.stderr for name in ("numpy", "hydra"))


def test_a_run_folder_holds_everything(fitted):
    folder, names = fitted / "run", {"model.safetensors", "summary.json", "config.yaml", "report.html"}
    tables = {"baseline.csv", "excitation.csv", "decay.csv", "links.csv", "root_causes.csv"}
    assert {path.name for path in folder.iterdir()} == names | tables | {"tensorboard", "checkpoints"}
    summary, model = json.loads((folder / "summary.json").read_text()), ht.load(folder)
    train, test = ht.read_events(fitted / FILE, node="2024").split(0.8)
    assert summary["converged"] and summary["labels"] == sorted(HOSTILE) and summary["unit"] == "days"
    assert summary["log_likelihood"] == pytest.approx(model(train).item()) and summary["num_events"] == len(train)
    assert summary["validation_log_likelihood"] == pytest.approx(model(test).item())
    assert summary["spectral_radius"] == model.spectral_radius() and summary["passes"] > 1
    assert yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))["restarts"] == 1
    table = pd.read_csv(folder / "excitation.csv")
    assert table["estimate"].tolist() == pytest.approx(model.estimates()["excitation"].ravel())
    assert table["target"][1] == HOSTILE[1] != table["source"][1]


def test_labels_stay_text(fitted):
    page = (fitted / "run/report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and 'src="http' not in page and page.count("<img") >= 6
    for name, column in ("baseline", "node"), ("excitation", "source"), ("links", "target"):
        assert set(pd.read_csv(fitted / f"run/{name}.csv")[column]) == {"'" + HOSTILE[0], HOSTILE[1]}


def test_simulate_then_evaluate(fitted, tmp_path, capsys):
    run_folder, drawn, scores = str(fitted / "run"), str(tmp_path / "drawn.csv"), tmp_path / "scores.json"
    main(["simulate", run_folder, "--end", "2024-12-31", "--seed", "1", "--out", drawn])
    main(["evaluate", run_folder, drawn, "--time", "time", "--node", "node", "--out", str(scores)])
    model, events = ht.load(run_folder), ht.read_events(drawn, node="node")
    assert json.loads(scores.read_text())["log_likelihood"] == pytest.approx(model(events).item())
    assert 300 < len(events) < 800 and "Constant Poisson" in capsys.readouterr().out
    assert "--overwrite" in fails(capsys, "simulate", run_folder, "--end", "5", "--out", drawn)
    main(["simulate", run_folder, "--end", "650", "--history", str(fitted / FILE)])
    assert capsys.readouterr().out.splitlines()[1].startswith("2025-08")


def test_forecast_shows_dates_and_labels(fitted, tmp_path, capsys):
    main(["forecast", str(fitted / "run"), "--horizon", "7", "--seed", "0", "--out", str(tmp_path / "ahead.csv")])
    table, history = pd.read_csv(tmp_path / "ahead.csv"), ht.read_events(fitted / FILE, node="2024")
    assert table["expected"].tolist() == pytest.approx(ht.forecast(ht.load(fitted / "run"), history, 7).mean)
    assert table["start"][0].startswith("2025-08") and HOSTILE[0] in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.csv"], "no such file"),
        (["{file}", "--time", "nope"], "no time column 'nope'"),
        (["{file}", "model.num_decay=3"], "num_decay"),
        (["{file}", "model.num_decays=0"], "num_decays must be"),
        (["{file}", "model.decay=[-1]"], "decay must be positive"),
        (["{file}", "optimizer=sgd"], "optimizer/sgd"),
        (["{file}", "model.dtype=half"], "dtype"),
        (["{file}", "model/baseline=piecewise"], "breaks"),
        (["{file}", "trainer.accelerator=abacus"], "abacus"),
        (["{file}", "--holdout", "1"], "holdout"),
        (["--time", "t"], "no file"),
        (["{file}", "--bogus"], "unrecognised"),
    ],
)
def test_bad_input_is_one_message_and_overwrites_nothing(fitted, words, message, capsys):
    files = {path: path.read_bytes() for path in (fitted / "run").rglob("*") if path.is_file()}
    if words[0] == "{file}":
        words = [fitted / FILE, *([] if "--time" in words else ["--time", TIME]), *words[1:]]
    assert message in fails(capsys, "fit", *words, "--out", fitted / "run", "--overwrite")
    assert {path: path.read_bytes() for path in (fitted / "run").rglob("*") if path.is_file()} == files


def test_a_finished_run_is_replaced_only_on_request(fitted, tmp_path, capsys):
    folder = shutil.copytree(fitted / "run", tmp_path / "run")
    (folder / "notes.csv").write_text("mine")
    assert "already holds a run" in fails(capsys, "fit", "--out", folder)
    assert "differs in its data" in fails(capsys, "fit", "--out", folder, "--resume")
    main(["fit", "--out", str(folder), "--overwrite", "model=poisson", "model/baseline=hour_of_day"])
    assert {path.name for path in folder.glob("*.csv")} == {"notes.csv", "baseline.rates.csv"}
    assert len(list((folder / "tensorboard").glob("events.*"))) == 1
    (folder / "model.safetensors").write_bytes(b"damaged")
    assert "damaged" in fails(capsys, "evaluate", folder)


@pytest.mark.parametrize(
    "words",
    [
        ["--select", "strength", "select.values=[1,30]", "model.per_pair=true"],
        ["--select", "num_decays", "--criterion", "bic", "select.values=[1,2]", "model/baseline=daily_yearly"],
        ["model/excitation=low_rank", "model.excitation.rank=3", "logger=none", "model.dtype=float32"],
    ],
)
def test_other_models_get_a_report(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["fit", *words])
    summary = json.loads((tmp_path / "runs/1/summary.json").read_text())
    assert summary["log_likelihood"] > summary["poisson_log_likelihood"] + 3000
    assert summary["selected"] in (None, {"strength": 30}, {"strength": 1}, {"num_decays": 1})
    assert "Who excites whom" in (tmp_path / "runs/1/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("choice", GROUPS)
def test_every_config_composes_and_builds(choice):
    needs = {"piecewise": ["model.baseline.breaks=[1]"], "masked": ["model.excitation.mask=[[1,0],[0,1]]"]}
    needs |= {"mixture": ["background.centres=[[1,2]]"], "raster": ["background.values=[[1,2]]"]}
    needs |= {"spline": ["model.kernel.max_lag=5"]}
    group, name = choice.split("=")
    settings = configs.compose(
        "sample" if group == "sampler" else "train", [choice, *needs.get(name, [])], has_path=True
    )
    assert (configs.build(settings["background"]) is None) == (not settings["background"])
    if group == "sampler":
        assert (
            settings["sampler"].keys() - {"name"}
            <= inspect.signature(getattr(ht.bayes, "sample" if name == "nuts" else f"sample_{name}")).parameters.keys()
        )
        return
    size = 1 if name == "etas" else 2
    assert configs.build(settings["model"], num_nodes=size, dtype=ht.Hawkes().process.dtype).num_nodes == size
    assert configs.build(settings["optimizer"]).tolerance > 0
    assert (configs.build(settings["penalty"]) is None) == (not settings["penalty"])


@pytest.mark.slow
def test_the_hydra_script_sweeps(tmp_path):
    run(sys.executable, ROOT / "scripts/train.py", "-m", "model.num_decays=1,2", cwd=tmp_path)
    assert sorted(ht.load(path).num_decays for path in tmp_path.rglob("model.safetensors")) == [1, 2]


@pytest.mark.slow
def test_the_wheel_fits_a_real_file_outside_the_checkout(real_data, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info", "runs"))
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"hawkestorch", "kernels_cuda"}
    modules = {
        str(path.relative_to(source))
        for top in ("hawkestorch", "kernels_cuda")
        for path in (source / top).rglob("*.py")
    }
    yamls = {f"hawkestorch/{path.relative_to(source)}" for path in (source / "configs").rglob("*.yaml")}
    assert modules | yamls | {"hawkestorch/py.typed"} <= names

    # No Triton, no compiler on the path, and nowhere for Numba to keep its cache.
    site = {
        "PYTHONPATH": str(tmp_path / "site"),
        "PATH": "",
        "NUMBA_CACHE_DIR": "/dev/null/none",
        "XDG_CACHE_HOME": "/dev/null/none",
    }
    site["MPLCONFIGDIR"] = matplotlib.get_cachedir()
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", tmp_path / "site", wheel)
    (tmp_path / "site/sitecustomize.py").write_text("import sys\nsys.modules['triton'] = None\n")
    for folder in list((tmp_path / "site/hawkestorch").rglob("__pycache__")):
        shutil.rmtree(folder)
        folder.touch()  # a file in its place stops even root from writing there
    where = run(sys.executable, "-c", "import hawkestorch.configs as c; print(c.__file__)", cwd=tmp_path, env=site)
    assert where.stdout.startswith(str(tmp_path / "site"))
    words = real_data / "chicago_homicides.csv.gz", "--time", "Date", "--node", "District", "--out", "run"
    done = run(tmp_path / "site/bin/hawkestorch", "fit", *words, "model.num_decays=3", cwd=tmp_path, env=site)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["backend"] == "numba" and summary["log_likelihood"] == pytest.approx(-30839.12, abs=0.1)
    assert ht.load(tmp_path / "run").num_nodes == 22 and list((tmp_path / "run/tensorboard").glob("events.*"))
    assert "converged" in done.stdout
    # A CUDA build of torch ships with Triton, and itself logs that it is hidden.
    assert not [line for line in done.stderr.splitlines() if "flop_counter.py" not in line and line != NOTICE]


@pytest.mark.slow
def test_a_second_fit_compiles_nothing(tmp_path):
    outputs = [run(*COMMAND, "fit", cwd=tmp_path, env={"NUMBA_DEBUG_CACHE": "1"}).stdout for _ in range(2)]
    assert "data loaded" in outputs[1] and "data saved" not in outputs[1]
    assert {path.name for path in (tmp_path / "runs").iterdir()} == {"1", "2"}


def test_a_broken_runs_link_is_an_error_and_not_a_hang(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").symlink_to(tmp_path / "absent")
    assert "runs" in fails(capsys, "fit")
