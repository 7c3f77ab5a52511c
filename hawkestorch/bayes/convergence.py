"""Whether chains agree, and if not, why. Draws are `[chain, draw, entry]`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

DISAGREEMENT = 1.05  # an R-hat above this is warned about
_SUSPECTS = 40  # entries that are looked at closely
_BIMODAL = 0.78  # of the variance that lies between two clusters. It is 0.64 for a normal, and 0.75 for a uniform.
_DIVERGENT = 0.01  # of the draws


def diagnostic(name: str, values: np.ndarray, **options: object) -> np.ndarray:
    """NaN for an entry that never moves, and for under 8 draws. One chain's halves are compared."""
    from arviz_stats.base import array_stats

    found = np.full(values.shape[2], np.nan)
    moving = np.ptp(values, axis=(0, 1)) > 0
    if values.shape[1] >= 8 and moving.any():
        chains = np.moveaxis((_halves(values) if len(values) == 1 else values)[:, :, moving], 2, 0)
        with np.errstate(all="ignore"):
            found[moving] = getattr(array_stats, name)(chains, chain_axis=-2, draw_axis=-1, **options)
    return found


def _halves(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, half : 2 * half]])


def _suspects(values: np.ndarray) -> np.ndarray:
    """The entries whose means differ most between the chains' halves. Of very many, only these are ranked."""
    halves = _halves(values)
    with np.errstate(all="ignore"):
        return np.argsort(-np.nan_to_num(halves.mean(1).var(0) / halves.var(1).mean(0)))[:_SUSPECTS]


def worst_diagnostics(values: np.ndarray) -> tuple[float, float]:
    """The largest R-hat, and the fewest effective draws."""
    suspect = values[:, :, _suspects(values)]
    r_hat = np.nan_to_num(diagnostic("rhat", suspect), nan=1.0)
    effective = np.nan_to_num(diagnostic("ess", suspect), nan=np.inf)
    return float(r_hat.max()), float(effective.min())


def two_modes(values: np.ndarray, entries: list[str]) -> pd.DataFrame:
    """As `Posterior.modes`. Positive entries are judged by their logarithms, and whole numbers are passed over."""
    pooled = values.reshape(-1, len(entries))
    is_continuous = (pooled != pooled.round()).any(0) & (np.ptp(pooled, axis=0) > 0)
    if len(pooled) < 40 or not is_continuous.any():
        return pd.DataFrame()
    scaled = np.log(pooled, pooled.copy(), where=(pooled > 0).all(0))
    scaled = (scaled - scaled.mean(0)) / np.where(is_continuous, scaled.std(0), np.inf)
    ordered = np.sort(scaled, 0)
    sizes = np.arange(1, len(pooled))[:, None]
    between = ordered.cumsum(0)[:-1] ** 2 / (sizes * (len(pooled) - sizes))  # for a cut after each draw
    cut, clearest = np.unravel_index(between.argmax(), between.shape)
    if between[cut, clearest] < _BIMODAL + len(pooled) ** -0.5:  # few draws can cluster by chance
        return pd.DataFrame()
    is_first = scaled[:, clearest] <= ordered[cut, clearest]
    sides = {"mode 1": is_first, "mode 2": ~is_first}
    gaps = np.abs(scaled[is_first].mean(0) - scaled[~is_first].mean(0))
    gaps /= (scaled[is_first].std(0) + scaled[~is_first].std(0)).clip(1e-9)
    differing = np.argsort(-gaps)[: np.count_nonzero(gaps > 1)]
    index = [*(entries[each] for each in differing), *(f"share of chain {each}" for each in range(len(values)))]
    columns = {
        name: np.append(np.median(pooled[own][:, differing], 0), own.reshape(len(values), -1).mean(1))
        for name, own in sides.items()
    }
    return pd.DataFrame(columns, pd.Index(index, name="parameter"))


def doubts(values: np.ndarray, entries: list[str], diverging: np.ndarray | None) -> Iterator[str]:
    """The warnings that a posterior's draws deserve."""
    if diverging is not None and diverging.mean() > _DIVERGENT:
        yield (
            f"{diverging.mean():.1%} of the paths diverged, so the draws may miss a part of the posterior. That "
            "happens where the data leave parameters free to trade against each other; use tighter priors or a "
            "smaller model."
        )
    if values.shape[1] < 2:
        return
    suspects = _suspects(values)
    r_hat = np.nan_to_num(diagnostic("rhat", values[:, :, suspects]))
    if r_hat.max() <= DISAGREEMENT:
        return
    text = (
        f"The chains disagree: R-hat is {r_hat.max():.3f} for {entries[suspects[r_hat.argmax()]]}, over {DISAGREEMENT}."
    )
    suspects = suspects[r_hat > DISAGREEMENT]
    modes = two_modes(values[:, :, suspects], [entries[each] for each in suspects])
    if modes.empty:
        yield f"{text} Do not trust the intervals yet; raise warmup and draws, or use tighter priors."
        return
    named = [f"{name} is near {a:.3g} or {b:.3g}" for name, a, b in modes.iloc[: -len(values)].head(4).itertuples()]
    yield (
        f"{text} The posterior has several modes, which the chains seldom cross: {'; '.join(named)}. The draws do not "
        "say how likely each is. posterior.modes() shows them; choose one with a prior, or give each pair more decays "
        "with ht.bayes.sample."
    )
