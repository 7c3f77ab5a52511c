"""`hawkestorch sample` with a renewal term, which has no spectral radius."""

import json

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("hydra")

from hawkestorch.cli import main


def test_the_posteriors_report_claims_no_triggering(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"time": np.random.default_rng(0).gamma(3, 0.3, 30).cumsum()}).to_csv("gaps.csv", index=False)
    settings = ["model.renewal=1", "model.fixed=[decay]", "chains=1", "draws=8", "warmup=8"]
    main(["sample", "gaps.csv", "--sampler", "nuts", "--seed", "0", "--out", "run", *settings])
    printed = capsys.readouterr().out
    assert "renewal[" in printed and "Spectral radius" not in printed
    assert json.loads((tmp_path / "run/summary.json").read_text())["spectral_radius"] is None
    report = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "Did the chains mix?" in report and "Who excites whom" not in report
