"""From torch distributions, or their names as in YAML, to the rows that the kernels read."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import betaln, gammaln
from torch import distributions

from ..support.arguments import as_floats, listed, require
from .sweeps.updates import BETA, GAMMA, HALF_NORMAL, INVERSE_GAMMA, LOG_NORMAL, LOG_UNIFORM, NORMAL, UNIFORM

Shapes = dict[str, tuple[int, ...]]
Priors = Mapping[str, object]  # by parameter: a torch distribution, or a family with its numbers, as in YAML

# Each family's kind, its torch class and that class's parameters.
_FAMILIES: dict[str, tuple[int, type | tuple[()], tuple[str, ...]]] = {
    "gamma": (GAMMA, distributions.Gamma, ("concentration", "rate")),
    "exponential": (GAMMA, distributions.Exponential, ("rate",)),
    "inverse_gamma": (INVERSE_GAMMA, distributions.InverseGamma, ("concentration", "rate")),
    "log_normal": (LOG_NORMAL, distributions.LogNormal, ("loc", "scale")),
    "log_uniform": (LOG_UNIFORM, (), ("low", "high")),
    "uniform": (UNIFORM, distributions.Uniform, ("low", "high")),
    "half_normal": (HALF_NORMAL, distributions.HalfNormal, ("scale",)),
    "beta": (BETA, distributions.Beta, ("concentration1", "concentration0")),
    "normal": (NORMAL, distributions.Normal, ("loc", "scale")),
    "dirichlet": (GAMMA, distributions.Dirichlet, ("concentration",)),
}
_POSITIVE = [family for family in _FAMILIES if family not in ("dirichlet", "normal")]
REAL = [*_POSITIVE, "normal"]


def prior_table(
    given: Priors | None, defaults: Priors, shapes: Shapes, sampler: str, only: Mapping[str, list[str]] | None = None
) -> dict[str, np.ndarray]:
    """For each name in `shapes`, an array of that shape and 4 more. `only` narrows a name's families."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"priors must map parameter names to distributions; got {type(given).__name__}")
    chosen = {name: prior for name, prior in (given or {}).items() if prior is not None}
    if unknown := [name for name in chosen if name not in shapes]:
        raise ValueError(f"{sampler} has no prior for {listed(unknown)} here; its priors are {listed(shapes)}")
    table = {}
    for name, shape in shapes.items():
        allowed = (only or {}).get(name, _POSITIVE)
        family, parameters = _described(name, chosen.get(name, defaults[name]))
        if family not in allowed:
            raise ValueError(f"{sampler} cannot use a {family} prior for {name}; it can use {', '.join(allowed)}")
        table[name] = _rows(f"the {family} prior for {name}", family, parameters, shape, "normal" in allowed)
    return table


def _described(name: str, prior: object) -> tuple[str, list[object]]:
    if isinstance(prior, Mapping) and len(prior) == 1:
        ((family, parameters),) = prior.items()
        family = {key.replace("_", ""): key for key in _FAMILIES}.get(str(family).lower().replace("_", ""), family)
        single = not isinstance(parameters, list | tuple) or (family == "dirichlet" and np.size(parameters[0]) == 1)
        return str(family), [parameters] if single else list(parameters)
    if not isinstance(prior, distributions.Distribution):
        raise ValueError(
            f"the prior for {name} must be a torch distribution, or like {{gamma: [1, 0.01]}}; got {prior!r}"
        )
    while isinstance(prior, distributions.Independent):
        prior = prior.base_dist
    for family, (_, kind, names) in _FAMILIES.items():
        if isinstance(prior, kind):
            return family, [getattr(prior, each) for each in names]
    if isinstance(prior, distributions.TransformedDistribution) and prior.transforms == [distributions.ExpTransform()]:
        base = prior.base_dist
        if isinstance(base, distributions.Uniform):
            return "log_uniform", [base.low.double().exp(), base.high.double().exp()]
        if isinstance(base, distributions.Normal):
            return "log_normal", [base.loc, base.scale]
    return type(prior).__name__, []


def _rows(
    title: str, family: str, parameters: list[object], shape: tuple[int, ...], may_be_negative: bool
) -> np.ndarray:
    kind, _, names = _FAMILIES[family]
    if len(parameters) != len(names):
        raise ValueError(f"{title} needs {len(names)} number(s); got {len(parameters)}")
    arrays = [as_floats(title, each) for each in parameters]
    try:
        arrays = [np.broadcast_to(each, shape) for each in arrays]
    except ValueError:
        raise ValueError(f"{title} must fit the shape {list(shape)}; got {[list(x.shape) for x in arrays]}") from None
    one = np.ones(shape)
    if len(arrays) == 1:
        arrays.insert(0 if family == "exponential" else 1, one)
    a, b = arrays
    if kind in (UNIFORM, LOG_UNIFORM):
        is_allowed = a > 0 if kind == LOG_UNIFORM else (a >= 0) | may_be_negative
        require((b > a) & is_allowed, f"{title} must lie on positive values, from low to high", a)
    else:
        require(
            (b > 0) & ((a > 0) | (kind in (LOG_NORMAL, NORMAL))),
            f"{title} must have positive parameters",
            np.minimum(a, b),
        )
    constants = {
        LOG_NORMAL: lambda: -np.log(b * math.sqrt(2 * math.pi)),
        NORMAL: lambda: -np.log(b * math.sqrt(2 * math.pi)),
        LOG_UNIFORM: lambda: -np.log(np.log(b / a)),
        UNIFORM: lambda: -np.log(b - a),
        HALF_NORMAL: lambda: -np.log(a * math.sqrt(math.pi / 2)),
        BETA: lambda: -betaln(a, b),
    }
    return np.stack([kind * one, a, b, constants.get(kind, lambda: a * np.log(b) - gammaln(a))()], -1)


def flattened(table: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([rows.reshape(-1, 4) for rows in table.values()])


def support_of(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kind, a, b, _ = rows.T
    is_bounded = np.isin(kind, (UNIFORM, LOG_UNIFORM))
    lows = np.select([is_bounded, kind == NORMAL], [a, -np.inf], 0)
    return lows, np.select([is_bounded, kind == BETA], [b, 1], np.inf)


_LOG_DENSITIES: dict[int, Callable[..., tuple[np.ndarray, np.ndarray]]] = {
    GAMMA: lambda x, a, b: ((a - 1) * np.log(x) - b * x, (a - 1) / x - b),
    INVERSE_GAMMA: lambda x, a, b: (-(a + 1) * np.log(x) - b / x, (b / x - a - 1) / x),
    LOG_NORMAL: lambda x, a, b: (-np.log(x) - ((np.log(x) - a) / b) ** 2 / 2, ((a - np.log(x)) / b**2 - 1) / x),
    LOG_UNIFORM: lambda x, a, b: (-np.log(x), -1 / x),
    UNIFORM: lambda x, a, b: (0 * x, 0 * x),
    HALF_NORMAL: lambda x, a, b: (-((x / a) ** 2) / 2, -x / a**2),
    BETA: lambda x, a, b: ((a - 1) * np.log(x) + (b - 1) * np.log1p(-x), (a - 1) / x - (b - 1) / (1 - x)),
    NORMAL: lambda x, a, b: (-(((x - a) / b) ** 2) / 2, (a - x) / b**2),
}


def log_densities(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Up to constants, of values inside the supports; and their slopes."""
    terms, slopes = np.empty((2, len(rows)))
    for kind in set(rows[:, 0].tolist()):
        own = rows[:, 0] == kind
        terms[own], slopes[own] = _LOG_DENSITIES[int(kind)](values[own], rows[own, 1], rows[own, 2])
    return terms, slopes


def starting_point(guesses: np.ndarray, priors: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Guesses scattered, so that chains which agree have earned it, and then moved inside bounded priors."""
    point = guesses * np.exp(random.uniform(-0.7, 0.7, len(priors)))
    kind, a, b, _ = priors.T
    low = np.where(kind == BETA, 0, a)
    high = np.where(kind == BETA, 1, b)
    outside = np.isin(kind, (UNIFORM, LOG_UNIFORM, BETA)) & ((point <= low) | (point >= high))
    share = random.uniform(0.25, 0.75, len(priors))
    inside = np.where(
        kind == LOG_UNIFORM, np.abs(low) ** (1 - share) * np.abs(high) ** share, low + share * (high - low)
    )
    return np.where(outside, inside, point)


def log_spread(rows: np.ndarray) -> np.ndarray:
    """About the standard deviation of each prior's logarithm."""
    kind, a, b, _ = np.moveaxis(rows, -1, 0)
    with np.errstate(all="ignore"):
        spreads = (
            np.sqrt(1 / a + 0.5 / a**2),
            b,
            np.minimum(np.log(b / a) / 12**0.5, np.where(kind == UNIFORM, 1, np.inf)),
        )
    return np.select([kind <= INVERSE_GAMMA, kind == LOG_NORMAL, kind <= UNIFORM], spreads, 1.0)
