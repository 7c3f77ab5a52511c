"""A run leads with the answer that its reader came for."""

import re

import numpy as np
import pandas as pd
import pytest

import hawkestorch as ht
from hawkestorch.cli import main


def first_paragraph(tmp_path, capsys, table, *words):
    table.to_csv(tmp_path / "data.csv", index=False)
    main(["fit", str(tmp_path / "data.csv"), "--out", str(tmp_path / "run"), *words])
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    answer = re.search(r"<p class=answer>(.*?)</p>", page)[1]
    assert answer in " ".join(capsys.readouterr().out.split())
    return answer, page


@pytest.fixture(scope="module")
def alarms():
    links = np.diag([0.0, 0.6, 0.7])
    links[1, 0] = 0.5
    events = ht.Hawkes(baseline=[0.2, 0.02, 0.1], excitation=links[:, :, None], decay=[4]).simulate(1500, seed=0)
    return pd.DataFrame({"time": events.times, "node": np.array(["fault", "alarm", "noise"])[events.nodes]})


def test_a_network_leads_with_its_root_cause_though_self_links_are_stronger(tmp_path, capsys, alarms):
    answer, page = first_paragraph(tmp_path, capsys, alarms, "--node", "node", "penalty=per_link")
    assert answer.startswith("Node fault sets off the most") and "fault → alarm" in answer
    assert page.index("Links between nodes") < page.index("Nodes that excite themselves")
    assert pd.read_csv(tmp_path / "run/root_causes.csv")["node"][0] == "fault"


def test_a_model_for_prediction_leads_with_its_held_out_score(tmp_path, capsys, alarms):
    answer, _ = first_paragraph(tmp_path, capsys, alarms, "--node", "node", "--renewal", "--holdout", "0.2")
    held_out = ht.read_events(tmp_path / "data.csv", node="node").split(0.8)[1]
    scores = ht.evaluate(ht.load(tmp_path / "run/model.safetensors"), held_out)
    assert f"scores {scores.per_event:.3f} for each" in answer and f"{scores.accuracy:.1%}" in answer


def test_an_outbreak_leads_with_its_reproduction_number(tmp_path, capsys):
    falling = ht.baselines.Piecewise([30], [[1.6, 0.6]])
    cases = ht.DiscreteHawkes(baseline=[1], excitation=[[1]], decay=0.4, transmission=falling).simulate(60, seed=0)
    table = pd.DataFrame({"day": range(60), "cases": cases.counts[:, 0].astype(int)})
    answer, _ = first_paragraph(tmp_path, capsys, table, "--time", "day", "--count", "cases", "--transmission", "30")
    ended = float(re.search(r"ended at ([\d.]+)", answer)[1])
    assert ended == pytest.approx(0.6, abs=0.05) and "dying out" in answer and "last above 1 in bin 29" in answer
