"""Excitations, kernels, the reproduction number and draws."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from ...bayes.posterior import Posterior, central_model, entry_names, flat_draws, models_of, template_of
from ...data.count_record import CountRecord
from ...data.labels import Label, positions
from ...data.shard import Data
from ...models.model import Model, engine_of
from ...parts.responses import Exponential
from ...support.arguments import listed, quantile_of
from ...support.display import short
from ..links import link_table
from ..reproduction import reproduction_in
from ..tables import duration_text
from ..uncertainty import StandardErrors
from .common import CELLS, LINES, axes_of, hidden_times, legend, name_ticks, per, shade, text_of, time_axis
from .durations import duration_axis
from .fonts import families_for

_IN_LOG_RATE = "change in the log rate"


def excitation(model: Model | Posterior, *, ax: Axes | None = None) -> Axes:
    """Direct offspring per event, summed over decays. Of more than 200 nodes, the 60 with the most links' weight."""
    model = central_model(model)
    ax = axes_of(ax)
    branching = model.process.branching()
    shown = np.arange(model.num_nodes)
    if model.num_nodes > CELLS:
        left, right = branching
        weight = (
            np.abs(left).sum(0) + np.abs(left).sum(1) if right is None else right @ left.sum(0) + left @ right.sum(0)
        )
        shown = np.sort(np.argsort(-weight)[:60])
        ax.set_title(f"the {len(shown)} most linked of {model.num_nodes:,} nodes", fontsize="medium")
    matrix = branching.block(shown, shown)
    labels = [model.labels[node] for node in shown]
    sizes = np.abs(matrix)
    is_signed = model.process.response is not None
    top = float(np.quantile(sizes[sizes > 0], 0.98 if len(shown) > 8 else 1)) if matrix.any() else 1.0
    image = ax.imshow(
        matrix, "RdBu" if is_signed else "Blues", vmin=-top * is_signed, vmax=top, interpolation="nearest"
    )
    label = "strength (red inhibits)" if is_signed else "direct offspring per event"
    ax.figure.colorbar(
        image, ax=ax, label=label, extend="neither" if sizes.max() <= top else "both" if is_signed else "max"
    )
    name_ticks(ax.xaxis, labels, rotation=90 if len(shown) > 5 or max(len(str(each)) for each in labels) > 8 else 0)
    name_ticks(ax.yaxis, labels)
    for (row, column), value in np.ndenumerate(matrix) if len(shown) <= 8 else ():
        ax.text(
            column, row, f"{value:.2f}", ha="center", va="center", color="white" if abs(value) > 0.6 * top else "black"
        )
    ax.set(xlabel="source", ylabel="target")
    return ax


def kernels(
    model: Model | Posterior,
    *,
    links: Sequence[tuple[Label, Label]] | None = None,
    level: float = 0.8,
    errors: StandardErrors | None = None,
    ax: Axes | None = None,
) -> Axes:
    """What an event adds to a rate over time, for `links` as (source, target) labels; by default the strongest.

    Of a `Posterior`, the median and a central band of that `level`. A spline gets such bands from its `errors`.
    """
    ax = axes_of(ax)
    posterior = model if isinstance(model, Posterior) else None
    model = central_model(model)
    if links is None:
        if model.process.response is None:
            strongest = link_table(model, None, top=LINES if posterior is None else 4)
        else:  # a pause and a burst can cancel in a link's strength
            every = link_table(model, None)
            strongest = every.iloc[np.argsort(every["source"] != every["target"], kind="stable")[:LINES]]
        links = list(zip(strongest["source"], strongest["target"], strict=True))
    sources, targets = (positions([link[side] for link in links], model.labels, "the labels are") for side in (0, 1))
    lags, values = (_in_bins if model.process.kernel.is_in_bins else _in_time)(ax, model, targets, sources)
    stepped: Literal["mid"] | None = "mid" if model.process.kernel.is_in_bins and len(lags) <= 200 else None
    if stepped:  # so that the first and last steps are as wide as the rest
        lags = np.r_[0.5, lags, len(lags) + 0.5]
        values = np.concatenate([values[:1], values, values[-1:]])
    if posterior is not None:
        low, values, high = np.quantile(
            _drawn(posterior, lags, targets, sources), [1 - quantile_of(level), 0.5, quantile_of(level)], 0
        )
    has_bands = posterior is not None or (errors is not None and bool(errors._curves))
    if posterior is None and errors is not None and has_bands:
        half = ndtri(quantile_of(level)) * _curve_errors(model, errors, lags, targets, sources)
        low = (values - half).clip(0)
        high = values + half
    lines = ax.plot(lags, values, linewidth=1.3, drawstyle="steps-mid" if stepped else "default")
    for index, line in enumerate(lines if has_bands else []):
        ax.fill_between(
            lags, low[:, index], high[:, index], step=stepped, color=line.get_color(), alpha=0.2, linewidth=0
        )
    if model.process.response is not None:
        ax.axhline(0, color="grey", linewidth=0.6)
    elif ax.get_yscale() == "linear":
        ax.set_ylim(0, None)
    if model.num_nodes > 1 and lines:
        legend(ax, lines, [f"{text_of(source)} → {text_of(target)}" for source, target in links])
    return ax


def _curve_errors(
    model: Model, errors: StandardErrors, lags: np.ndarray, targets: np.ndarray, sources: np.ndarray
) -> np.ndarray:
    """`[lags, links]`."""
    densities = model.process.kernel.link_densities(lags, targets, sources)[:, 0]
    variances = np.zeros((len(lags), len(targets)))
    for own, link in zip(variances.T, zip(targets.tolist(), sources.tolist(), strict=True), strict=True):
        if link in errors._curves:
            bumps, covariance = errors._curves[link]
            own[:] = (densities[:, bumps] @ covariance * densities[:, bumps]).sum(1)
    return np.sqrt(variances.clip(0))


def _in_time(ax: Axes, model: Model, targets: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    process = model.process
    shortest, longest = process.kernel.lags_to_draw(np.abs(process.link_strengths(targets, sources)), targets, sources)
    is_wide = longest > 2000 * shortest or process.response is not None
    lags = np.geomspace(shortest, longest, 300) if is_wide else np.linspace(0, longest, 300)
    values = process.influence(lags, targets, sources)
    ax.set_ylabel(f"added {per(process.clock)}")
    if isinstance(process.response, Exponential):
        ax.set(xscale="log", ylabel=_IN_LOG_RATE)
        ax.set_yscale("symlog", linthresh=1.0)
    elif process.response is not None:  # where a brief, deep pause must show beside a long, shallow burst
        ax.set_xscale("log")
        ax.set_yscale(
            "symlog", linthresh=10.0 ** np.floor(np.log10(process.baseline.expected_counts(0, 1).mean() or 1))
        )
    elif is_wide and values.any():
        ax.set(xscale="log", yscale="log", ylim=(values[-1].max() or 1e-9 * values.max(), 2 * values.max()))
    ax.set_xlim(lags[0], lags[-1])
    duration_axis(ax, process.clock, "lag")
    return lags, values


def _in_bins(ax: Axes, model: Model, targets: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    process = model.process
    lags = np.arange(1, process.kernel.lags_to_draw(process.link_strengths(targets, sources), targets, sources)[1] + 1)
    width = f" of {duration_text(model.process.step_length, model.unit)}" if model.unit else ""
    is_multiplied = isinstance(process.response, Exponential)
    ax.set(xlabel=f"lag (bins{width})", ylabel=_IN_LOG_RATE if is_multiplied else "added events per bin")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return lags, process.influence(lags, targets, sources)


def _drawn(posterior: Posterior, lags: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """`[draws, lags, links]`, from about 500 draws."""
    lags = np.ceil(lags - 0.5).clip(1) if template_of(posterior).process.kernel.is_in_bins else lags
    return np.array([model.process.influence(lags, targets, sources) for model in models_of(posterior, 500)])


def reproduction(model: Model, data: Data, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """`ht.reproduction`, with its interval as a band and a line at 1, above which an outbreak grows."""
    record = engine_of(model).prepare(data)
    times, estimates, low, high = reproduction_in(model, record, level)
    ax = axes_of(ax)
    x = time_axis(ax, record.times_of(times) if isinstance(record, CountRecord) else times, record.clock)
    (line,) = ax.plot(x, estimates, linewidth=1.3)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axhline(1, color="grey", linewidth=0.6)
    top = min(np.fmax(high, estimates).max(), 2 * estimates.max())  # where cases are few, the band has no useful top
    ax.set(ylabel="reproduction number", ylim=(0, 1.05 * max(top, 1.1)))
    ax.margins(x=0)
    shade(ax, hidden_times(record), record.clock)
    return ax


def trace(posterior: Posterior, entry: str = "baseline", *, ax: Axes | None = None) -> Axes:
    """Each chain's draws of one `entry`, named as in `posterior.summary()`. A bare name means the first entry."""
    name = entry.partition("[")[0]
    values = flat_draws(posterior, name)
    entries = entry_names(posterior, name)
    ax = axes_of(ax)
    if entry != name and entry not in entries:
        raise ValueError(f"there is no entry {entry!r}; those of {name} are {listed(entries)}")
    index = entries.index(entry) if entry != name else 0
    lines = ax.plot(values[:, :, index].T, linewidth=0.5, alpha=0.75)
    ax.set(xlabel="draw", xlim=(0, max(posterior.num_draws - 1, 1)))
    title = short(entries[index], 70).replace("$", r"\$")
    ax.set_title(title, fontsize="medium", fontfamily=families_for([title]), loc="left")
    if 1 < len(lines) <= 8:
        legend(ax, lines, [f"chain {chain}" for chain in range(len(lines))])
    return ax
