"""Any model's log-likelihood and expected future, from its formula and `estimates()`. No scan is used."""

import numpy as np
import scipy.special
import scipy.stats
import torch

import hawkestorch as ht
from hawkestorch import reference


def log_likelihood(model, data):
    """Of one sequence that starts at 0, with no history but a renewal's seed."""
    values = model.estimates()
    if isinstance(data, ht.Counts):
        rates = [_rate_in_bin(model, data.counts, data.marks, t) for t in range(len(data))]
        if "overdispersion" in values:
            shapes = 1 / values["overdispersion"]
            return scipy.stats.nbinom.logpmf(data.counts, shapes, shapes / (shapes + rates)).sum()
        return reference.discrete.poisson_terms(data.counts, np.array(rates)).sum()
    times, nodes = data.times, data.nodes
    if model.process.response is not None or "renewal" in values:
        rates = _rates(model, data, times)[nodes, np.arange(len(data))]
        return np.log(rates).sum() - integral(model, data, 0, data.end).sum()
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
    events, edges = _with_seed(model, events), np.array([start, end])
    added = _added(model, events, edges[:, None] - events.times, cumulative=True).sum(2)
    added += _renewed(model, events, edges, cumulative=True)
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
    factors = np.array([_mean_factor(model, *each) for each in zip(edges, edges[1:], strict=False)])
    counts = np.zeros_like(driven)
    for step in range(steps):  # each step's events are taken to be in its middle
        earlier = np.einsum("pqs,qs->p", shares[:, :, step:0:-1], counts[:, :step] * factors[:step])
        at_once = np.eye(model.num_nodes) - shares[:, :, 0] * factors[step]
        counts[:, step] = np.linalg.solve(at_once, driven[:, step] + earlier)
    return counts.sum(1)


def signed_integrals(model, events, start, end):
    """`[node]`, by Gauss and Legendre's rule on short panels that end at every knot, step and zero of a drive."""
    knots = getattr(model.process.kernel, "knots", np.zeros(1))
    steps = [start, *model.baseline.panel_edges(start, end), end]
    corners = np.unique(np.append(np.add.outer(events.times, knots), steps).clip(start, end))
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
    return _rates(model, events, at.ravel()) @ np.outer(weights, np.diff(edges)).ravel() / 2


def rates(model, events, at):
    """`[at, node]`, in continuous time."""
    return _rates(model, events, at).T


def rates_in_bins(model, counts):
    """`[bins, node]`."""
    return np.array([_rate_in_bin(model, counts, None, t) for t in range(len(counts))])


def _rates(model, events, at):
    events = _with_seed(model, events)
    excited = _added(model, events, at[:, None] - events.times).sum(2) + _renewed(model, events, at)
    return _respond(model, _background(model, at), excited)


def _drives(model, events, at):
    return _background(model, at) + _added(model, events, at[:, None] - events.times).sum(2)


def _respond(model, background, excited):
    response, drives = model.process.response, background + excited
    if response is None:
        return drives
    if isinstance(response, ht.responses.Exponential):
        return background * np.exp(excited)
    return response.scale * np.logaddexp(0, drives / response.scale) if response.scale else np.maximum(drives, 0)


def _with_seed(model, events):
    if model.process.renewal is None:
        return events
    padded = events.to_padded()
    return ht.Events(padded.times[0].numpy(), padded.nodes[0].numpy(), end=events.end, num_nodes=model.num_nodes)


def _renewed(model, events, at, cumulative=False):
    """`[target, at]`: each event's log-normal bumps, which last until the next event."""
    values = model.estimates()
    if "renewal" not in values:
        return 0
    bumps = scipy.stats.lognorm(values["renewal.widths"], scale=values["renewal.centres"])
    lags = (at[:, None] - events.times)[:, :, None]
    lasts = np.diff(events.times, append=np.inf)[:, None]
    shapes = bumps.cdf(np.minimum(lags, lasts)) if cumulative else bumps.pdf(lags) * (lags <= lasts)
    return np.einsum("pej,aej->pa", values["renewal"][:, events.nodes], shapes)


def influence(model, lags):
    """`[lags, target, source]`. For counts, it is the rise in the sum that one event in bin 0 brings.

    A transmission is taken at 1, its mean.
    """
    if not hasattr(model, "bin_width"):
        return (_kernel(model, lags) * _mean_weight(model)[:, :, None]).transpose(2, 0, 1)
    counts = np.zeros((model.num_nodes, max(lags), model.num_nodes))
    counts[:, 0] = np.eye(model.num_nodes)
    marks = np.broadcast_to(model.estimates().get("mark_probability", 0), counts[0].shape)
    sums = np.array([[_terms_in_bin(model, each, marks, max(lag, 0))[1] for each in counts] for lag in lags])
    return sums.transpose(0, 2, 1)


def _rate_in_bin(model, counts, marks, t):
    """A transmission is taken in the offspring's bin."""
    background, excited = _terms_in_bin(model, counts, marks, t)
    return _respond(model, background, _mean_factor(model, t, t + 1) * excited)


def _terms_in_bin(model, counts, marks, t):
    """The background, and the sum over earlier bins."""
    values = model.estimates()
    background = _integral(model, t, t + 1) if isinstance(model.baseline, ht.baselines.Baseline) else values["baseline"]
    profile = values.get("profile", [1])
    links = _excitation(model).reshape(model.num_nodes, model.num_nodes, -1)
    if isinstance(model, ht.HistogramHawkes):
        weights = links * values.get("kernel", 1)
        excited = reference.discrete.histogram_rates(np.vstack([counts[:t], 0 * counts[:1]]), 0, 1, weights)[t]
    else:
        flagged = 0 if marks is None else marks, values.get("mark_excitation", 0)
        excited = reference.discrete.geometric_rate(t, counts, 0, links[:, :, 0], values["decay"], *flagged)
    return background * profile[t % len(profile)], excited


def _kernel(model, lags, cumulative=False):
    """`[target, source, *lags]`: what an event of weight 1 adds to the rate, or has added in all."""
    values, size = model.estimates(), model.num_nodes
    if isinstance(model, ht.Poisson):
        return np.zeros((size, size, *lags.shape))
    if isinstance(model, ht.MarkedHawkes):
        offspring = values.get("jump_size", 1) / values["decay"]
    else:
        offspring = _excitation(model).reshape(size, size, -1)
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


def _excitation(model):
    values = model.estimates()
    if "excitation.own" in values:
        return _tied_links(model.excitation.adjacency, values["excitation.own"], values["excitation.neighbours"])
    if "excitation.left" in values:
        return np.einsum("prk,qr->pqk", values["excitation.left"], values["excitation.right"])
    return values["excitation"]


def _tied_links(adjacency, own, neighbours):
    """Of a table of weights with one hop, or of 0 and 1 with more."""
    reached = np.eye(len(adjacency), dtype=bool)
    links = np.multiply.outer(reached, own)
    for hops, strength in enumerate(neighbours, 1):
        paths = np.linalg.matrix_power(adjacency, hops) * ~reached
        links += np.multiply.outer(paths if hops == 1 else paths > 0, strength)
        reached |= paths > 0
    return links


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
    """`[target, points, events]`, for `[points, events]` lags. A transmission is taken at the parent's time."""
    added = _kernel(model, lags, cumulative)[:, events.nodes, :, np.arange(len(events))].transpose(1, 2, 0)
    if model.process.transmission is not None:
        added = added * _curve(model.transmission, events.times)[0] / _scale(model)
    if "jump_shape" in model.estimates():
        return added * events.jumps.T[:, None]
    return added * _weights(model, events.marks) if getattr(model, "mark_effect", None) else added


def _scale(model):
    """A transmission's mean over the training window, or 1 before a fit."""
    first, last = model.estimates()["transmission_window"]
    return _area(model.transmission, first, last)[0] / (last - first) if last > first else 1


def _mean_factor(model, start, end):
    if model.process.transmission is None:
        return 1
    return _area(model.transmission, start, end)[0] / (end - start) / _scale(model)


@torch.no_grad()
def _steps(part):
    """The breaks and the `[node, step]` rates of a walk, or of a baseline with an offset."""
    if isinstance(part, ht.baselines.Walk):
        shape = np.exp(np.cumsum([0, *part.changes().tolist()]))
        breaks = np.linspace(*part.window().tolist(), len(shape) + 1)[1:-1]
        return breaks, np.outer(part.level().numpy(), shape / shape.mean())
    shape = np.exp(part.covariates @ part.coefficients().numpy())
    return np.asarray(part.times[1:]), np.outer(part.offset.given * part.level().item(), shape)


def _has_steps(part):
    """The other baselines have literal tests of their own."""
    return isinstance(part, ht.baselines.Walk) or getattr(part, "offset", None) is not None


@torch.no_grad()
def _curve(part, times):
    """`[node, times]`."""
    if _has_steps(part):
        breaks, table = _steps(part)
        return table[:, np.searchsorted(breaks, times, "right")]
    at = torch.tensor(times)
    return np.array([part.rate(at, torch.full(at.shape, node)).numpy() for node in range(part.num_nodes)])


@torch.no_grad()
def _area(part, start, end):
    """`[node]`: of `_curve`."""
    if _has_steps(part):
        breaks, table = _steps(part)
        return table @ np.diff(np.clip([-np.inf, *breaks, np.inf], start, end))
    edges = torch.tensor([[start], [end]], dtype=torch.float64).expand(2, part.num_nodes)
    return part.integral(*edges.contiguous(), torch.arange(part.num_nodes)).numpy()


def _background(model, times):
    """`[node, times]`, with any initial terms."""
    rates, values = _curve(model.baseline, times), model.estimates()
    if "initial" in values:
        rates += (values["initial"][..., None] * np.exp(-values["decay"][..., None] * times)).sum(1)
    return rates


def _integral(model, start, end):
    """`[node]`: of `_background`."""
    total = _area(model.baseline, start, end)
    if isinstance(model, ht.MarkedHawkes):
        initial, decay = (model.estimates()[name] for name in ("initial", "decay"))
        total = total + (initial / decay * (np.exp(-decay * start) - np.exp(-decay * end))).sum(1)
    return total
