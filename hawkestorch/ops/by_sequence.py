"""Each sequence's log-likelihood and its gradients, from a backend's walks. `layer.py` makes operators of them.

    value = Σ_i log rate_i − Σ_p baseline_p · observed time_p − Σ_j w_j · offspring_j + the offspring that are hidden

The parameters' gradients take one more walk, in which each row pulls with upstream / rate. The weights' gradient is
what the rows would add to the rates with time reversed, if those pulls were their weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline
from .device import upload
from .walks import LinkGradients, Links, Walks


class Gradients(NamedTuple):
    baseline: Tensor
    varying: Tensor
    excitation: Tensor
    decay: Tensor
    weights: Tensor  # empty unless it was asked for


class _Probed(NamedTuple):
    """The rows, and among them a probe of weight 0 at both edges of each node's unobserved periods.

    The offspring before an edge are all that the earlier rows will ever have, less those still to come. So a probe
    reads links with one more decay, of 0, and with the others' sign turned.
    """

    rows: Timeline
    places: Tensor  # of the rows that are no probes
    sequences: Tensor
    signs: Tensor  # −1 at a start, 1 at an end, and 0 for the other rows
    weights: Tensor
    links: Links


@dataclass(frozen=True, eq=False)
class Batch:
    """Sequences with their parameters, in float64."""

    rows: Timeline
    baseline: Tensor  # [1 or B, M]
    links: Links
    weights: Tensor  # [N]
    walks: Walks

    def values(self, varying: Tensor | None) -> tuple[Tensor, Tensor]:
        """`[B]`; and `[N]` one over each rate, or 0 for history. `varying` is `[N]`, and adds to the rates."""
        values = -(self.baseline * self._observed_time()).sum(1)
        if not len(self.rows):
            return values, values.new_zeros(0)
        rates = self.walks.excited(self.rows, self.weights, self.links)
        rates += self.baseline.flatten().index_select(0, self._cells)
        if varying is not None:
            rates += varying
        is_history = self._upload(~self.rows.in_window())
        rates.masked_fill_(is_history, 1)
        terms = rates.log().addcmul_(self.weights, self._offspring, value=-1)
        values.index_add_(0, self._sequences, terms)
        if self.rows.hidden:
            probed = self._probed()
            hidden = probed.signs * self.walks.excited(probed.rows, probed.weights, probed.links)
            values.index_add_(0, probed.sequences, hidden)
        return values, rates.reciprocal_().masked_fill_(is_history, 0)

    def gradients(self, upstream: Tensor, inverses: Tensor, of_weights: bool) -> Gradients:
        """Of Σ upstream · values."""
        excitation, decay, _ = self.links
        d_baseline = -(upstream[:, None] * self._observed_time()).sum_to_size(self.baseline.shape)
        nothing = upstream.new_zeros(0)
        if not len(self.rows):
            return Gradients(d_baseline, nothing, torch.zeros_like(excitation), torch.zeros_like(decay), nothing)
        scales = upstream.index_select(0, self._sequences)
        pulls = scales * inverses
        d_baseline.view(-1).index_add_(0, self._cells, pulls)
        of_rates = self.walks.excited_gradients(self.rows, self.weights, self.links, pulls)
        of_offspring = self.walks.offspring_gradients(self.rows, self._summed_links, scales * self.weights)
        d_excitation = of_rates.excitation.sub_(of_offspring.excitation)
        d_decay = of_rates.decay - of_offspring.decay
        d_weights = (
            self._pulled_back(self.rows, pulls, self.links) - scales * self._offspring if of_weights else nothing
        )
        if self.rows.hidden:
            probed = self._probed()
            probe_pulls = probed.signs * upstream[probed.sequences]
            of_hidden = self._hidden_gradients(probed, probe_pulls)
            d_excitation += of_hidden.excitation
            d_decay += of_hidden.decay
            if of_weights:
                d_weights += self._pulled_back(probed.rows, probe_pulls, probed.links)[probed.places]
        return Gradients(d_baseline, pulls, d_excitation, d_decay, d_weights)

    def _upload(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values) if self.baseline.is_cpu else upload(values, self.baseline.device)

    @cached_property
    def _sequences(self) -> Tensor:
        return self._upload(self.rows.sequences())

    @cached_property
    def _cells(self) -> Tensor:
        """Each row's entry of the baseline."""
        size, num_nodes = self.baseline.shape
        firsts = np.arange(len(self.rows.starts)) % size * num_nodes
        return self._upload(firsts.repeat(np.diff(self.rows.offsets)) + self.rows.nodes)

    @cached_property
    def _summed_links(self) -> Links:
        """Over the targets that share their decays."""
        excitation, decay, _ = self.links
        return Links(excitation if decay.shape[1] > 1 else excitation.sum(1, keepdim=True), decay)

    @cached_property
    def _offspring(self) -> Tensor:
        return self.walks.offspring(self.rows, self._summed_links)

    def _observed_time(self) -> Tensor:
        """`[B, M]`."""
        num_nodes = self.baseline.shape[1]
        times = (self.rows.ends - self.rows.starts)[:, None].repeat(num_nodes, 1)
        if self.rows.hidden:
            hidden = self.rows.hidden.for_each_node(num_nodes)
            np.subtract.at(times, (hidden.sequences, hidden.nodes), hidden.lengths)
        return self._upload(times)

    def _pulled_back(self, rows: Timeline, pulls: Tensor, links: Links) -> Tensor:
        """The gradient of Σ pulls · excited in the weights."""
        turns = rows.offsets[:-1] + rows.offsets[1:] - 1
        order = turns.repeat(np.diff(rows.offsets)) - np.arange(len(rows))  # which turns each sequence round
        mirrored = Timeline(-rows.times[order], rows.nodes[order], rows.offsets, -rows.ends, -rows.starts)
        places = self._upload(order)
        return self.walks.excited(mirrored, pulls.index_select(0, places), links.transposed()).index_select(0, places)

    def _probed(self) -> _Probed:
        rows = self.rows
        hidden = rows.hidden.for_each_node(self.baseline.shape[1])
        times = np.concatenate([rows.times, hidden.starts, hidden.ends])
        nodes = np.concatenate([rows.nodes, hidden.nodes, hidden.nodes])
        sequences = np.concatenate([rows.sequences(), hidden.sequences, hidden.sequences])
        signs = np.repeat([0.0, -1.0, 1.0], [len(rows), len(hidden), len(hidden)])
        order = np.lexsort((times, sequences))
        offsets = np.searchsorted(sequences[order], np.arange(len(rows.offsets)))
        places = self._upload(np.flatnonzero(order < len(rows)))
        excitation, decay, _ = self.links
        ever = excitation.sum(3, keepdim=True)
        return _Probed(
            rows=Timeline(times[order], nodes[order], offsets, rows.starts, rows.ends),
            places=places,
            sequences=self._upload(sequences[order]),
            signs=self._upload(signs[order]),
            weights=self.weights.new_zeros(len(order)).index_copy_(0, places, self.weights),
            links=Links(torch.cat([ever, -excitation], 3), torch.nn.functional.pad(decay, (1, 0)), is_density=False),
        )

    def _hidden_gradients(self, probed: _Probed, pulls: Tensor) -> LinkGradients:
        d_excitation, d_decay = self.walks.excited_gradients(probed.rows, probed.weights, probed.links, pulls)
        return LinkGradients(d_excitation[..., :1] - d_excitation[..., 1:], d_decay[..., 1:])
