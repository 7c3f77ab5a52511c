"""A Hawkes process whose jumps, gates, baseline and bumps are set by a network that reads the past."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from ..data.clock_step import clock_step
from ..data.sequences import EventRecord
from ..data.shard import Data, DataScales
from ..engines.network import NetworkEngine
from ..ops.checks import is_by_sequence
from ..ops.gated import gated_scan
from ..parts.bumps import placed_bumps
from ..parts.network import Curves, Memory, Network, NetworkProcess, refuse
from ..parts.quantity import Quantity
from ..support.arguments import as_count, warn_caller
from ..support.display import Display
from ..support.memory import require_memory
from .continuous import ContinuousModel

_BUMPS = 12
_DROPOUT = 0.2
_GAIN = 8.0  # on the tables, so that one learning rate suits them and the layers
_SHAPE_GAIN = 4.0  # likewise, on the logarithms of the delays, centres and widths
_NARROWEST = 0.01  # bump, in the logarithm of the lag
_HIGHEST = 12.0  # logarithm of an amount


class GatedNetwork(Network):
    """Everything that it learns is a pure number, so the unit of time does not matter."""

    floor: Tensor  # of the baseline's amount
    clock_step: Tensor  # in time scales

    def __init__(self, num_nodes: int, hidden: int, num_decays: int, encoder: nn.Module | None, backend: str) -> None:
        super().__init__()
        self.sizes = [1, num_decays, num_decays, _BUMPS]  # of a target's baseline, jumps, gates and bumps
        self.backend = backend
        self.has_own_encoder = encoder is not None
        width = num_nodes * sum(self.sizes)
        self.embedding = nn.Embedding(num_nodes + 1, hidden)
        self.timing = nn.Linear(num_decays + _BUMPS, hidden)
        self.encoder = nn.GRU(hidden, hidden, batch_first=True) if encoder is None else encoder
        self.dropout = nn.Dropout(_DROPOUT)
        self.head = nn.Linear(hidden, num_nodes * (2 + 2 * num_decays) + _BUMPS, bias=False)
        self.by_source = nn.Parameter(torch.zeros(num_nodes + 1, width))
        self.by_target = nn.Parameter(torch.zeros(width))
        self.by_curve = nn.Parameter(torch.zeros(sum(self.sizes)))
        self.shapes = nn.Parameter(torch.zeros(num_decays + 2 * _BUMPS))
        self.time_scale = Quantity("time_scale", "positive", (), None, 1.0)
        self.time_scale.fix()
        self.register_buffer("floor", torch.tensor(1e-6))
        self.register_buffer("clock_step", torch.tensor(0.0))
        self.register_buffer("tied_share", torch.tensor(0.0))
        self.register_buffer("seed_shares", torch.zeros(num_nodes))

    def curves(self) -> Curves:
        scale = self.time_scale().double()
        delays, centres, widths = (_SHAPE_GAIN * self.shapes.double()).exp().split([self.sizes[1], _BUMPS, _BUMPS])
        # On rounded times, a bump that is narrower than the clock's step would gain without limit.
        return Curves(scale, 1 / (scale * delays), scale * centres, widths + _NARROWEST + self.clock_step / centres / 2)

    def forward(self, nodes: Tensor, gaps: Tensor, memory: Memory | None = None) -> tuple[Tensor, Memory]:
        curves = self.curves()
        progress = curves.masses(gaps)[..., 1:].to(self.shapes.dtype)  # how far each curve had run when the event came
        inputs = self.embedding(nodes) + self.timing(2 * progress - 1)
        encoded, seen = self._encoded(inputs, None if memory is None else memory[0])
        logits = self._logits(nodes, self.dropout(encoded))
        baseline, jumps, gates, bumps = logits.clamp(max=_HIGHEST).split(self.sizes, 3)

        decay = curves.decays.repeat(jumps.shape[2])
        jumps = jumps.exp().flatten(2)
        gates = gates.sigmoid().flatten(2)
        if memory is not None:
            carried = gates[:, 0] * memory[1] * torch.exp(-decay * gaps[:, :1]).to(jumps.dtype)
            jumps = torch.cat([jumps[:, :1] + carried[:, None], jumps[:, 1:]], 1)
        _, offspring = gated_scan(gaps, jumps, decay, gates, backend=self.backend)
        amounts = torch.cat([baseline.exp() + self.floor, offspring.unflatten(2, (-1, self.sizes[1])), bumps.exp()], 3)
        return amounts, [seen, offspring[:, -1]]

    def _logits(self, nodes: Tensor, encoded: Tensor) -> Tensor:
        """`[B, L, M, terms]`. For the bumps the encoder gives a term for each target and one for each bump."""
        table = nn.functional.embedding(nodes, self.by_source) + self.by_target
        table = table.unflatten(2, (-1, len(self.by_curve))) + self.by_curve
        output = self.head(encoded)
        by_target = output[..., :-_BUMPS].unflatten(2, (table.shape[2], -1))
        bumps = by_target[..., -1:] + output[..., None, -_BUMPS:]
        return _GAIN * table + torch.cat([by_target[..., :-1], bumps], 3)

    def _encoded(self, inputs: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
        """A GRU goes on from its own state. Any other encoder reads all the earlier inputs again."""
        if isinstance(self.encoder, nn.GRU):
            encoded, state = self.encoder(inputs, None if seen is None else seen.transpose(0, 1).contiguous())
            return encoded, state.transpose(0, 1)
        seen = inputs if seen is None else torch.cat([seen, inputs], 1)
        return _output_of(self.encoder, seen)[:, -inputs.shape[1] :], seen

    @torch.no_grad()
    def start_from(self, events: EventRecord) -> None:
        """Draw the weights anew, and set the rest so that the rates are about those of the data."""
        summary = DataScales.of(events)
        timeline = events.timeline
        scale = summary.duration / max(summary.num_events, 1)
        gaps = timeline.gaps() / scale if len(timeline.gaps()) else np.ones(1)
        self.time_scale.assign(scale)
        self.floor.fill_(0.5 / max(summary.num_events, 1))  # half an event in all the training data
        self.clock_step.fill_(clock_step(timeline) / scale)
        self.tied_share.fill_(timeline.ties() / max(summary.num_events, 1))
        seeds = timeline.nodes[timeline.offsets[:-1][np.diff(timeline.offsets) > 0]]
        counts = np.bincount(seeds, minlength=events.num_nodes) * (summary.cascade_gap is not None)
        self.seed_shares.copy_(torch.tensor(counts / max(len(seeds), 1)))

        for layer in self.embedding, self.timing, self.head:
            layer.reset_parameters()
        if isinstance(self.encoder, nn.GRU) and not self.has_own_encoder:
            self.encoder.reset_parameters()
        self.head.weight.mul_(0.1)
        self.embedding.weight.mul_(0.5)
        num_decays = self.sizes[1]
        shortest, longest = np.quantile(gaps, [0.03, 0.97])
        shapes = np.concatenate([np.geomspace(shortest, 8 * longest, num_decays), *placed_bumps(gaps, _BUMPS)])
        self.shapes.copy_(torch.tensor(np.log(shapes) / _SHAPE_GAIN))
        levels = np.repeat([math.log(0.1), math.log(0.6 / num_decays), 1, -3], self.sizes)
        shares = np.log(summary.exposure / summary.exposure.sum())[:, None] * np.repeat([1, 1, 0, 1], self.sizes)
        self.by_curve.copy_(torch.tensor(levels / _GAIN))
        self.by_target.copy_(torch.tensor(shares.ravel() / _GAIN))
        self.by_source.zero_()


class NeuralHawkes(ContinuousModel):
    """A model for predicting the next event, with an exact likelihood. At a lag s after event i, and until the next:

        rate_p = baseline_i[p] + Σ_k state_i[p, k] · decay_k · exp(−decay_k · s) + Σ_j bumps_i[p, j] · lognormal_j(s)
        state_i = gates_i · (what is left of the state before) + jumps_i

    The encoder reads the events up to i, and sets all that has that index. No baseline falls below half an event in
    the training data's whole duration. Events at one instant do not see each other.

    Args:
        hidden: the width of the encoder's input and output.
        encoder: a causal module from `[B, L, hidden]` to the same shape; by default a GRU.
    """

    def __init__(
        self,
        num_nodes: int,
        hidden: int = 32,
        num_decays: int = 5,
        encoder: nn.Module | None = None,
        *,
        fixed: Iterable[str] = (),
        backend: str = "auto",
        dtype: torch.dtype = torch.float32,
    ) -> None:
        num_nodes = as_count("num_nodes", num_nodes)
        hidden = as_count("hidden", hidden)
        num_decays = as_count("num_decays", num_decays)
        size = num_nodes**2 * (1 + 2 * num_decays + _BUMPS)
        require_memory("a network with a table for each pair of nodes", 64 * size, "use ht.Hawkes")
        if not isinstance(encoder, nn.Module | None):
            raise TypeError(f"encoder must be a torch module; got {type(encoder).__name__}")
        network = GatedNetwork(num_nodes, hidden, num_decays, encoder, backend)
        super().__init__(NetworkProcess(num_nodes, network), NetworkEngine, backend)
        self.network = network
        self.hidden = hidden
        self.num_decays = num_decays
        self._finish(fixed, dtype)
        self.eval()
        if encoder is not None:
            _require_causal(encoder, torch.arange(12 * hidden, dtype=dtype).square().cos().view(3, 4, hidden))

    def log_likelihood(self, data: Data, reduction: str = "sum") -> Tensor:
        if self._unset():
            warn_caller(
                "NeuralHawkes has not taken its time scale and bumps from any data, so it will score and train badly. "
                "Call ht.fit first, if only with max_passes=1, or use a SequenceDataModule"
            )
        values = super().log_likelihood(data, "sequence")
        return values if is_by_sequence(reduction) else values.sum()

    def spectral_radius(self) -> float:
        refuse("spectral radius")

    def _observe(self, data: EventRecord) -> None:
        if not self.network.time_scale.given:  # as it is once weights were loaded
            self.network.start_from(data)

    def _file_arguments(self) -> dict[str, object]:
        encoder = self.network.encoder if self.network.has_own_encoder else None
        return {"num_nodes": self.num_nodes, "hidden": self.hidden, "num_decays": self.num_decays, "encoder": encoder}

    def _display(self) -> Display:
        shown = super()._display()
        facts = {name: text for name, text in shown.facts.items() if name == "labels"}
        size = sum(each.numel() for each in self.parameters())
        facts["network"] = f"{type(self.network.encoder).__name__} of width {self.hidden}, {size:,} parameters"
        return Display(shown.title, facts)


def _output_of(encoder: nn.Module, inputs: Tensor) -> Tensor:
    """Torch's recurrent layers also return their state."""
    output = encoder(inputs)
    return output[0] if isinstance(output, tuple) else output


@torch.no_grad()
def _require_causal(encoder: nn.Module, inputs: Tensor) -> None:
    """One that looks ahead would score far better than any model can."""
    rule = f"encoder must map [B, L, {inputs.shape[2]}] to the same shape"
    inputs = inputs.to(next(encoder.parameters(), inputs).device)
    try:
        whole = _output_of(encoder, inputs)
        early = _output_of(encoder, inputs[1:, :2])
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"{rule}, but it failed: {error}") from error
    if whole.shape != inputs.shape:
        raise ValueError(f"{rule}; it gave {list(whole.shape)} for {list(inputs.shape)}")
    if not torch.allclose(whole[1:, :2], early, rtol=1e-3, atol=1e-4):
        raise ValueError(
            "encoder must be causal, but its output depends on later events or on other sequences; give it "
            "batch_first=True, a causal mask, and one direction only"
        )
