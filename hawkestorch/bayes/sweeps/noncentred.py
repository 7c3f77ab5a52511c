"""Moves for latent jumps that hold each jump's place in its law, with the parents summed out.

Where a link is slow, an event has many possible parents, and each jump says little. Parents and jumps would then pin
the link's parameters down. `theta` is as in `marked`.
"""

import math
from typing import NamedTuple

import numpy as np

from ...ops.cpu.jit import helper, jit
from ...ops.cpu.simd import LANES, load, logarithms, pointer, splat, sum_lanes
from .ancestry import INITIAL, EventRows, SourceLists, kernel_mass
from .columns import ColumnLayout, relist, write_column
from .rejection import digamma
from .targets import Target, TargetWork, update_target
from .updates import accepts, log_prior

_TRADES = 0.5  # for each pair in a sweep, times one over its shape
_MOST_TRADES = 40


class Jumps(NamedTuple):
    values: np.ndarray  # [N, M]
    moments: np.ndarray  # [3, M · M] of those whose density counts: their number, sum and summed logarithms
    scored: np.ndarray  # [M · M] the sum of those that are not history
    children: np.ndarray  # [N, M] if they are latent, and else empty
    logs: np.ndarray  # like `children`. A jump itself may underflow.
    sweeps: np.ndarray  # [1] done so far


class _JumpsGiven(NamedTuple):
    """What the moves of one target's jumps work on."""

    target: Target
    rows: EventRows
    lists: SourceLists
    layout: ColumnLayout
    size: int  # the target's events, padded


@helper
def _reshaped(
    logs: np.ndarray, rows: np.ndarray, old: float, new: float, out: np.ndarray, random: np.random.Generator
) -> float:
    """Write standard gamma variables' logarithms under a new shape, and return the move's log ratio.

    Gamma(s) is Gamma(s + 1) · U^(1 / s). U is held, and so is the standard score of the other factor's logarithm.
    """
    centre = digamma(old + 1)
    new_centre = digamma(new + 1)
    stretch = math.sqrt((old + 0.6) / (new + 0.6))
    ratio = len(rows) * (math.log(stretch) + math.lgamma(old + 1) - math.lgamma(new + 1))
    for row in rows:
        larger = math.exp(logs[row]) + random.standard_exponential()
        level = math.log(larger)
        new_level = new_centre + (level - centre) * stretch
        out[row] = new_level + (logs[row] - level) * old / new
        ratio += (new + 1) * new_level - math.exp(new_level) - (old + 1) * level + larger
    return ratio


@helper
def _log_likelihood(given: _JumpsGiven, q: int) -> float:
    """What depends on source q's weights. The layout's last column must hold the rest of the rate."""
    target, rows, lists, layout, size = given
    p = target.node
    mean = target.amounts[q]
    decay = target.decays[q]
    whole = 0.0
    for sequence in range(len(rows.windows)):
        for place in range(lists.scored[sequence, q], lists.bounds[sequence + 1, q]):
            whole += target.weights[lists.rows[place], p]
    write_column(lists, layout, target.weights, p, q, decay, 1.0, q, size)
    column = pointer(layout.columns[q])
    rest = pointer(layout.columns[-1])
    total = splat(0.0)
    for at in range(0, size, LANES):
        total += logarithms(load(rest, at) + mean * load(column, at))
    return sum_lanes(total) - mean * kernel_mass(rows.windows, lists, target.weights, p, q, decay, whole)[0] / decay


@helper
def _set_weights(target: Target, q: int, rows: np.ndarray, logs: np.ndarray) -> None:
    for row in rows:
        target.weights[row, target.node] = math.exp(max(logs[row], -300.0)) / target.shapes[q]


@helper
def _move_shape(
    given: _JumpsGiven,
    q: int,
    own: np.ndarray,
    logs: np.ndarray,
    priors: np.ndarray,
    value: float,
    random: np.random.Generator,
) -> float:
    """With the mean jump held. `priors` has the rows of the shape and the rate. Returns the new `_log_likelihood`."""
    target = given.target
    old = target.shapes[q]
    mean = target.amounts[q]
    new_logs = np.empty(len(logs))
    target.shapes[q] = new = old * math.exp(0.6 * 0.2 ** random.random() * random.standard_normal())
    ratio = _reshaped(logs, own, old, new, new_logs, random)
    for sign, shape in (-1.0, old), (1.0, new):
        ratio += sign * (log_prior(priors, 0, math.log(shape)) + log_prior(priors, 1, math.log(shape / mean)))
    _set_weights(target, q, own, new_logs)
    new_value = _log_likelihood(given, q)
    if accepts(ratio + new_value - value, random):
        for row in own:
            logs[row] = new_logs[row]
        return new_value
    target.shapes[q] = old
    _set_weights(target, q, own, logs)
    return value


@helper
def _log_gamma_draw(shape: float, random: np.random.Generator) -> float:
    return math.log(random.standard_gamma(shape + 1.0)) - random.standard_exponential() / shape


@helper
def _split_weight(first: float, second: float, shape: float) -> float:
    """The log prior over the log proposal of two jumps' shares: half the time uniform, and else the prior's."""
    logs = first + second - 2 * np.logaddexp(first, second)
    return -np.logaddexp(0.0, 2 * math.lgamma(shape) - math.lgamma(2 * shape) - (shape - 1) * logs)


@helper
def _trade_jumps(
    given: _JumpsGiven, q: int, own: np.ndarray, logs: np.ndarray, value: float, random: np.random.Generator
) -> None:
    """Share out a large jump and a neighbour's afresh. With a small shape, a few jumps have all the offspring."""
    target = given.target
    shape = target.shapes[q]
    p = target.node
    total = 0.0
    pair = np.empty(2, own.dtype)
    for row in own:
        total += target.weights[row, p]
    for _ in range(min(int(_TRADES / shape), _MOST_TRADES, len(own) // 2)):
        left = random.random() * total
        place = 0
        while place < len(own) - 1 and left >= target.weights[own[place], p]:
            left -= target.weights[own[place], p]
            place += 1
        other = place + int(100.0 ** random.random()) * (1 if random.random() < 0.5 else -1)
        if not 0 <= other < len(own):
            continue
        pair[0] = own[place]
        pair[1] = own[other]
        old_first = logs[pair[0]]
        old_second = logs[pair[1]]
        drawn_shape = shape if random.random() < 0.5 else 1.0
        first = _log_gamma_draw(drawn_shape, random)
        second = _log_gamma_draw(drawn_shape, random)
        shift = np.logaddexp(old_first, old_second) - np.logaddexp(first, second)
        logs[pair[0]] = first + shift
        logs[pair[1]] = second + shift
        _set_weights(target, q, pair, logs)
        new_value = _log_likelihood(given, q)
        ratio = new_value - value + _split_weight(first, second, shape) - _split_weight(old_first, old_second, shape)
        if accepts(ratio, random):
            value = new_value
        else:
            logs[pair[0]] = old_first
            logs[pair[1]] = old_second
            _set_weights(target, q, pair, logs)


@helper
def _move_jumps(given: _JumpsGiven, q: int, logs: np.ndarray, priors: np.ndarray, random: np.random.Generator) -> None:
    """`logs` are those of the target's jumps, times their rates."""
    target, _, lists, layout, size = given
    columns = layout.columns
    M = len(target.decays)
    for event in range(size):
        columns[-1, event] = 1.0 - columns[M, event]
    for k in range(M + 1):
        if k != q:
            for event in range(size):
                columns[-1, event] += target.amounts[k] * columns[k, event]
    own = lists.rows[lists.bounds[0, q] : lists.bounds[-1, q]]
    value = _move_shape(given, q, own, logs, priors, _log_likelihood(given, q), random)
    _trade_jumps(given, q, own, logs, value, random)
    _log_likelihood(given, q)  # leaves the column true


@jit
def move_noncentred(
    theta: np.ndarray,
    priors: np.ndarray,
    rows: EventRows,
    lists: SourceLists,
    jumps: Jumps,
    collapsed: TargetWork,
    gain: float,
    random: np.random.Generator,
) -> None:
    """Of the parents, only those that are initial terms are held."""
    layout, proposals = collapsed
    values = jumps.values
    M = jumps.values.shape[1]
    decays, shapes, rates, initials = [theta[M + part * M * M :][: M * M].reshape(M, M) for part in range(4)]
    relist(rows, lists, layout)
    amounts = np.empty(M + 1)
    amount_priors = np.empty((M + 1, 4))
    initial = np.empty((2, M))
    for p in range(M):
        for k in range(M + 1):
            amounts[k] = shapes[p, k] / rates[p, k] if k < M else theta[p]
            for part in range(4):
                amount_priors[k, part] = priors[M + 2 * M * M + p * M + k if k < M else p, part]
        for q in range(M):
            initial[0, q] = initials[p, q]
            initial[1, q] = 0.0
        log_rates = np.log(rates[p])
        for sequence in range(len(rows.windows)):
            for row in range(rows.offsets[sequence], rows.offsets[sequence + 1]):
                values[row, p] /= amounts[rows.nodes[row]]
                jumps.logs[row, p] += log_rates[rows.nodes[row]]
                if rows.nodes[row] == p and rows.parents[row] <= INITIAL:
                    initial[1, INITIAL - rows.parents[row]] += rows.times[row] - rows.windows[sequence, 0]
        target = Target(
            node=p,
            amounts=amounts,
            decays=decays[p],
            amount_priors=amount_priors,
            decay_priors=priors[M + p * M :][:M],
            weights=values,
            shapes=shapes[p],
            initial=initial,
        )
        size = update_target(target, rows, lists, layout, proposals, gain, random)
        given = _JumpsGiven(target, rows, lists, layout, size)
        for q in range(M):
            own_priors = priors[M + M * M + p * M + q :: M * M]
            _move_jumps(given, q, jumps.logs[:, p], own_priors, random)
            rates[p, q] = shapes[p, q] / amounts[q]
        theta[p] = amounts[M]
        for row in range(len(values)):
            values[row, p] *= amounts[rows.nodes[row]]
