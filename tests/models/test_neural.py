"""`NeuralHawkes` is a true likelihood, and answers or refuses every question."""

import copy
import math
import warnings

import numpy as np
import pytest
import scipy
import torch
from torch import nn

import hawkestorch as ht
from hawkestorch.data.views import record_of, view_of
from hawkestorch.training.networks import SETTINGS, in_pieces

TRUTH = {"baseline": [0.3, 0.2], "excitation": [[[0.1], [0.6]], [[0.5], [0.1]]], "decay": [2.0]}


def sequences(count, end=30, seed=0):
    return ht.Events.stack([ht.Hawkes(2, **TRUTH).simulate(end, seed=seed + each) for each in range(count)])


def quiet_fit(model, data, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit stopped")
        return ht.fit(model, data, progress=False, **{"seed": 0} | options)


def rough(encoder=None, **options):
    """Random weights under which every term matters, with some narrow bumps."""
    torch.manual_seed(0)
    model = ht.NeuralHawkes(2, hidden=6, num_decays=2, encoder=encoder, dtype=torch.float64, **options)
    network = model.network
    network.start_from(record_of(sequences(3)))
    with torch.no_grad():
        network.head.weight.normal_(0, 0.7)
        network.by_source.normal_(0, 0.06)
        network.shapes[-5::2] = -1.0
    model.load_state_dict(model.state_dict())  # after which they count as given
    return model


def literal_rates(model, times, nodes, beginning, at):
    """`[M]`, from the events before `at`, by the formula in the docstring."""
    network = model.network
    scale, decays, centres, widths = (each.detach().numpy() for each in network.curves())
    rows = [(beginning, 2), *((time, node) for time, node in zip(times, nodes, strict=True) if time < at)]
    state = np.zeros((2, len(decays)))
    inputs = []
    last = beginning
    for time, node in rows:
        gap = time - last
        progress = np.append(1 - np.exp(-decays * gap), scipy.stats.lognorm.cdf(gap, widths, scale=centres))
        inputs.append(network.embedding.weight[node] + network.timing(torch.tensor(2 * progress - 1)))
        encoded = network.encoder(torch.stack(inputs)[None])[0][:, -1:]
        logits = network._logits(torch.tensor([[node]]), encoded)[0, 0].detach().numpy()
        baseline, jumps, gates, bumps = np.split(logits, np.cumsum(network.sizes[:-1]), 1)
        state = scipy.special.expit(gates) * state * np.exp(-decays * gap) + np.exp(jumps)
        last = time

    def rates(time):
        lag = time - last
        total = (np.exp(baseline[:, 0]) + network.floor.item()) / scale + state @ (decays * np.exp(-decays * lag))
        return total + np.exp(bumps) @ scipy.stats.lognorm.pdf(lag, widths, scale=centres)

    return rates


def test_the_likelihood_is_the_literal_one_with_ties_history_and_unobserved_periods():
    model = rough()
    times = [0.4, 1.0, 1.5, 1.5, 1.9, 4.0, 4.0]
    nodes = [0, 1, 1, 0, 0, 1, 1]
    events = ht.Events(times, nodes, end=5, unobserved={0: [(2.5, 4.5)], 1: [(2.0, 3.0)]}).window(0.7)
    total = sum(
        math.log(literal_rates(model, times, nodes, 0, time)(time)[node])
        for time, node in zip(times[1:], nodes[1:], strict=True)
    )
    edges = [0.7, 1.0, 1.5, 1.9, 2.0, 2.5, 3.0, 4.0, 4.5, 5.0]
    for low, high in zip(edges, edges[1:], strict=False):
        rates = literal_rates(model, times, nodes, 0, high)
        integrals = scipy.integrate.quad_vec(rates, low, high, epsabs=1e-10)[0]
        total -= integrals @ [not 2.5 <= low < 4.5, not 2.0 <= low < 3.0]
    assert model(events).item() == pytest.approx(total, abs=1e-8)
    scores = ht.evaluate(model, events)
    assert [scores.log_likelihood, scores.by_node.sum()] == pytest.approx([total, total], abs=1e-8)


def test_every_backend_gives_the_same_value_and_gradients(engine):
    events = sequences(3, end=10)
    found = []
    for model in rough(backend=engine[0]).to(engine[1]), rough(backend="torch"):
        model.network.encoder.train()  # without which cuDNN takes no gradients
        value = model(events)
        found.append([value, *torch.autograd.grad(value, list(model.parameters()))])
    torch.testing.assert_close(*found, check_device=False)


def test_sequences_windows_and_blocks_add_up(monkeypatch):
    model = rough()
    events = ht.Events.stack([sequences(4), ht.Events([], [], end=3, num_nodes=2)])
    each = model.log_likelihood(events, "sequence")
    torch.testing.assert_close(each, torch.stack([model(events.sequence(index)) for index in range(5)]))
    torch.testing.assert_close(sum(map(model, events.split(0.6))), each.sum())
    gaps = ht.residuals(model, events).gaps
    monkeypatch.setattr("hawkestorch.engines.network._BLOCK", 150)
    torch.testing.assert_close(model.log_likelihood(events, "sequence"), each)
    np.testing.assert_allclose(ht.residuals(model, events).gaps, gaps)


@pytest.mark.parametrize("start", [1.0, 1.3])
def test_the_next_events_density_integrates_to_one_and_gives_the_prediction(start):
    """The density is the likelihood of one more event, in a window that ends there."""
    model = rough()
    logs = np.arange(-20, 7, 0.008)
    waits = np.exp(logs)
    densities = []
    for node in 0, 1:
        times = np.column_stack([np.full((len(waits), 2), [0.5, 1.0]), start + waits])
        batch = ht.Events.from_padded(times, np.tile([0, 1, node], (len(waits), 1)), [3] * len(waits))
        with torch.no_grad():
            densities.append(model.log_likelihood(batch.window(start + 1e-15), "sequence").exp().numpy())
    masses = np.array(densities) * waits * 0.008
    assert masses.sum() == pytest.approx(1, abs=1e-6)

    ahead = ht.next_event(model, ht.Events([0.5, 1.0, 2.0], [0, 1, 0], end=2).window(start + 1e-15))
    np.testing.assert_allclose(ahead.node_probabilities[0], masses.sum(1), atol=1e-5)
    assert ahead.mean_wait[0] == pytest.approx(masses.sum(0) @ waits, rel=1e-5)
    assert ahead.wait[0] == pytest.approx(np.exp(np.interp(0.5, masses.sum(0).cumsum(), logs + 0.004)), rel=1e-3)


def test_no_later_or_tied_event_changes_a_rate():
    model = rough()
    at = [0.2, 1.0, 1.7, 2.0]
    rates = model.intensity(ht.Events([0.5, 1.0], [0, 1], end=5), at)
    np.testing.assert_allclose(model.intensity(ht.Events([0.5, 1.0, 2.0, 3.0], [0, 1, 1, 0], end=5), at), rates, 1e-12)
    assert not np.allclose(model.intensity(ht.Events([0.5, 1.0], [1, 1], end=5), at)[2], rates[2])


class Window(nn.Module):
    """An encoder with no state to carry."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Conv1d(6, 6, 3, padding=2)

    def forward(self, inputs):
        return self.layer(inputs.transpose(1, 2))[..., :-2].transpose(1, 2).tanh()


@pytest.mark.parametrize("encoder", [lambda: None, Window, lambda: nn.GRU(6, 6, 2, batch_first=True)])
def test_reading_one_event_at_a_time_gives_the_same_amounts(encoder):
    network = rough(encoder()).network
    nodes = torch.randint(2, (3, 7))
    gaps = torch.rand(3, 7).double()
    amounts, memory = network(nodes[:, :4], gaps[:, :4])
    for row in range(4, 7):
        more, memory = network(nodes[:, row, None], gaps[:, row, None], memory)
        amounts = torch.cat([amounts, more], 1)
    torch.testing.assert_close(amounts, network(nodes, gaps)[0])


def test_simulations_pass_their_own_residual_test_and_fail_anothers():
    model = rough()
    history = sequences(4, end=5)
    events = model.simulate(500, history, seed=0)
    assert len(events) > 1000 and events.num_sequences == 4
    assert ht.residuals(model, events).ks_pvalue.min() > 0.01
    other = copy.deepcopy(model)
    other.network.head.weight.data.neg_()
    assert ht.residuals(other, events).ks_pvalue.min() < 1e-6
    np.testing.assert_array_equal(*(model.simulate(9, seed=1).times for _ in range(2)))
    with pytest.raises(ValueError, match="limit of 5 events"):
        model.simulate(100, max_events=5)


def test_a_forecast_agrees_with_the_rates_and_with_the_next_event():
    model = rough()
    history = ht.Events([0.5, 1.0], [0, 1], end=1.25)
    ahead = ht.forecast(model, history, 1.0, paths=4000, seed=0)
    grid = np.linspace(1.25, 2.25, 201)
    rates = ahead.rate(grid)
    np.testing.assert_allclose(rates[0], model.intensity(history, 1.25)[0])
    np.testing.assert_allclose(np.trapezoid(rates, grid, axis=0), ahead.mean, rtol=0.1)

    def chance_by(waits):
        quiet = ht.Events.from_padded(np.tile([0.5, 1.0], (4000, 1)), [[0, 1]] * 4000, [2] * 4000, end=1.25 + waits)
        return 1 - (model.log_likelihood(quiet, "sequence") - model(history)).exp().detach().numpy()

    assert (ahead.waits > 1).mean() > 0.05 and scipy.stats.kstest(ahead.waits, chance_by).pvalue > 0.01
    assert len(ahead.path(3)) == ahead.counts[3].sum()


@pytest.fixture(scope="module")
def fitted():
    model = ht.NeuralHawkes(2, hidden=8, num_decays=2)
    return model, ht.fit(model, sequences(100), seed=0, progress=False)


def test_a_plain_fit_stops_by_itself_and_comes_near_the_truth(fitted):
    model, result = fitted
    assert result.converged and result.validation_log_likelihood is None
    assert result.log_likelihood == pytest.approx(ht.evaluate(model, sequences(100)).log_likelihood, rel=1e-6)
    new = sequences(100, seed=1000)
    ours, best = (ht.evaluate(each, new).gain_per_event for each in (model, ht.Hawkes(2, **TRUTH)))
    assert 0.85 * best < ours < best + 0.005


def test_no_data_scores_minus_infinity(fitted):
    model = copy.deepcopy(fitted[0])
    model.network.by_curve.data.fill_(-100)
    assert math.isfinite(ht.evaluate(model, ht.Events([0, 0, 1e-200, 1e12], [0, 1, 1, 0], end=1e12)).log_likelihood)


def test_many_ties_in_training_warn_at_the_fit_and_at_each_forecast(tmp_path):
    data = ht.Events(np.arange(1.0, 151).repeat(2), end=151)
    model = ht.NeuralHawkes(1, hidden=2, num_decays=1)
    with pytest.warns(UserWarning, match="50% of the training events"):
        quiet_fit(model, data, max_passes=1)
    ht.save(model, tmp_path / "tied.safetensors")
    with pytest.warns(UserWarning, match="draws them one at a time"):
        ht.forecast(ht.load(tmp_path / "tied.safetensors"), ht.Events([1.0], end=2), 1, paths=5)


def test_a_plain_loop_warns_until_the_model_has_seen_data():
    model = ht.NeuralHawkes(2, hidden=2, num_decays=1)
    with pytest.warns(UserWarning, match="has not taken its time scale"):
        model(sequences(1))
    quiet_fit(model, sequences(3), max_passes=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model(sequences(1)).backward()
    assert model.network.shapes.grad.any()


def test_files_and_checkpoints_hold_the_model(fitted, tmp_path):
    events = sequences(2)
    ht.save(fitted[0], tmp_path / "model")
    assert ht.load(tmp_path / "model")(events) == fitted[0](events)

    own = rough(Window())
    ht.save(own, tmp_path / "own")
    assert ht.load(tmp_path / "own", encoder=Window())(events) == own(events)
    with pytest.raises(ValueError, match="your own class Window"):
        ht.load(tmp_path / "own")


def test_a_loaded_model_trains_on_from_its_weights(fitted, tmp_path):
    ht.save(fitted[0], tmp_path / "model")
    model = ht.load(tmp_path / "model")
    quiet_fit(model, sequences(4), optimizer=ht.training.AdamW(lr=1e-9), max_passes=1)
    assert model(sequences(2)).item() == pytest.approx(fitted[0](sequences(2)).item(), rel=1e-5)


def test_a_seed_repeats_a_fit_and_a_resumed_fit_ends_alike(tmp_path):
    events = sequences(12, end=15)
    whole = quiet_fit(ht.NeuralHawkes(2, hidden=4), events, max_passes=4)
    options = {"log_dir": tmp_path, "logger": False}
    quiet_fit(ht.NeuralHawkes(2, hidden=4), events, max_passes=2, **options)
    assert ht.load(tmp_path / "checkpoints/last.ckpt").hidden == 4
    assert quiet_fit(ht.NeuralHawkes(2, hidden=4), events, max_passes=4, resume=True, **options) == whole
    assert quiet_fit(ht.NeuralHawkes(2, hidden=4), events, max_passes=4, seed=1) != whole


def test_the_unit_of_time_does_not_matter():
    times, nodes, lengths = sequences(12, end=15).to_padded()
    scores = []
    for unit in 1, 1e9, 1e-9:
        events = ht.Events.from_padded(times * unit, nodes, lengths, end=15 * unit)
        result = quiet_fit(ht.NeuralHawkes(2, hidden=4), events, max_passes=4)
        scores.append(result.log_likelihood / len(events) + math.log(unit))
    assert scores == pytest.approx([scores[0]] * 3, abs=1e-4)


def test_after_seeded_training_a_simulation_draws_its_seed():
    times, nodes, lengths = sequences(6).to_padded()
    nodes[:, 0] = 1
    model = ht.NeuralHawkes(2, hidden=4)
    quiet_fit(model, ht.Events.from_padded(times, nodes, lengths, seeds=True), max_passes=1)
    events = model.simulate(10, seed=0)
    rows = events.to_padded()
    assert rows.times[0, 0] == 0 and rows.nodes[0, 0] == 1 and rows.lengths[0] == len(events) + 1


def test_bumps_are_no_narrower_than_a_rounded_clock():
    events = sequences(1, end=300)
    network = ht.NeuralHawkes(2).network
    network.start_from(record_of(ht.Events(events.times.round(1), events.nodes, end=300)))
    network.shapes.data[-12:] = -10
    _, _, centres, widths = network.curves()
    assert (centres * widths >= 0.05).all()


def test_pieces_of_long_sequences_keep_every_event_and_all_the_time():
    long = sequences(1, end=600)
    times = np.sort(np.append(long.times.round(), np.full(150, 300.0)))
    times = times[(times < 100) | (times >= 120)]
    long = ht.Events(times, np.arange(len(times)) % 2, end=610, unobserved=[(100, 120)]).window(50)
    events = ht.Events.stack([sequences(1), long, ht.Events([], [], end=3, num_nodes=2)])
    pieces = view_of(in_pieces(record_of(events)))
    assert pieces.num_sequences > 8 and pieces.to_padded().lengths.median() < 110
    np.testing.assert_array_equal(pieces.times, events.times)
    short_memory = ht.Hawkes(2, **TRUTH | {"decay": [20.0]})
    assert short_memory(pieces).item() == pytest.approx(short_memory(events).item(), abs=1e-6)


def test_one_long_sequence_trains():
    train, later = sequences(1, end=2500).split(0.7)
    model = ht.NeuralHawkes(2, hidden=4, num_decays=2)
    quiet_fit(model, train, max_passes=40)
    ours, best = (ht.evaluate(each, later).gain_per_event for each in (model, ht.Hawkes(2, **TRUTH)))
    assert ours > 0.8 * best


def test_a_trainer_of_ones_own_takes_it():
    import lightning.pytorch as lightning

    torch.manual_seed(0)
    events = sequences(16)
    model = ht.NeuralHawkes(2, hidden=4)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=6, accelerator="cpu", enable_model_summary=False, **quiet)
    trainer.fit(ht.training.SequenceModule(model), ht.training.SequenceDataModule(events, batch_size=4))
    scores = ht.evaluate(model, events)
    assert scores.gain_per_event > 0.1 and scores == ht.evaluate(model, events)  # with no dropout


def test_the_config_holds_the_default_settings():
    from hawkestorch.cli import configs

    assert configs.build(configs.compose("train", ["optimizer=network"], True)["optimizer"]) == SETTINGS


@pytest.mark.parametrize(
    "question",
    [
        ht.attribution,
        ht.diagnose,
        ht.summary,
        ht.standard_errors,
        ht.select,
        ht.Stream,
        ht.bayes.sample,
        lambda model, events: ht.Stream(model),
        lambda model, events: ht.backtest(model, events, 5),
        lambda model, events: ht.forecast(model, events, math.inf),
        lambda model, events: model.spectral_radius(),
        lambda model, events: model.stationary_rate(),
        lambda model, events: model.influence([1]),
        lambda model, events: ht.fit(model, events),
        lambda model, events: ht.fit(model, events, optimizer="lbfgs"),
        lambda model, events: ht.fit(model, events, penalty=ht.penalties.L1()),
    ],
)
def test_other_questions_are_refused_by_name(question):
    with pytest.raises(ValueError, match="NeuralHawkes"):
        question(rough(), sequences(1))


@pytest.mark.parametrize(
    ("encoder", "message"),
    [
        (nn.GRU(6, 6), "must be causal"),
        (nn.GRU(6, 3, batch_first=True, bidirectional=True), "must be causal"),
        (nn.TransformerEncoderLayer(6, 2, 8, batch_first=True), "must be causal"),
        (nn.Linear(6, 5), r"same shape; it gave \[3, 4, 5\]"),
        (nn.Linear(5, 6), "same shape, but it failed"),
        ("gru", "must be a torch module"),
    ],
)
def test_a_wrong_encoder_is_refused(encoder, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ht.NeuralHawkes(2, hidden=6, encoder=encoder)


def test_windows_that_open_on_their_first_event_give_no_gain_over_the_truth():
    """With a free rate at the opening, these Poisson sequences would gain several nats each."""
    random = np.random.default_rng(0)
    parts = [random.exponential(1, 4).cumsum() for _ in range(300)]
    events = ht.Events.stack([ht.Events(times, start=times[0], end=times[-1]) for times in parts])
    train, test = events.split(0.7, by="sequence")
    model = ht.NeuralHawkes(1, hidden=4)
    with warnings.catch_warnings(action="ignore"):
        quiet_fit(model, train, seed=0, max_passes=25)
    assert ht.evaluate(model, test, train=train).gain_per_event < 0.05
