"""One Gibbs sweep of `MarkedHawkes`. `theta` is baseline, then decay, jump_shape, jump_rate and initial by pair."""

import math
from typing import NamedTuple

import numpy as np

from ...ops.cpu.jit import helper, jit
from .ancestry import SPENT, EventRows, SourceLists, draw_parents, initial_mass, kernel_mass, kernel_share
from .noncentred import Jumps, move_noncentred
from .rejection import digamma, rejection_sampler
from .targets import TargetWork
from .updates import GAMMA, HUGE, TINY, gain_at, log_prior, slice_sampler, update_rate


class _DecayGiven(NamedTuple):
    """What the density of the decay from source q to target p depends on."""

    priors: np.ndarray
    at: int  # its row there
    windows: np.ndarray
    lists: SourceLists
    jumps: np.ndarray
    p: int
    q: int
    scored: float  # the sum of the jumps that are not history
    initial: float
    lags: float  # summed over the offspring


class _ShapeGiven(NamedTuple):
    """What the density of a pair's jump shape depends on."""

    priors: np.ndarray
    at: int  # its row there
    rate_at: int
    rate: float
    num_jumps: float
    total: float  # of the jumps
    logs: float  # their summed logarithms


class _LineGiven(NamedTuple):
    """What the density along a line through a pair's log decay, shape and rate depends on."""

    theta: np.ndarray
    priors: np.ndarray
    at: int  # the decay's place in both
    pairs: int
    direction: tuple[float, float, float]
    windows: np.ndarray
    lists: SourceLists
    children: np.ndarray
    p: int
    q: int
    more: np.ndarray  # `more[c]` events have more than c children
    lags: float


@helper
def _decay_likelihood(given: _DecayGiven, decay: float) -> tuple[float, float]:
    """−decay · Σ lags − Σ Y ∫ exp(−decay · lag), which is concave, and its slope."""
    mass, slope = kernel_mass(given.windows, given.lists, given.jumps, given.p, given.q, decay, given.scored)
    share, change = initial_mass(given.windows, decay)
    mass += given.initial * share
    slope += given.initial * change
    return -decay * given.lags - mass / decay, (mass / decay - slope) / decay - given.lags


@helper
def _decay_density(given: _DecayGiven, decay: float) -> tuple[float, float]:
    value, slope = _decay_likelihood(given, decay)
    shape = given.priors[given.at, 1]
    rate = given.priors[given.at, 2]
    return value + (shape - 1) * math.log(decay) - rate * decay, slope + (shape - 1) / decay - rate


@helper
def _log_decay_density(given: _DecayGiven, u: float) -> float:
    return log_prior(given.priors, given.at, u) + _decay_likelihood(given, math.exp(u))[0]


@helper
def _shape_likelihood(given: _ShapeGiven, shape: float) -> tuple[float, float]:
    """With a gamma prior the rate is integrated out, since the two are strongly correlated. It stays concave."""
    priors, _, rate_at, rate, count, total, logs = given
    value = shape * logs - count * math.lgamma(shape)
    slope = logs - count * digamma(shape)
    if priors[rate_at, 0] != GAMMA:
        return value + count * shape * math.log(rate), slope + count * math.log(rate)
    whole = count * shape + priors[rate_at, 1]
    scale = math.log(priors[rate_at, 2] + total)
    return value + math.lgamma(whole) - whole * scale, slope + count * (digamma(whole) - scale)


@helper
def _shape_density(given: _ShapeGiven, x: float) -> tuple[float, float]:
    value, slope = _shape_likelihood(given, x)
    shape = given.priors[given.at, 1]
    rate = given.priors[given.at, 2]
    return value + (shape - 1) * math.log(x) - rate * x, slope + (shape - 1) / x - rate


@helper
def _log_shape_density(given: _ShapeGiven, u: float) -> float:
    return log_prior(given.priors, given.at, u) + _shape_likelihood(given, math.exp(u))[0]


@helper
def _without_jumps(given: _LineGiven, step: float) -> float:
    """The density of a pair's log decay, shape and rate, `step` along `direction`, with latent jumps integrated out.

    An event's number of children is then negative binomial.
    """
    theta, priors, at, pairs, direction, windows, lists, children, p, q, more, lags = given
    logs = [math.log(theta[at + part * pairs]) + step * direction[part] for part in range(3)]
    value = log_prior(priors, at, logs[0]) + log_prior(priors, at + pairs, logs[1])
    value += log_prior(priors, at + 2 * pairs, logs[2])
    if value == -math.inf:
        return value
    decay = math.exp(logs[0])
    shape = math.exp(logs[1])
    rate = math.exp(logs[2])
    value -= decay * lags + theta[at + 3 * pairs] * initial_mass(windows, decay)[0] / decay
    spent_events = spent_children = 0.0  # those whose whole kernel is in the window
    for count in range(len(more)):
        value += more[count] * (math.log(shape + count) - logs[2])
        spent_children += more[count]
    for sequence in range(len(windows)):
        scored = lists.scored[sequence, q]
        high = lists.bounds[sequence + 1, q]
        edge = high
        while edge > scored and decay * (windows[sequence, 2] - lists.times[edge - 1]) <= SPENT:
            edge -= 1
        spent_events += edge - scored
        for low, top in (lists.bounds[sequence, q], scored), (edge, high):
            for place in range(low, top):
                own = children[lists.rows[place], p]
                share = kernel_share(windows, sequence, lists.times[place], decay)[0]
                value -= (shape + own) * math.log1p(share / (decay * rate))
                spent_children -= own
    return value - (shape * spent_events + spent_children) * math.log1p(1 / (decay * rate))


_draw_decay = rejection_sampler(_decay_density)
_slice_decay = slice_sampler(_log_decay_density)
_draw_shape = rejection_sampler(_shape_density)
_slice_shape = slice_sampler(_log_shape_density)
_slice_without_jumps = slice_sampler(_without_jumps)
# The mean jump alone, then the two directions along which the branching ratio stays as it is.
_DIRECTIONS = (0.0, 0.0, 1.0), (0.0, 1.0, 1.0), (1.0, 0.0, -1.0)


@helper
def _move_without_jumps(
    theta: np.ndarray,
    priors: np.ndarray,
    rows: EventRows,
    lists: SourceLists,
    jumps: Jumps,
    pair: int,
    lags: float,
    random: np.random.Generator,
) -> None:
    """Many latent jumps pin their own law down, so updates given them would crawl."""
    M = jumps.values.shape[1]
    children = jumps.children
    p, q = divmod(pair, M)
    most = 0
    places = range(lists.bounds[0, q], lists.bounds[-1, q])
    for place in places:
        most = max(most, children[lists.rows[place], p])
    more = np.zeros(most + 1)
    for place in places:
        more[children[lists.rows[place], p]] += 1.0
    for count in range(most - 1, -1, -1):
        more[count] += more[count + 1]
    for direction in _DIRECTIONS:
        given = _LineGiven(
            theta=theta,
            priors=priors,
            at=M + pair,
            pairs=M * M,
            direction=direction,
            windows=rows.windows,
            lists=lists,
            children=children,
            p=p,
            q=q,
            more=more[1:],
            lags=lags,
        )
        step = _slice_without_jumps(given, 0.0, random)
        for part in range(3):
            theta[M + pair + part * M * M] *= math.exp(step * direction[part])


@helper
def _draw_jumps(theta: np.ndarray, rows: EventRows, jumps: Jumps, random: np.random.Generator) -> None:
    values = jumps.values
    moments = jumps.moments
    M = jumps.values.shape[1]
    moments[:] = 0.0
    jumps.scored[:] = 0.0
    for sequence in range(len(rows.windows)):
        for row in range(rows.offsets[sequence], rows.offsets[sequence + 1]):
            time = rows.times[row]
            scored = time >= rows.windows[sequence, 1]
            for p in range(M):
                pair = p * M + rows.nodes[row]
                decay = theta[M + pair]
                shape = theta[M + M * M + pair] + jumps.children[row, p]
                share = 1.0
                if not scored or decay * (rows.windows[sequence, 2] - time) <= SPENT:
                    share = kernel_share(rows.windows, sequence, time, decay)[0]
                scale = decay / (decay * theta[M + 2 * M * M + pair] + share)
                jump = random.standard_gamma(shape if shape >= 1.0 else shape + 1.0) * scale
                jumps.logs[row, p] = math.log(jump)
                if shape < 1.0:  # Gamma(a) is Gamma(a + 1) · U^(1 / a), whose logarithm outlives an underflow
                    shrink = random.standard_exponential() / shape
                    jumps.logs[row, p] -= shrink
                    jump *= math.exp(-min(shrink, 300.0))
                moments[2, pair] += jumps.logs[row, p]
                values[row, p] = jump
                moments[0, pair] += 1.0
                moments[1, pair] += jump
                jumps.scored[pair] += jump * scored


@jit
def sweep(
    theta: np.ndarray,
    priors: np.ndarray,
    rows: EventRows,
    lists: SourceLists,
    jumps: Jumps,
    collapsed: TargetWork,
    out: np.ndarray,
    thin: int,
    tuning: bool,
    frozen: bool,
    random: np.random.Generator,
) -> None:
    """Fill `out` with every `thin`-th state. With `frozen`, only parents and jumps move."""
    M = jumps.values.shape[1]
    latent = len(jumps.children) > 0
    duration = 0.0
    pairs = M * M
    tallies = np.empty((4, M * M))
    ones = np.ones(M * M)
    for sequence in range(len(rows.windows)):
        duration += rows.windows[sequence, 2] - rows.windows[sequence, 1]
    for turn in range(len(out) * thin):
        decays = theta[M : M + pairs]
        initials = theta[M + 3 * pairs :]
        draw_parents(rows, lists, theta[:M], ones, decays, initials, jumps.values, tallies, random)
        if latent:
            jumps.children[:] = 0
            for row in range(len(rows.parents)):
                if rows.parents[row] >= 0:
                    jumps.children[rows.parents[row], rows.nodes[row]] += 1
            for pair in range(0 if frozen else pairs):
                _move_without_jumps(theta, priors, rows, lists, jumps, pair, tallies[2, pair], random)
            _draw_jumps(theta, rows, jumps, random)
        for p in range(0 if frozen else M):
            update_rate(theta, priors, p, tallies[0, p], duration, random)
        for pair in range(0 if frozen else pairs):
            at = M + pair
            shape_at = M + pairs + pair
            rate_at = M + 2 * pairs + pair
            initial_at = M + 3 * pairs + pair
            exposure = initial_mass(rows.windows, theta[at])[0] / theta[at]
            update_rate(theta, priors, initial_at, tallies[3, pair], exposure, random)

            # A gamma prior with a shape of 1 or more keeps both densities log-concave. Slices need no such thing.
            p, q = divmod(pair, M)
            given = _DecayGiven(
                priors=priors,
                at=at,
                windows=rows.windows,
                lists=lists,
                jumps=jumps.values,
                p=p,
                q=q,
                scored=jumps.scored[pair],
                initial=theta[initial_at],
                lags=tallies[2, pair],
            )
            if priors[at, 0] == GAMMA and priors[at, 1] >= 1.0:
                theta[at] = _draw_decay(given, theta[at], 1 / math.sqrt(1 + tallies[1, pair]), random)
            else:
                theta[at] = math.exp(_slice_decay(given, math.log(theta[at]), random))

            count = jumps.moments[0, pair]
            total = jumps.moments[1, pair]
            logs = jumps.moments[2, pair]
            seen = _ShapeGiven(priors, shape_at, rate_at, theta[rate_at], count, total, logs)
            if priors[shape_at, 0] == GAMMA and priors[shape_at, 1] >= 1.0 and count > 0:
                theta[shape_at] = min(max(_draw_shape(seen, theta[shape_at], 2 / math.sqrt(count), random), TINY), HUGE)
            else:
                theta[shape_at] = math.exp(_slice_shape(seen, math.log(theta[shape_at]), random))
            update_rate(theta, priors, rate_at, count * theta[shape_at], total, random)
        if latent and not frozen:
            move_noncentred(theta, priors, rows, lists, jumps, collapsed, gain_at(jumps.sweeps[0], tuning), random)
        jumps.sweeps[0] += 1
        for at in range(len(theta)):
            out[turn // thin, at] = theta[at]
