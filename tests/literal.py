"""Any model's log-likelihood and expected future, from its formula and `estimates()`. No scan is used."""

import numpy as np
import scipy.special
import scipy.stats
import torch

import hawkestorch as ht
from hawkestorch import reference


def log_likelihood(model, data):
    """Of one sequence that starts at 0, with no history."""
    values = model.estimates()
    if isinstance(data, ht.Counts):
        rates = [_rate_in_bin(model, data.counts, data.marks, t) for t in range(len(data))]
        if "overdispersion" in values:
            shapes = 1 / values["overdispersion"]
            return scipy.stats.nbinom.logpmf(data.counts, shapes, shapes / (shapes + rates)).sum()
        return reference.discrete.poisson_terms(data.counts, np.array(rates)).sum()
    times, nodes = data.times, data.nodes
    if model.process.response is not None:
        rates = _responses(model, _drives(model, data, times))[nodes, np.arange(len(data))]
        return np.log(rates).sum() - signed_integrals(model, data, 0, data.end).sum()
    lags = times[:, None] - times
    terms = _added(model, data, lags)[nodes, np.arange(len(data))]
    rates = _background(model, times)[nodes, np.arange(len(data))]
    if "variance" in values:
        variance = values["variance"][nodes[:, None], nodes]
        squares = np.square(data.locations[:, None] - data.locations).sum(2)
        terms = terms * np.exp(-squares / (2 * variance)) / (2 * np.pi * variance)
        rates = rates * model.engine.background_density(data.locations)
    total = np.log(rates + terms.sum(1)).sum() - _integral(model, 0, data.end).sum()
    total -= _added(model, data, data.end - times[None], cumulative=True).sum()
    if "jump_shape" in values:
        law = scipy.stats.gamma(values["jump_shape"].T[nodes], scale=1 / values["jump_rate"].T[nodes])
        total += law.logpdf(data.jumps).sum()
    return total


def observed_log_likelihood(model, data, holes):
    """As `log_likelihood`, with `holes`: disjoint periods for each node, in which it has no event."""
    if not isinstance(data, ht.Counts):
        lost = [integral(model, data, *period)[node] for node, periods in holes.items() for period in periods]
        return log_likelihood(model, data) + sum(lost)
    counts, marks = data.counts, data.marks
    is_reported = ~np.isnan(counts)
    for t, node in zip(*np.nonzero(~is_reported), strict=True):
        for table in [counts] + [marks] * (marks is not None):
            table[t, node] = table[t - 1, node] if t else 0
    rates = np.array([_rate_in_bin(model, counts, marks, t) for t in range(len(data))])
    if "overdispersion" in model.estimates():
        shapes = 1 / model.estimates()["overdispersion"]
        return scipy.stats.nbinom.logpmf(counts, shapes, shapes / (shapes + rates))[is_reported].sum()
    return reference.discrete.poisson_terms(counts, rates)[is_reported].sum()


def integral(model, events, start, end):
    """`[node]`: of the rate."""
    if model.process.response is not None:
        return signed_integrals(model, events, start, end)
    added = _added(model, events, np.array([[start], [end]]) - events.times, cumulative=True).sum(2)
    return _integral(model, start, end) + added[:, 1] - added[:, 0]


def expected_counts(model, history, horizon, steps=1500):
    """The mean rate solves a renewal equation: background, plus the history's part, plus its own convolution."""
    values = model.estimates()
    if isinstance(history, ht.Counts):
        counts, marks = history.counts, history.marks
        for t in range(len(history), len(history) + horizon):
            counts = np.vstack([counts, _rate_in_bin(model, counts, marks, t)])
            marks = None if marks is None else np.vstack([marks, np.full(model.num_nodes, values["mark_probability"])])
        return counts[len(history) :].sum(0)
    edges = history.end + np.linspace(0, horizon, steps + 1)
    driven = np.diff(_added(model, history, edges[:, None] - history.times, cumulative=True).sum(2))
    driven += np.transpose([_integral(model, *each) for each in zip(edges, edges[1:], strict=False)])
    shares = np.diff(_kernel(model, np.maximum(np.arange(steps + 1) - 0.5, 0) * horizon / steps, cumulative=True))
    shares *= _mean_weight(model)[:, :, None]
    counts = np.zeros_like(driven)
    for step in range(steps):  # each step's events are taken to be in its middle
        earlier = np.einsum("pqs,qs->p", shares[:, :, step:0:-1], counts[:, :step])
        counts[:, step] = np.linalg.solve(np.eye(model.num_nodes) - shares[:, :, 0], driven[:, step] + earlier)
    return counts.sum(1)


def signed_integrals(model, events, start, end):
    """`[node]`, by Gauss and Legendre's rule on short panels that end at every knot and every zero of a drive."""
    knots = getattr(model.process.kernel, "knots", np.zeros(1))
    corners = np.unique(np.append(np.add.outer(events.times, knots), [start, end]).clip(start, end))
    edges = np.unique(corners[:-1] + np.outer(np.linspace(0, 1, 13) ** 2, np.diff(corners)))
    low, high = edges[:-1] + 1e-13, edges[1:] - 1e-13
    targets, panels = np.nonzero(_drives(model, events, low) * _drives(model, events, high) < 0)
    low, high, own = low[panels], high[panels], (targets, np.arange(len(panels)))
    for _ in range(30):
        middle = (low + high) / 2
        is_like_low = _drives(model, events, middle)[own] * _drives(model, events, low)[own] > 0
        low, high = np.where(is_like_low, middle, low), np.where(is_like_low, high, middle)
    edges = np.unique(np.append(edges, low))
    places, weights = np.polynomial.legendre.leggauss(6)
    at = edges[:-1] + np.outer(1 + places, np.diff(edges)) / 2
    return _responses(model, _drives(model, events, at.ravel())) @ np.outer(weights, np.diff(edges)).ravel() / 2


def rates(model, events, at):
    """`[at, node]`, in continuous time."""
    drives = _drives(model, events, at)
    return (drives if model.process.response is None else _responses(model, drives)).T


def _drives(model, events, at):
    return _background(model, at) + _added(model, events, at[:, None] - events.times).sum(2)


def _responses(model, drives):
    scale = model.response.scale
    return scale * np.logaddexp(0, drives / scale) if scale else np.maximum(drives, 0)


def influence(model, lags):
    """`[lags, target, source]`. For counts, it is the rise in the rate that one event in bin 0 brings."""
    if not hasattr(model, "bin_width"):
        return (_kernel(model, lags) * _mean_weight(model)[:, :, None]).transpose(2, 0, 1)
    counts = np.zeros((model.num_nodes + 1, max(lags), model.num_nodes))
    counts[:-1, 0] = np.eye(model.num_nodes)
    marks = np.broadcast_to(model.estimates().get("mark_probability", 0), counts[0].shape)
    rates = np.array([[_rate_in_bin(model, each, marks, max(lag, 0)) for each in counts] for lag in lags])
    return (rates[:, :-1] - rates[:, -1:]).transpose(0, 2, 1)


def _rate_in_bin(model, counts, marks, t):
    estimates = model.estimates()
    values = {name: value for name, value in estimates.items() if not name.startswith(("baseline.", "excitation."))}
    values["excitation"] = _excitation(estimates).reshape(model.num_nodes, -1)
    if isinstance(model.baseline, ht.baselines.Baseline):
        values["baseline"] = _integral(model, t, t + 1)
    values.pop("overdispersion", None)
    if "kernel" in values:
        profile = values.pop("profile", [1])
        values["baseline"] = values["baseline"] * profile[t % len(profile)]
        return reference.discrete.histogram_rates(np.vstack([counts[:t], 0 * counts[:1]]), **values)[t]
    parameters = {name: value for name, value in values.items() if name != "mark_probability"}
    return reference.discrete.geometric_rate(t, counts, marks=0 if marks is None else marks, **parameters)


def _kernel(model, lags, cumulative=False):
    """`[target, source, *lags]`: what an event of weight 1 adds to the rate, or has added in all."""
    values, size = model.estimates(), model.num_nodes
    if isinstance(model, ht.Poisson):
        return np.zeros((size, size, *lags.shape))
    if isinstance(model, ht.MarkedHawkes):
        offspring = values.get("jump_size", 1) / values["decay"]
    else:
        offspring = _excitation(values).reshape(size, size, -1)
    if isinstance(getattr(model, "kernel", None), ht.kernels.Spline):
        return np.tensordot(offspring, _bumps(model.kernel, lags, cumulative), 1)
    if "decay" not in values:
        shape = _power_law if "kernel.offset" in values else _weibull
        return np.multiply.outer(offspring[:, :, 0], shape(values, np.maximum(lags, 0), cumulative) * (lags > 0))
    decay = values["decay"].reshape(size, -1, *offspring.shape[2:]) if values["decay"].ndim > 1 else values["decay"]
    decay = np.broadcast_to(decay, offspring.shape)
    offspring, decay = (each.reshape(size, size, -1, *[1] * lags.ndim) for each in (offspring, decay))
    left = np.exp(-decay * np.maximum(lags, 0))
    return (offspring * (1 - left if cumulative else decay * left * (lags > 0))).sum(2)


def _excitation(values):
    if "excitation.left" in values:
        return np.einsum("prk,qr->pqk", values["excitation.left"], values["excitation.right"])
    return values["excitation"]


def _power_law(values, lags, cumulative):
    offset, exponent, span = (values[f"kernel.{name}"] for name in ("offset", "exponent", "span"))
    taper = values.get("kernel.taper", np.inf)
    rise = 1 - exponent

    def antiderivative(lags):
        if np.isinf(taper):
            return np.log(lags + offset) if abs(rise) < 1e-12 else (lags + offset) ** rise / rise
        scaled = (lags + offset) / taper
        upper = scipy.special.gammaincc(rise + 1, scaled) * scipy.special.gamma(rise + 1)
        return -(taper**rise) * np.exp(offset / taper) * (upper - scaled**rise * np.exp(-scaled)) / rise

    unscaled = antiderivative(lags) - antiderivative(0) if cumulative else (lags + offset) ** -exponent
    return unscaled * (1 if cumulative else np.exp(-lags / taper)) / (antiderivative(span) - antiderivative(0))


def _bumps(kernel, lags, cumulative):
    """`[K, *lags]`, by Cox and de Boor's recursion. A bump's integral is a sum of those of the next degree."""
    steps = np.linspace(0, kernel.max_lag, kernel.num_knots)
    steps[1:] = steps[1:] if kernel.log_from is None else np.geomspace(kernel.log_from, kernel.max_lag, len(steps) - 1)
    degree = 3 + cumulative
    knots, x = np.pad(steps, degree, "edge"), np.minimum(lags, np.nextafter(kernel.max_lag, 0))
    bumps = [(low <= x) & (x < high) for low, high in zip(knots, knots[1:], strict=False)]
    for order in range(1, degree + 1):
        rises = [(x - knots[i]) / (knots[i + order] - knots[i] or 1) for i in range(len(bumps))]
        bumps = [rises[i] * bumps[i] + (1 - rises[i + 1]) * bumps[i + 1] for i in range(len(bumps) - 1)]
    if cumulative:
        return np.cumsum(bumps[:0:-1], 0)[::-1]
    return np.array([bump * 4 / (knots[i + 4] - knots[i]) for i, bump in enumerate(bumps)]) * (
        (lags > 0) & (lags <= kernel.max_lag)
    )


def _weibull(values, lags, cumulative):
    law = scipy.stats.weibull_min(np.exp(values["kernel.log_shape"]), scale=np.exp(values["kernel.log_scale"]))
    return law.cdf(lags) if cumulative else law.pdf(lags)


def _weights(model, marks):
    values = model.estimates()
    if "mark_coefficient" in values:
        return np.exp(values["mark_coefficient"] * (marks - values["mark_reference"]))
    return marks


def _mean_weight(model):
    """`[target, source]`."""
    values = model.estimates()
    if "jump_shape" in values:
        return values["jump_shape"] / values["jump_rate"]
    return np.full(
        (1, 1), _weights(model, model.process.marks.sample).mean() if getattr(model, "mark_effect", None) else 1.0
    )


def _added(model, events, lags, cumulative=False):
    """`[target, points, events]`, for `[points, events]` lags."""
    added = _kernel(model, lags, cumulative)[:, events.nodes, :, np.arange(len(events))].transpose(1, 2, 0)
    if "jump_shape" in model.estimates():
        return added * events.jumps.T[:, None]
    return added * _weights(model, events.marks) if getattr(model, "mark_effect", None) else added


@torch.no_grad()
def _background(model, times):
    """`[node, times]`, with any initial terms."""
    at, values = torch.tensor(times), model.estimates()
    rates = np.array([model.baseline.rate(at, torch.full(at.shape, node)).numpy() for node in range(model.num_nodes)])
    if "initial" in values:
        rates += (values["initial"][..., None] * np.exp(-values["decay"][..., None] * times)).sum(1)
    return rates


@torch.no_grad()
def _integral(model, start, end):
    """`[node]`: of `_background`."""
    edges = torch.tensor([[start], [end]], dtype=torch.float64).expand(2, model.num_nodes)
    total = model.baseline.integral(*edges.contiguous(), torch.arange(model.num_nodes)).numpy()
    if isinstance(model, ht.MarkedHawkes):
        initial, decay = (model.estimates()[name] for name in ("initial", "decay"))
        total = total + (initial / decay * (np.exp(-decay * start) - np.exp(-decay * end))).sum(1)
    return total
