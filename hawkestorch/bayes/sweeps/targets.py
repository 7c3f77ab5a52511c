"""Updating one target's baseline, links and decays with the parents summed out.

Parents would tie the parameters down. Given the times, targets are independent, and each sweep takes a random block of
each one's sources.

A decay's proposal carries the block's amounts along (see `amounts`), so it is accepted about as often as if they were
integrated out. That lets a decay cross between modes: by a leap to where leaps did well during warm-up, by trading
places with another source's, or two at once by the difference between two modes. Warm-up looks for those modes by short
climbs from random decays, on the side.
"""

import math
from typing import NamedTuple

import numpy as np

from ...ops.cpu.jit import helper, jit
from .amounts import AmountBlock, Approximation, approximate, carry, hamiltonian_step, log_density
from .ancestry import EventRows, SourceLists, initial_mass, kernel_mass
from .columns import ColumnLayout, lay_out, write_column
from .updates import accepts, log_prior, tuned

_SOURCES = 5  # in a block
_BINS = 96  # of log decay, for leaps
_WALK, _LEAP, _TRADE, _CROSS = range(4)
_MODES = 24  # remembered
_SCOUTING = 0.05  # of warm-up's sweeps
_CLIMB = 8  # sweeps


class Proposals(NamedTuple):
    """By pair. They are tuned during warm-up only."""

    steps: np.ndarray  # of the random walk
    scores: np.ndarray  # [pairs, bins] summed, of the leaps that were tried
    tries: np.ndarray
    modes: np.ndarray  # [pairs, modes] log decays
    low: float  # the log decay at which the bins begin
    width: float


class Target(NamedTuple):
    node: int
    amounts: np.ndarray  # [M + 1]: the links, then the baseline; updated
    decays: np.ndarray  # [M]; updated
    amount_priors: np.ndarray
    decay_priors: np.ndarray
    # The rest is empty but for latent jumps. A link is then a mean jump, which is a shape over a rate.
    weights: np.ndarray  # [N, M] the jumps over their mean
    shapes: np.ndarray  # [M]
    initial: np.ndarray  # [2, M] the initial terms, and the summed lags of their offspring


class TargetWork(NamedTuple):
    """What a chain keeps between its calls of `update_target`."""

    layout: ColumnLayout
    proposals: Proposals


class _TargetGiven(NamedTuple):
    target: Target
    windows: np.ndarray
    lists: SourceLists
    layout: ColumnLayout
    size: int  # the target's events, padded
    totals: np.ndarray  # [M] the weight of each source's events that are not history


def proposals_for(num_nodes: int, duration: float, fast_decay: float) -> Proposals:
    pairs = num_nodes**2
    low = math.log(min(0.5 / duration, fast_decay))
    width = (math.log(fast_decay) + 7 - low) / _BINS
    return Proposals(
        steps=np.full(pairs, 0.3),
        scores=np.full((pairs, _BINS), 0.03),
        tries=np.ones((pairs, _BINS)),
        modes=np.zeros((pairs, _MODES)),
        low=low,
        width=width,
    )


@helper
def _bin_of(proposals: Proposals, decay: float) -> int:
    place = math.floor((math.log(decay) - proposals.low) / proposals.width)
    return place if 0 <= place < _BINS else -1


@helper
def _leap(proposals: Proposals, pair: int, decay: float, random: np.random.Generator) -> tuple[float, float]:
    """A new decay, and the log ratio of the two proposals."""
    weights = proposals.scores[pair] / proposals.tries[pair]
    left = random.random() * weights.sum()
    new = 0
    old = _bin_of(proposals, decay)
    while new < _BINS - 1 and left >= weights[new]:
        left -= weights[new]
        new += 1
    ratio = math.log(weights[old] / weights[new]) if old >= 0 else -math.inf
    return math.exp(proposals.low + (new + random.random()) * proposals.width), ratio


@helper
def _source_terms(given: _TargetGiven, q: int, decay: float, slot: int) -> tuple[float, float]:
    """Write a source's column. Returns its integral, and the log density's terms that hold no amount."""
    target, windows, lists, layout, size, totals = given
    has_jumps = len(target.weights) > 0
    write_column(lists, layout, target.weights, target.node, q, decay, 1.0 if has_jumps else decay, slot, size)
    mass = kernel_mass(windows, lists, target.weights, target.node, q, decay, totals[q])[0]
    value = log_prior(target.decay_priors, q, math.log(decay))
    if has_jumps:
        value -= decay * target.initial[1, q] + target.initial[0, q] * initial_mass(windows, decay)[0] / decay
    return mass / decay if has_jumps else mass, value


@helper
def _block_of(given: _TargetGiven, members: np.ndarray, costs: np.ndarray) -> AmountBlock:
    target = given.target
    layout = given.layout
    size = given.size
    M = len(target.decays)
    block = AmountBlock(
        columns=layout.columns,
        work=layout.work,
        size=size,
        slots=members.copy(),
        costs=np.empty(len(members)),
        priors=np.empty((len(members), 4)),
        numerators=np.zeros(len(members)),
    )
    for k, q in enumerate(members):
        block.costs[k] = costs[q]
        block.numerators[k] = target.shapes[q] if q < len(target.shapes) else 0.0
        for part in range(4):
            block.priors[k, part] = target.amount_priors[q, part]
    rest = layout.columns[-1]
    for event in range(size):
        rest[event] = 1.0 - layout.columns[M, event]  # so that the padding has a rate of 1
    for q in range(M):
        if q not in members:
            for event in range(size):
                rest[event] += target.amounts[q] * layout.columns[q, event]
    return block


@helper
def _update_block(
    given: _TargetGiven,
    members: np.ndarray,
    costs: np.ndarray,
    others: np.ndarray,
    proposals: Proposals,
    gain: float,
    random: np.random.Generator,
) -> None:
    """`members` are some sources and then the baseline. `costs` and `others` hold each source's `_source_terms`.

    A negative `gain` asks for a climb, with random walks only.
    """
    target = given.target
    layout = given.layout
    size = given.size
    M = len(target.decays)
    B = len(members)
    block = _block_of(given, members, costs)
    logs = np.empty(B)
    new_logs = np.empty(B)
    for k in range(B):
        logs[k] = math.log(target.amounts[members[k]])
    old = Approximation(logs.copy(), np.empty((B, B)))
    new = Approximation(np.empty(B), np.empty((B, B)))
    if not approximate(block, old.mode, old.factor):
        return
    value = hamiltonian_step(block, logs, old.factor, log_density(block, logs), random)
    moved = np.empty(2, np.int64)
    decays = np.empty(2)
    new_others = np.empty(2)
    for turn in range(2 * (B - 1) + (B - 1) // 2 * 2):
        kind = _WALK if gain < 0.0 else turn // (B - 1) + (turn >= 2 * (B - 1)) * (turn % 2)
        moved[0] = turn % (B - 1) if kind < _TRADE else int(random.random() * (B - 1))
        moved[1] = (moved[0] + 1 + int(random.random() * (B - 2))) % (B - 1)
        pair = target.node * M + members[moved[0]]
        decay = target.decays[members[moved[0]]]
        ratio = 0.0
        if kind == _WALK:
            step = 0.6 if gain < 0.0 else proposals.steps[pair]
            decays[0] = decay * math.exp(step * random.standard_normal() * 4 ** (random.random() - 0.5))
        elif kind == _LEAP:
            decays[0], ratio = _leap(proposals, pair, decay, random)
        elif kind == _CROSS:
            first = int(random.random() * _MODES)
            second = int(random.random() * _MODES)
            for index in range(2):
                q = members[moved[index]]
                modes = proposals.modes[target.node * M + q]
                decays[index] = target.decays[q] * math.exp(
                    modes[first] - modes[second] + 0.1 * random.standard_normal()
                )
        else:
            decays[0] = target.decays[members[moved[1]]] * math.exp(0.7 * random.standard_normal())
            decays[1] = decay * math.exp(0.7 * random.standard_normal())
        count = 2 if kind >= _TRADE else 1
        change = 0.0
        for index in range(count):
            k = moved[index]
            q = members[k]
            block.slots[k] = M + 1 + index
            block.costs[k], new_others[index] = _source_terms(given, q, decays[index], M + 1 + index)
            change += new_others[index] - others[q]
        for k in range(B):
            new.mode[k] = old.mode[k] + math.log((costs[members[k]] + 1e-300) / (block.costs[k] + 1e-300))
        new_value = -math.inf
        if change > -math.inf and approximate(block, new.mode, new.factor):
            change += carry(logs, old, new, new_logs)
            new_value = log_density(block, new_logs)
        change += new_value - value
        accepted = accepts(change + ratio, random)
        if kind == _WALK:
            proposals.steps[pair] = tuned(proposals.steps[pair], accepted, max(gain, 0.0))
        elif kind == _LEAP and gain > 0.0 and change == change:
            proposals.scores[pair, _bin_of(proposals, decays[0])] += math.exp(min(change, 0.0) / 4)
            proposals.tries[pair, _bin_of(proposals, decays[0])] += 1.0
        for index in range(count):
            k = moved[index]
            q = members[k]
            if accepted:
                target.decays[q] = decays[index]
                costs[q] = block.costs[k]
                others[q] = new_others[index]
                for event in range(size):
                    layout.columns[q, event] = layout.columns[M + 1 + index, event]
            block.slots[k] = q
            block.costs[k] = costs[q]
        if accepted:
            old, new = new, old
            logs, new_logs = new_logs, logs
            value = new_value
    hamiltonian_step(block, logs, old.factor, value, random)
    for k in range(B):
        target.amounts[members[k]] = math.exp(logs[k])


@helper
def _sweep(given: _TargetGiven, proposals: Proposals, gain: float, count: int, random: np.random.Generator) -> None:
    target = given.target
    windows = given.windows
    M = len(target.decays)
    costs = np.zeros(M + 1)
    others = np.zeros(M)
    order = np.arange(M)
    for sequence in range(len(windows)):
        costs[M] += windows[sequence, 2] - windows[sequence, 1]
    for q in range(M):
        costs[q], others[q] = _source_terms(given, q, target.decays[q], q)
        other = int(random.random() * (q + 1))
        order[q], order[other] = order[other], order[q]
    members = np.full(min(M, _SOURCES) + 1, M)
    for k in range(len(members) - 1):
        members[k] = order[k]
    for _ in range(count):
        _update_block(given, members, costs, others, proposals, gain, random)


@helper
def _scout(given: _TargetGiven, proposals: Proposals, random: np.random.Generator) -> None:
    """Remember the present decays, and where a climb from random ones ends. The target is left as it was."""
    target = given.target
    M = len(target.decays)
    slot = 2 * int(random.random() * _MODES / 2)
    modes = proposals.modes[target.node * M :]
    amounts = target.amounts.copy()
    decays = target.decays.copy()
    for q in range(M):
        drawn = math.log(decays[q]) + 2.5 * random.standard_normal()
        if log_prior(target.decay_priors, q, drawn) > -math.inf:
            target.decays[q] = math.exp(drawn)
    _sweep(given, proposals, np.float64(-1), np.int64(_CLIMB), random)
    for q in range(M):
        modes[q, slot] = math.log(decays[q])
        modes[q, slot + 1] = math.log(target.decays[q])
        target.decays[q] = decays[q]
        target.amounts[q] = amounts[q]
    target.amounts[M] = amounts[M]


@jit
def update_target(
    target: Target,
    rows: EventRows,
    lists: SourceLists,
    layout: ColumnLayout,
    proposals: Proposals,
    gain: float,
    random: np.random.Generator,
) -> int:
    """The layout's gaps must be up to date. Its columns are left so, and their length is returned. Parents are not."""
    p = target.node
    M = len(target.decays)
    size = lay_out(rows, lists, layout, p, len(target.weights) > 0)
    totals = np.zeros(M)
    for sequence in range(len(rows.windows)):
        for q in range(M):
            low = lists.scored[sequence, q]
            high = lists.bounds[sequence + 1, q]
            if len(target.weights):
                for place in range(low, high):
                    totals[q] += target.weights[lists.rows[place], p]
            else:
                totals[q] += high - low
    given = _TargetGiven(target, rows.windows, lists, layout, size, totals)
    if gain and 1 < M <= _SOURCES and random.random() < _SCOUTING:
        _scout(given, proposals, random)
    _sweep(given, proposals, gain, np.int64(1), random)
    return size
