"""What follows a network's last event: the rates while no other comes, and paths that are drawn an event at a time."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from ..data.hours import Hours
from ..parts.network import Curves, Memory, Network, refuse
from .branching import too_many
from .futures import Futures, SimulatedEvents
from .spells import QuietSpells

_STEP = 0.25  # of the narrowest bump's width. A high bump makes the survival fall faster than the bump rises.
_RATE_PATHS = 1000


class NetworkSpells(QuietSpells):
    """From `[n, M, curves]` amounts, which were set `ages` before the spells begin."""

    includes_baseline = True

    def __init__(self, since: np.ndarray, ages: np.ndarray, amounts: np.ndarray, curves: Curves) -> None:
        self.since = since
        self.ages = ages
        self.amounts = amounts
        self.totals = amounts.sum(1)
        self.curves = curves

    @property
    def entries(self) -> int:
        return self.amounts.size

    def followed_by(self, others: Sequence[Self]) -> Self:
        parts = [self, *others]
        since = np.concatenate([each.since for each in parts])
        ages = np.concatenate([each.ages for each in parts])
        return type(self)(since, ages, np.concatenate([each.amounts for each in parts]), self.curves)

    def quickest(self) -> float:
        curves = self.curves
        shortest = torch.cat([curves.time_scale[None], 1 / curves.decays, curves.centres * torch.exp(-curves.widths)])
        return float((shortest.numpy() / self.totals.max(0).clip(1)).min())

    def slowest(self) -> float:
        return float(self.curves.time_scale) / self.totals[:, 0].min()

    def finest_step(self) -> float:
        return _STEP * float(self.curves.widths.min())

    def _masses(self, waits: np.ndarray) -> np.ndarray:
        return self.curves.masses(torch.from_numpy(waits)).numpy()

    def _densities(self, waits: np.ndarray) -> np.ndarray:
        return self.curves.densities(torch.from_numpy(waits)).numpy()

    def integrals(self, waits: np.ndarray) -> np.ndarray:
        integrals = self.totals @ self._masses(waits).T
        for spell in np.flatnonzero(self.ages):
            integrals[spell] = self.integral_at(np.array([spell]), waits)
        return integrals

    def weighted_rates(self, waits: np.ndarray, factors: np.ndarray) -> np.ndarray:
        sums = factors @ self._densities(waits)
        for spell in np.flatnonzero(self.ages):
            sums[spell] = factors[spell] @ self._densities(self.ages[spell] + waits)
        return np.einsum("npc,nc->np", self.amounts, sums)

    def integral_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        ages = self.ages[spells]
        return (self.totals[spells] * (self._masses(ages + waits) - self._masses(ages))).sum(1)

    def rate_at(self, spells: np.ndarray, waits: np.ndarray) -> np.ndarray:
        return (self.totals[spells] * self._densities(self.ages[spells] + waits)).sum(1)


class NetworkState(NamedTuple):
    """At the end of one sequence."""

    amounts: Tensor  # [1, M, curves]
    memory: Memory
    age: float  # of the last row


class _Step(NamedTuple):
    """One spell of each path that is still going. Times are lags from the history's end."""

    paths: np.ndarray
    since: np.ndarray
    until: np.ndarray  # the event that ends it, which may be past the horizon
    nodes: np.ndarray
    amounts: Tensor


def _next_events(
    amounts: Tensor, curves: Curves, age: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Lags and nodes, given no event up to `age`. Each curve draws its own first event, and the earliest wins."""
    totals = amounts.sum(1)
    passed = curves.masses(totals.new_tensor(age))
    lags, winners = curves.lags_with(passed + torch.from_numpy(random.exponential(size=totals.shape)) / totals).min(1)
    running = amounts[torch.arange(len(lags)), :, winners].numpy().cumsum(1)
    nodes = (running < random.random((len(lags), 1)) * running[:, -1:]).sum(1)
    return lags.numpy().clip(age), nodes


class NetworkFutures(Futures):
    """All the paths of a sequence step together, so that the network is called once for each event of the longest."""

    radius = 0.0

    def __init__(self, network: Network, states: Sequence[NetworkState], horizon: float) -> None:
        self.network = network
        self.curves = network.curves().cpu()
        self.states = states
        self.horizon = horizon
        self.num_sequences = len(states)

    def _steps(self, state: NetworkState, size: int, horizon: float, random: np.random.Generator) -> Iterator[_Step]:
        device = state.amounts.device
        amounts = state.amounts.double().cpu().expand(size, -1, -1)
        memory = [each.expand(size, *each.shape[1:]) for each in state.memory]
        age = state.age
        paths = np.arange(size)
        since = np.full(size, -age)
        while True:
            lags, nodes = _next_events(amounts, self.curves, age, random)
            until = since + lags
            yield _Step(paths, since, until, nodes, amounts)
            going = np.flatnonzero(until <= horizon)
            if not len(going):
                return
            rows = (torch.tensor(each[going, None], device=device) for each in (nodes, lags))
            with self.network.answering():
                found, memory = self.network(*rows, [each[torch.from_numpy(going)] for each in memory])
            amounts = found[:, 0].double().cpu()
            age = 0.0
            paths = paths[going]
            since = until[going]

    def draw(self, sequence: int, paths: int, random: np.random.Generator, limit: int) -> SimulatedEvents:
        found = []
        count = 0
        for step in self._steps(self.states[sequence], paths, self.horizon, random):
            is_inside = step.until <= self.horizon
            found.append((step.until[is_inside], step.nodes[is_inside], step.paths[is_inside]))
            count += is_inside.sum()
            if count > limit:
                raise too_many(limit, self.radius)
        lags, nodes, numbers = map(np.concatenate, zip(*found, strict=True))
        return SimulatedEvents(lags, nodes, numbers, np.ones(len(lags)))

    def later_waits(self, paths: int, random: np.random.Generator) -> np.ndarray:
        waits = np.full(paths, np.inf)
        for state in self.states:
            amounts = state.amounts.double().cpu().expand(paths, -1, -1)
            lags, _ = _next_events(amounts, self.curves, state.age + self.horizon, random)
            waits = np.minimum(waits, lags - state.age)
        return waits

    def mean(self) -> None:
        return None

    def rates(self, lags: np.ndarray, drawn: Iterable[SimulatedEvents], paths: int) -> np.ndarray:
        """From paths of its own, always the same ones, since a path's rates are only known while it is drawn."""
        if (lags > self.horizon).any():
            raise ValueError("this model's expected rate comes from its paths, so at must be within the horizon")
        random = np.random.default_rng(0)
        total = np.zeros((len(lags), self.states[0].amounts.shape[1]))
        for state in self.states:
            for step in self._steps(state, _RATE_PATHS, lags.max(initial=0), random):
                ages = lags - step.since[:, None]
                is_in_spell = torch.from_numpy((ages >= 0) & (lags < step.until[:, None]))
                densities = self.curves.densities(torch.from_numpy(ages.clip(0))) * is_in_spell[..., None]
                total += torch.einsum("npc,nlc->lp", step.amounts, densities).numpy()
        return total / _RATE_PATHS

    def keep_to(self, hours: Hours) -> NoReturn:
        refuse("forecast after data with hours")

    def frozen(self) -> Self:
        return copy.deepcopy(self)
