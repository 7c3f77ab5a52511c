"""ETAS's parameters in the forms of Ogata, of Zhuang, and of Mizrahi, Nandan and Wiemer."""

import math
from typing import Any

import numpy as np

from ..parts.region import Region
from ..parts.smoothed import Smoothed
from ..parts.spreads import PowerLaw
from ..support.arguments import as_number, listed

_SYMBOLS = {
    "ogata": ("mu", "K", "c", "alpha", "p"),
    "zhuang": ("mu", "A", "c", "alpha", "p", "D", "q", "gamma"),
    "mizrahi": ("mu", "k0", "a", "c", "omega", "tau", "d", "gamma", "rho"),
}
_LOGGED = "mu", "k0", "c", "tau", "d"  # in Mizrahi's files


def _symbols(form: str) -> tuple[str, ...]:
    if form not in _SYMBOLS:
        raise ValueError(f"the form must be one of {listed(_SYMBOLS)}; got {form!r}")
    return _SYMBOLS[form]


def arguments_from(form: str, given: dict[str, Any]) -> dict[str, Any]:
    """For the constructor."""
    rest = dict(given)
    for name in _LOGGED if form == "mizrahi" else ():
        if f"log10_{name}" in rest:
            logarithm = rest.pop(f"log10_{name}")
            rest[name] = math.inf if logarithm == math.inf else 10 ** as_number(f"log10_{name}", logarithm)
    if missing := [name for name in _symbols(form) if name not in rest]:
        raise ValueError(f"the form {form!r} also needs {listed(missing)}")
    taper = rest.pop("tau") if form == "mizrahi" else None
    own = {name: as_number(name, rest.pop(name)) for name in _symbols(form) if name != "tau"}
    for name in rest.keys() & {"m0", "mc"}:
        rest["mark_reference"] = rest.pop(name)
    if form == "ogata":
        in_time = own["mu"], own["K"], own["p"], own["alpha"]
    elif rest.get("region") is None:
        raise ValueError(f"the form {form!r} needs the region that it was fitted to")
    elif form == "zhuang":
        if own["p"] <= 1:
            raise ValueError(f"Zhuang's form needs p above 1; got {own['p']:g}")
        in_time = own["mu"], own["A"] * (own["p"] - 1) * own["c"] ** (own["p"] - 1), own["p"], own["alpha"]
        rest["spread"] = PowerLaw(own["D"], own["q"], own["gamma"])
        background = rest.setdefault("background", Smoothed())
        if not isinstance(background, Smoothed):
            raise ValueError("Zhuang's mu multiplies a Smoothed background")
        background.published_rate = own["mu"]
    else:
        rest = {"lonlat": True, "whole_plane": True, "taper": None if taper == math.inf else taper} | rest
        rest["spread"] = PowerLaw(own["d"], 1 + own["rho"], own["gamma"])
        productivity = own["k0"] * math.pi / (own["rho"] * own["d"] ** own["rho"])
        area = Region(rest["region"], rest["lonlat"]).area
        in_time = own["mu"] * area, productivity, 1 + own["omega"], own["a"] - own["rho"] * own["gamma"]
    names = "baseline", "productivity", "exponent", "mark_coefficient"
    return dict(zip(names, in_time, strict=True)) | {"offset": own["c"]} | rest


def symbols_of(form: str, estimates: dict[str, np.ndarray], spread: PowerLaw | None) -> dict[str, float]:
    names = _symbols(form)
    if "baseline" not in estimates:
        raise ValueError("the published forms have a constant baseline, and this model's varies")
    own = {name: float(value.item()) for name, value in estimates.items()}
    mu, productivity, c, p, alpha = map(
        own.__getitem__, ("baseline", "productivity", "offset", "exponent", "mark_coefficient")
    )
    reference = {"m0": own["mark_reference"]}
    if form == "ogata":
        taper = {"taper": own["taper"]} if "taper" in own else {}
        return dict(zip(names, (mu, productivity, c, alpha, p), strict=True)) | reference | taper
    if spread is None:
        raise ValueError(f"the form {form!r} is of a model in space, and this one has no spread")
    scale, q, gamma = (own[f"spread.{name}"] for name in ("scale", "exponent", "mark_coefficient"))
    if form == "zhuang":
        if p <= 1 or "taper" in own or spread.smoothed is None:
            raise ValueError("Zhuang's form needs an exponent above 1, no taper and a Smoothed background")
        values = spread.smoothed.rate_of(mu, spread.polygon), productivity / (p - 1) / c ** (p - 1), c, alpha, p
        return dict(zip(names, (*values, scale, q, gamma), strict=True)) | reference
    if spread.smoothed is not None:
        raise ValueError("Mizrahi's form has a uniform background, and this model's is smoothed")
    rho = q - 1
    in_time = alpha + rho * gamma, c, p - 1, own.get("taper", math.inf)
    plain = mu / spread.polygon.area, productivity * rho * scale**rho / math.pi, *in_time, scale, gamma, rho
    pairs = zip(names, plain, strict=True)
    with np.errstate(divide="ignore"):
        return (
            dict(
                (f"log10_{name}", float(np.log10(value))) if name in _LOGGED else (name, value) for name, value in pairs
            )
            | reference
        )
