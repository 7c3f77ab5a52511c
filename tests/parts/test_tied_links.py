"""`Graph` and a baseline's offset: their formulas, their labels and files, and hhh4's published fit."""

import numpy as np
import pandas as pd
import pytest
import scipy
import torch
from helpers import quiet_fit

import hawkestorch as ht
from benchmarks.regions import hhh4_model, read_districts
from hawkestorch.data.reading.side_tables import read_graph, read_interval, read_populations

LABELS = ["a", "b", "c", "d"]
PATH = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0]])
HOPS = np.abs(np.subtract.outer(range(4), range(4)))
WEIGHTS = PATH * np.array([[0.5], [1.0], [2.0], [1.5]])
PEOPLE = np.array([100.0, 400.0, 250.0, 50.0])


def model_on(adjacency, offset, family=ht.DiscreteHawkes, **options):
    baseline = ht.baselines.LogLinear([0, 20], [[-1.0], [1.0]], level=0.004, coefficients=[0.3], offset=offset)
    return family(baseline=baseline, excitation=ht.excitations.Graph(adjacency, own=0.3, neighbours=0.1), **options)


def some_counts():
    return ht.Counts(np.random.default_rng(0).poisson([1, 3, 2, 0.5], (40, 4)), labels=LABELS)


@pytest.mark.parametrize("adjacency", [PATH, HOPS, PATH + np.eye(4)])
def test_there_is_a_strength_for_each_number_of_hops(adjacency):
    graph = ht.excitations.Graph(adjacency, 2, own=[0.3, 0.1], neighbours=[[0.1, 0.02], [0.05, 0.01]])
    by_hops = np.array([[0.3, 0.1], [0.1, 0.02], [0.05, 0.01], [0, 0]])
    np.testing.assert_allclose(ht.Hawkes(excitation=graph).excitation.matrix().detach(), by_hops[HOPS])


@pytest.mark.parametrize(("adjacency", "weights"), [(WEIGHTS, WEIGHTS), (HOPS, PATH), (3 * PATH, 3 * PATH)])
def test_the_likelihood_is_the_literal_one(adjacency, weights):
    counts = some_counts()
    model = model_on(adjacency, PEOPLE, ht.HistogramHawkes, max_lag=1)
    last = np.vstack([np.zeros(4), counts.counts[:-1]])
    background = 0.004 * np.outer(np.exp(0.3 * np.where(np.arange(40) < 20, -1, 1)), PEOPLE)
    literal = scipy.stats.poisson.logpmf(counts.counts, background + 0.3 * last + 0.1 * last @ weights.T).sum()
    assert model(counts).item() == pytest.approx(literal, rel=1e-12)


@pytest.mark.parametrize("family", [ht.DiscreteHawkes, ht.Hawkes])
def test_graphs_and_populations_go_by_label(family, tmp_path):
    plain = model_on(WEIGHTS, PEOPLE, family, decay=0.6)
    drawn = plain.simulate(300, seed=0)
    if family is ht.Hawkes:
        data = ht.Events(drawn.times, drawn.nodes, end=300, labels=LABELS)
    else:
        data = ht.Counts(drawn.counts, labels=LABELS)
    table = pd.DataFrame(WEIGHTS, LABELS, LABELS).loc[list("cadb"), list("bdac")]
    model = model_on(table, pd.Series(PEOPLE, LABELS)[list("dabc")], family, decay=0.6)
    ht.save(model, tmp_path / "unfitted.safetensors")
    for each in model, ht.load(tmp_path / "unfitted.safetensors"):
        assert each(data).item() == pytest.approx(plain(data).item(), rel=1e-12)
    assert quiet_fit(model, data).log_likelihood == pytest.approx(quiet_fit(plain, data).log_likelihood, abs=1e-4)
    ht.save(model, tmp_path / "fitted.safetensors")
    torch.testing.assert_close(ht.load(tmp_path / "fitted.safetensors").excitation.matrix(), model.excitation.matrix())


def test_with_no_labels_in_the_data_the_graph_follows_the_populations():
    table = pd.DataFrame(PATH == 1, LABELS, LABELS).loc[list("cadb"), list("cadb")]
    counts = ht.Counts(some_counts().counts)
    assert model_on(table, pd.Series(PEOPLE, LABELS))(counts).item() == model_on(PATH, PEOPLE)(counts).item()


def test_a_fit_recovers_tied_links():
    truth = model_on(WEIGHTS, PEOPLE, ht.Hawkes, decay=2.0)
    events = truth.simulate(4000, seed=0)
    model = ht.Hawkes(baseline=ht.baselines.LogLinear(offset=PEOPLE), excitation=ht.excitations.Graph(WEIGHTS))
    assert quiet_fit(model, events).converged
    errors = ht.standard_errors(model, events)
    for name in "excitation.own", "excitation.neighbours", "decay":
        assert np.abs(model.estimates()[name] - truth.estimates()[name]) < 3 * errors[name] < 0.3


def test_labels_that_do_not_match_are_named():
    other = ["a", "b", "c", "e"]
    with pytest.raises(ValueError, match=r"the graph lacks .*'d'.* unknown .*'e'"):
        quiet_fit(model_on(pd.DataFrame(PATH, other, other), PEOPLE), some_counts())
    with pytest.raises(ValueError, match=r"the offset lacks .*'d'.* unknown .*'e'"):
        quiet_fit(model_on(PATH, dict(zip(other, PEOPLE, strict=True))), some_counts())


def test_codes_match_without_their_leading_zeros():
    counts = ht.Counts(some_counts().counts, labels=["01", "02", "03", "10"])
    model = model_on(PATH, pd.Series(PEOPLE[::-1], [10, 3, 2, 1]))
    assert model(counts).item() == pytest.approx(model_on(PATH, PEOPLE)(counts).item(), rel=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "7,8,9\n0,1,0\n1,0,1\n0,1,0\n",
        ",7,8,9\n9,0,1,0\n7,0,1,0\n8,1,0,1\n",
        "district;7;8;9\n7;;1,0;\n8;1,0;;1,0\n9;;1,0;\n",
        "from,to\n7,8\n9,8\n",
        "7,8\n8,9\n",
        "weight,from,remark,to\n1,7,road,8\n1,8,ferry,9\n",
        "7,8,1\n8,9,1\n8,7,1\n",
        ",a,b,weight\n0,7,8,1\n1,8,9,1\n",
    ],
)
def test_a_graph_is_a_table_or_a_list_of_edges(text, tmp_path):
    (tmp_path / "graph.csv").write_text(text)
    values, labels = read_graph(tmp_path / "graph.csv")
    assert labels == ["7", "8", "9"]
    np.testing.assert_array_equal(values, PATH[:3, :3])


def test_edges_can_go_one_way_and_nodes_can_stand_alone(tmp_path):
    (tmp_path / "graph.csv").write_text("source,target,weight\nx,y,2\ny,x,0\nz,,\n")
    values, labels = read_graph(tmp_path / "graph.csv")
    assert labels == ["x", "y", "z"] and values[1, 0] == values.sum() == 2
    (tmp_path / "words.csv").write_text("x,y\ny,z\n")
    assert read_graph(tmp_path / "words.csv")[1] == ["x", "y", "z"]


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_graph, "a,b,c,d\n0,1,1,0\n1,0,1,1\n", "square table"),
        (read_graph, ",a,b,c\na,0,1,1\nb,1,0,1\nx,1,1,0\n", "same labels"),
        (read_graph, "from,to,w\na,b,1\na,b,2\n", "two different weights"),
        (read_graph, "from,to,weight\na,b,1\nb,c,2\nc,d,far\n", "'far' is not"),
        (read_populations, "node,area,height\na,1,2\n", "called population"),
        (read_populations, "node,population\na,1\na,2\n", "repeated: 'a'"),
        (read_populations, "node,population\na,1\nb,\n", "missing value"),
        (read_interval, "lag,p\n0,0.2\n1,0.8\n", "lag 0"),
        (read_interval, "lag,p\n0,\n1,\n2,\n", "sum to 1"),
        (read_interval, "lag,p\n0.5,0.2\n1,0.8\n", "whole numbers"),
        (read_graph, "a,b,c,d\n0,1,2,Inf\n1,0,1,Inf\n2,1,0,Inf\nInf,Inf,Inf,0\n", "'Inf' is not a finite number"),
    ],
)
def test_bad_files_are_refused(reader, text, message, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        reader(tmp_path / "table.csv")


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="weights, which need hops=1"):
        ht.excitations.Graph(WEIGHTS, hops=2)
    with pytest.raises(ValueError, match="4 hop"):
        ht.excitations.Graph(PATH, hops=4)
    with pytest.raises(ValueError, match="not its logarithm"):
        ht.baselines.LogLinear(offset=np.log([0.2, 0.8]))


def test_the_measles_fit_published_with_hhh4(real_data):
    counts, graph, populations = read_districts("measlesWeserEms")
    model = hhh4_model(counts, graph, populations)
    assert quiet_fit(model, counts.window(1, None)).log_likelihood == pytest.approx(-971.72, abs=0.005)
    published = {"excitation.own": 0.64540, "excitation.neighbours": 0.01581, "overdispersion": 2.01384}
    for name, value in published.items():
        assert model.estimates()[name].item() == pytest.approx(value, rel=5e-4)
