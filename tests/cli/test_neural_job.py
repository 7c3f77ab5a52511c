"""`model=neural`, from the command line to a forecast."""

import json

import pytest
from sequence_jobs import sequences

import hawkestorch as ht

pytest.importorskip("hydra")

from hawkestorch.cli import main


def test_a_neural_run_is_written_and_answers_the_other_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["train", "test"]):
        sequences(20, seed).to_frame().to_csv(f"{name}.csv", index=False)
    reading = ["--sequence", "sequence", "--node", "node", "--seeds"]
    settings = ["model=neural", "model.hidden=4", "max_passes=2", "data.test=test.csv", "callbacks=lr_monitor"]
    main(["fit", "train.csv", *reading, "--out", "run", *settings])
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    test = ht.read_events("test.csv", sequence="sequence", node="node", seeds=True)
    assert summary["model"] == "NeuralHawkes" and (tmp_path / "run/report.html").exists()
    assert summary["test_log_likelihood"] == pytest.approx(ht.evaluate(ht.load("run"), test).log_likelihood)

    main(["evaluate", "run", "test.csv"])
    main(["forecast", "run", "test.csv", "--horizon", "1", "--paths", "10"])
    main(["simulate", "run", "--end", "20", "--seed", "0", "--out", "drawn.csv"])
    printed = capsys.readouterr().out
    assert "Next node" in printed and "In all" in printed and (tmp_path / "drawn.csv").exists()
