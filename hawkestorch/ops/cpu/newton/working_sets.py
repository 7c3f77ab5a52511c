"""Newton steps for each target, with the decays held, and what they show of the profile likelihood in the decays.

With the decays held, a target's loss is convex in its entries: Σ cost · entry + penalty − Σ log rate. An entry's cost
is the integral of its feature. Its `ratio` is Σ feature / rate over its cost and penalty, so at the optimum a positive
entry has a ratio of 1, and an entry at zero has at most 1.
"""

import math
from typing import NamedTuple

import numpy as np

from ..gram_workspace import whole_vectors, workspace, workspace_size
from ..jit import helper, inline, jit
from ..scan.summaries import SPENT, first_after
from ..simd import ahead, pointer
from .bounded_quadratic import factored, minimise, solve
from .gram import TimelineRows

WORKSPACE_BYTES = 1 << 27
"""For each thread's Gram matrices and features. Targets that do not fit wait for another sweep."""
LEAST_EVENTS = 1e-10  # that a baseline cell explains, which keeps every rate positive
FEW_SOURCES = 64  # that all start in the working set
_NEARLY_IN = 0.9  # the ratio from which an entry at zero joins the working set
_RIDGE = 1e-9


class Terms(NamedTuple):
    """What the loss holds besides the rows."""

    cell_costs: np.ndarray  # [P, B]
    is_free: np.ndarray  # [P, B + stride], for the cells and for the sources of each decay alike
    events: np.ndarray  # [P] scored
    l1: float
    l2: float
    spared: np.ndarray  # [P] the place in a run of the source that has no penalty, or −1


class Targets(NamedTuple):
    """Where each target's search stands."""

    kept: np.ndarray  # [P, F] the best entries so far
    trial: np.ndarray  # [P, F] the next to try
    ratios: np.ndarray  # [P, F]
    response: np.ndarray  # [K, P, F] how `trial` follows each log decay, with the events it explains held
    scores: np.ndarray  # [3, P] at `kept`: the loss, the log-likelihood, and the gain still in sight
    profile: np.ndarray  # [P, K + 1, K] the loss's Hessian in the log decays as the entries follow, then its gradient


@jit
def link_costs(rows: TimelineRows, decay: float, totals: np.ndarray) -> np.ndarray:
    """`[3, stride]`: each source's kernel mass inside the windows, and its two derivatives in log decay."""
    out = np.zeros((3, len(totals)))
    whole = totals.copy()  # events whose mass is 1; counted apart, so a tiny mass loses no digits to them
    heaviest = 0.0
    for sequence in range(len(rows.starts)):
        start = rows.starts[sequence]
        end = rows.ends[sequence]
        low = rows.offsets[sequence]
        row = rows.offsets[sequence + 1] - 1
        while row >= low:
            time = rows.times[row]
            source = rows.nodes[row]
            late = (end - time) * decay
            early = max(start - time, 0.0) * decay
            if early > SPENT:
                break
            if late > SPENT and time >= start:  # on to the history
                row = first_after(rows.times, low, row, start) - 1
                continue
            weight = rows.weights[row] if len(rows.weights) else 1.0
            heaviest = max(heaviest, weight)
            whole[source] -= weight * (time >= start)
            arriving = weight * math.exp(-early) if early else weight
            mass = -arriving * math.expm1(early - late)
            leaving = arriving - mass
            out[0, source] += mass
            out[1, source] += late * leaving - early * arriving
            out[2, source] += late * (1.0 - late) * leaving - early * (1.0 - early) * arriving
            row -= 1
    for source in range(len(totals)):
        out[0, source] += whole[source] if whole[source] > 1e-12 * totals[source] else 0.0
        # A link from a history that has all but faded could explain a window's first event only by being vast.
        if totals[source] == 0.0 and out[0, source] < 1e-9 * heaviest:
            out[0, source] = out[1, source] = out[2, source] = 0.0
    return out


@jit
def plan(
    terms: Terms,
    state: Targets,
    targets: np.ndarray,
    tolerances: np.ndarray,  # [P] the gain that a target may leave
) -> tuple[int, int, np.ndarray, np.ndarray]:
    """Choose working sets for the first `targets` that are not within their tolerances, as many as fit the workspace.

    Returns how many of `targets` that covers, the memory that they need, and `sweep`'s places and members.
    """
    P, F = state.trial.shape
    K = len(state.response)
    B = terms.cell_costs.shape[1]
    places = np.full((P, K + 2), -1)
    members = np.empty(min(len(targets) * (F - B), F + WORKSPACE_BYTES // 256), np.int64)
    done = listed = size = np.int64(0)
    while done < len(targets) and 8 * size < WORKSPACE_BYTES and listed + F - B <= len(members):
        target = targets[done]
        done += 1
        if not state.scores[2, target] <= tolerances[target]:
            _choose_set(terms, state, target, places[target, 1:], members, listed)
            places[target, 0] = size + F - B
            size = places[target, 0] + workspace_size(whole_vectors(places[target, K + 1] - listed + K), B)
            listed = places[target, K + 1]
    return int(done), int(size), places, members


@jit
def step(
    terms: Terms,
    kernel: np.ndarray,
    costs: np.ndarray,  # [1 or P, 3, K · stride], from `link_costs`
    state: Targets,
    places: np.ndarray,
    members: np.ndarray,
    memory: np.ndarray,  # as `sweep` left it
) -> None:
    B = terms.cell_costs.shape[1]
    for target in range(len(places)):
        start = places[target, 0]
        if start >= 0:
            own = costs[min(target, len(costs) - 1)]
            for link in range(own.shape[1]):
                state.ratios[target, B + link] = memory[start - own.shape[1] + link]
            _step(terms, kernel, own, state, target, members[places[target, 1] : places[target, -1]], memory[start:])


@helper
def _choose_set(terms: Terms, state: Targets, target: int, edges: np.ndarray, members: np.ndarray, first: int) -> None:
    """The links that are positive, and the most promising of the rest: at most as many again, or a few dozen."""
    B = terms.cell_costs.shape[1]
    values = state.trial[target, B:]
    ratios = state.ratios[target, B:]
    positive = count = 0
    promising = np.empty(len(values))
    for link in range(len(values)):
        positive += values[link] > 0.0
        promising[count] = ratios[link]
        count += (values[link] == 0.0) & (ratios[link] > _NEARLY_IN)
    room = max(positive, min(64, 4 + int(terms.events[target] / 8)))
    least = _NEARLY_IN
    enough = 1e300
    for _ in range(24 if count > room else 0):
        middle = math.sqrt(least * enough)
        above = 0
        for index in range(count):
            above += promising[index] > middle
        least, enough = (middle, enough) if above >= room else (least, middle)
    stride = len(values) // (len(edges) - 1)
    takes_all = stride <= FEW_SOURCES and terms.events[target] > 40 * len(values)  # that costs little, and saves passes
    edges[0] = listed = first
    for k in range(len(edges) - 1):
        for link in range(k * stride, (k + 1) * stride):
            if values[link] > 0.0 or ratios[link] > (0.0 if takes_all else least):
                members[listed] = link
                listed += 1
        edges[k + 1] = listed


@inline
def _is_penalised(terms: Terms, target: int, source: int) -> bool:
    return source != terms.spared[target]


@helper
def _step(
    terms: Terms,
    kernel: np.ndarray,
    costs: np.ndarray,
    state: Targets,
    target: int,
    links: np.ndarray,
    memory: np.ndarray,
) -> None:
    """Keep the trial if it is better, and propose the next. Columns are the cells, the links and then the decays."""
    K = kernel.shape[1]
    B = terms.cell_costs.shape[1]
    stride = costs.shape[1] // K
    size = B + len(links)
    trial = state.trial[target]
    kept = state.kept[target]
    ratios = state.ratios[target]
    totals = workspace(pointer(memory), whole_vectors(len(links) + K), B).totals

    entries = np.empty(size, np.int64)
    is_free = np.empty(size, np.bool_)
    prices = np.zeros(size)
    ridges = np.zeros(size)
    slopes = np.zeros(size)
    lows = np.zeros(size)
    sums = np.empty(size)
    log_likelihood = totals[0]
    penalty = 0.0
    for column in range(size):
        entry = entries[column] = column if column < B else B + links[column - B]
        cost = terms.cell_costs[target, column] if column < B else costs[0, entry - B]
        value = trial[entry]
        is_free[column] = (column >= B or terms.is_free[target, column]) and cost > 0.0
        prices[column] = cost
        if column >= B and _is_penalised(terms, target, (entry - B) % stride):
            penalty += (terms.l1 + terms.l2 * value) * value
            prices[column] += terms.l1 + 2.0 * terms.l2 * value
            ridges[column] = 2.0 * terms.l2
        log_likelihood -= cost * value
        sums[column] = totals[1 + column] if column < B else ratios[entry]
        slopes[column] = prices[column] - sums[column]
        if column < B and cost > 0.0:  # a cell falls by steps, since events that rest on it alone are slow to recover
            lows[column] = 0.1 * value if value * cost > 0.02 else LEAST_EVENTS / cost
    outside = _to_ratios(terms, costs, target, ratios, links)

    loss = penalty - log_likelihood
    if not loss <= state.scores[0, target] + 1e-13 * (terms.events[target] + abs(loss)):
        for entry in range(len(trial)):
            trial[entry] = kept[entry] + 0.3 * (trial[entry] - kept[entry])
        return
    for entry in range(len(trial)):
        kept[entry] = trial[entry]

    gram = _gram_matrix(memory, B, len(links), K)
    # Newton's step on a logarithm is too short on the way up and too long on the way down. Dividing the curvature by
    # the ratio is exact for an entry that alone explains some events, and changes nothing at the optimum.
    scales = np.empty(size)
    stretches = np.empty(size)
    for column in range(size):
        stretches[column] = math.sqrt(min(prices[column] / sums[column], 4.0)) if sums[column] > 0.0 else 1.0
        least = 1e-12 * prices[column] ** 2 / (1.0 + terms.events[target]) + 1e-200
        scales[column] = 1.0 / math.sqrt(max(gram[column, column] * stretches[column] ** 2 + ridges[column], least))
        slopes[column] *= scales[column]
    matrix = np.empty((size, size))
    bounds = np.empty(size)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = gram[i, j] * (stretches[i] * scales[i]) * (stretches[j] * scales[j])
        matrix[i, i] = 1.0 + _RIDGE
        bounds[i] = (lows[i] - kept[entries[i]]) / scales[i]
    ending = slopes.copy()
    move = minimise(matrix, ending, bounds, is_free)
    gain = 0.0
    for i in range(size):
        gain -= move[i] * (slopes[i] + ending[i]) / 2
        if is_free[i]:
            trial[entries[i]] = max(kept[entries[i]] + move[i] * scales[i], lows[i]) if move[i] > bounds[i] else lows[i]
    state.scores[0, target] = loss
    state.scores[1, target] = log_likelihood
    state.scores[2, target] = max(gain, 0.0) + outside

    _with_events_held(gram, kernel, costs, kept, links, memory, prices, ridges, state.profile[target, K])
    following = np.empty(size, np.int64)
    count = 0
    for i in range(size):
        following[count] = i
        count += is_free[i] and (trial[entries[i]] - lows[i]) * prices[i] > 0.01
    factor = factored(matrix, following[:count])
    response = np.empty(count)
    for k in range(K):
        for i in range(size):
            state.profile[target, K, k] += gram[i, size + k] * (trial[entries[i]] - kept[entries[i]])
        for index, i in enumerate(following[:count]):
            response[index] = -gram[i, size + k] * scales[i]
        solve(factor, response)
        state.response[k, target] = 0.0
        for other in range(K):
            state.profile[target, k, other] = gram[size + k, size + other]
        for index, i in enumerate(following[:count]):
            state.response[k, target, entries[i]] = response[index] * scales[i]
            for other in range(K):
                state.profile[target, k, other] += gram[i, size + other] * response[index] * scales[i]


@helper
def _to_ratios(terms: Terms, costs: np.ndarray, target: int, ratios: np.ndarray, links: np.ndarray) -> float:
    """Divide the links' sums by their prices. Returns a guess at the gain from those outside the set."""
    B = terms.cell_costs.shape[1]
    stride = terms.is_free.shape[1] - B
    gain = 0.0
    member = 0
    for first in range(0, costs.shape[1], stride):
        for source in range(stride):
            link = first + source
            price = costs[0, link] + terms.l1 * _is_penalised(terms, target, source)
            ratio = ratios[B + link] / price if terms.is_free[target, B + source] and costs[0, link] > 0.0 else 0.0
            ratios[B + link] = ratio
            if member < len(links) and links[member] == link:
                member += 1
            elif ratio > 1.0:
                gain = max(gain, math.log(ratio) - 1.0 + 1.0 / ratio)  # for each event that it rests on
    return gain * terms.events[target]


@helper
def _gram_matrix(memory: np.ndarray, B: int, num_links: int, K: int) -> np.ndarray:
    width = whole_vectors(num_links + K)
    sums = workspace(pointer(memory), width, B)
    gram = np.zeros((B + num_links + K, B + num_links + K))
    for i in range(len(gram)):
        row = ahead(sums.crossed, i * width) if i < B else ahead(sums.gram, (i - B) * width)
        for j in range(max(i, B), len(gram)):
            gram[i, j] = gram[j, i] = row[j - B]
        if i < B:
            gram[i, i] = sums.totals[1 + B + i]
    return gram


@helper
def _with_events_held(
    gram: np.ndarray,
    kernel: np.ndarray,
    costs: np.ndarray,
    kept: np.ndarray,
    links: np.ndarray,
    memory: np.ndarray,
    prices: np.ndarray,
    ridges: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Make the decays' columns of `gram` the loss's second derivatives, and `slopes` its first.

    A link moves against its cost as the decay changes, so that it explains as many events. Otherwise a very slow decay
    and its links would have to move along a curved valley.
    """
    K = kernel.shape[1]
    size = len(prices)
    B = size - len(links)
    stride = costs.shape[1] // K
    sums = workspace(pointer(memory), whole_vectors(len(links) + K), B)
    features = sums.features
    lagged = sums.lagged
    for column, link in enumerate(links):
        decay = size + link // stride
        shrinking = kept[B + link] * costs[1, link] / max(costs[0, link], 1e-300)
        if shrinking != 0.0:
            for j in range(len(gram)):
                gram[decay, j] -= shrinking * gram[B + column, j]
            for j in range(len(gram)):
                gram[j, decay] -= shrinking * gram[j, B + column]
    for k in range(K):
        slopes[k] = 0.0
        gram[size + k, size + k] -= lagged[len(links) + k]
    for column, link in enumerate(links):
        k = link // stride
        value = kept[B + link]
        growth = costs[1, link] / max(costs[0, link], 1e-300)
        bend = 2.0 * growth**2 - costs[2, link] / max(costs[0, link], 1e-300)
        moving = kernel[2, k] * features[column] - lagged[column]  # Σ the feature's slope / rate
        net = features[column] - (prices[B + column] - costs[0, link])
        stiffness = ridges[B + column] * value * growth
        slopes[k] += value * (growth * net - moving)
        gram[B + column, size + k] += growth * net - moving - stiffness
        gram[size + k, size + k] += value * (2.0 * growth * moving - bend * net + stiffness * growth)
