"""The features of a model and of a fit, each named once. `combinations.py` says which of them cannot go together."""

from collections.abc import Mapping
from enum import Enum

from torch import nn

from ..design.design import MOST_CELLS, Design
from ..parts.baselines import Seasonal
from ..parts.baselines.walk import walks_in
from ..parts.excitations import Dense, Graph, LowRank, Masked
from ..parts.kernels import PowerLaw, Spline
from ..parts.kernels.base import Kernel
from ..parts.process import Process
from ..parts.quantity import is_learned


class Feature(Enum):
    """Each value is the name that messages and the manual use."""

    # Kernels
    DECAY = "`decay`"
    NUM_DECAYS = "`num_decays`"
    PER_PAIR = "a decay for each pair (`per_pair`)"
    PER_TARGET = "`per_target`"
    POWER_LAW = "a `PowerLaw`"
    SPLINE = "a `Spline`"
    SIGNED_SPLINE = "a `Spline` with a response"
    OWN_KERNEL = "a kernel of your own"
    NO_EXPONENTIALS = "a kernel of your own that gives no `exponentials`"
    LEARNED_SHAPE = "a kernel that learns its shape and is not exponential"

    # Responses
    RESPONSE = "a `response`"
    COUNT_RESPONSE = "a `response` on counts"
    LINEAR = "a model with no `response`"

    # Excitations
    LOW_RANK = "a low-rank excitation"
    GRAPH = "a `Graph`"
    OWN_EXCITATION = "an excitation of your own"
    EXCITATION_MODULE = "an excitation module"
    MASK = "`mask`"
    NO_FREE_LINKS = "an excitation that is not learned link by link"
    FIXED_LINKS = "a fixed excitation in a linear model"

    # Baselines
    VARYING_BASELINE = "a baseline that varies"
    SMOOTH_BASELINE = "a baseline that is not made of steps, on events"
    WALKING_BASELINE = "a `Walk` as the baseline of events"
    CHOSEN_STEP = "a `Walk` with no `step`"
    PROFILE = "`profile`"
    LEARNED_BASELINE_SHAPE = (
        f"a learned baseline that is not one rate for each of at most {MOST_CELLS} cells, or on counts one that varies"
    )
    SEASON_AND_PAIRS = "a `Seasonal` baseline that learns its shape beside a decay for each pair"

    # Further terms
    RENEWAL = "`renewal`"
    TRANSMISSION = "a `transmission`"

    # Marks and jumps
    MARK_EFFECT = "a `mark_effect`"
    LEARNED_COEFFICIENT = "a learned `mark_coefficient`"
    UNMARKED = "`marked=False`"
    FLAG_VALUES = "`mark_excitation` or `mark_probability`"
    CONSTANT_JUMPS = "constant jumps (`jump_size`)"
    GAMMA_JUMPS = "gamma jumps (`jump_shape` or `jump_rate`)"

    # Counts and space
    OVERDISPERSION = "`overdispersion`"
    SPACE = "a model in space"
    ETAS = "`ETAS`"
    ETAS_IN_TIME = "`ETAS` with no `spread`"
    SEVERAL_NODES = "more than one node"
    GEOGRAPHY = "`region`, `background` or `lonlat`"
    SMOOTHED = "a `Smoothed` background"
    OTHER_BACKGROUND = "a background that is neither uniform nor `Smoothed`"

    # Backends
    NUMBA = "`backend='numba'`"
    TORCH = "`backend='torch'`"
    TRITON = "`backend='triton'`"

    # Fits
    NEWTON = "`optimizer='newton'`"
    PER_LINK = "`PerLink`"
    SIZE_PENALTY = "an `L1`, `Ridge`, `ElasticNet` or `Nuclear` penalty"
    CAPPED_L1 = "a capped `L1` penalty"
    OTHER_PENALTY = "a penalty other than `PerLink`, an uncapped `L1`, `Ridge` or `ElasticNet`"
    RIDGE_WITHOUT_DECAYS = "`Ridge` or `ElasticNet` on a kernel that is not exponential"
    SEVERAL_RANKS = "several devices"
    OTHER_BACKEND = "a GPU, or the backend 'torch' or 'triton'"
    RANKS_WITHOUT_NEWTON = "several devices, in a fit that does not use Newton's method"


_BACKENDS = {"numba": Feature.NUMBA, "torch": Feature.TORCH, "triton": Feature.TRITON}


def present(is_present: Mapping[Feature, bool]) -> set[Feature]:
    return {feature for feature, holds in is_present.items() if holds}


def backend_features(backend: str) -> set[Feature]:
    return {feature for name, feature in _BACKENDS.items() if name == str(backend)}


def kernel_features(kernel: Kernel | None) -> set[Feature]:
    """Of a constructor's `kernel`, which is None for exponentials."""
    if kernel is None:
        return set()
    if isinstance(kernel, Spline):
        return {Feature.SPLINE}
    if isinstance(kernel, PowerLaw):
        return {Feature.POWER_LAW}
    if type(kernel).exponentials is Kernel.exponentials:
        return {Feature.OWN_KERNEL, Feature.NO_EXPONENTIALS}
    return {Feature.OWN_KERNEL}


def excitation_features(excitation: nn.Module) -> set[Feature]:
    """Of a constructor's `excitation`. A subclass counts as a user's own, since it may compute its values otherwise."""
    if type(excitation) in (Dense, Masked):
        return set()
    if isinstance(excitation, Graph):
        return {Feature.GRAPH}
    return {Feature.LOW_RANK if isinstance(excitation, LowRank) else Feature.OWN_EXCITATION}


def fitted_features(process: Process, design: Design | None) -> set[Feature]:
    """Those of a model that matter to a fit. `design` is its engine's."""
    features = present(
        {
            Feature.RESPONSE: process.response is not None,
            Feature.SPACE: process.spread is not None,
            Feature.SMOOTHED: getattr(process.spread, "smoothed", None) is not None,
        }
    )
    if design is None:
        features = features or {Feature.NO_FREE_LINKS}
    features |= present(
        {
            Feature.TRANSMISSION: process.transmission is not None,
            Feature.COUNT_RESPONSE: process.response is not None and process.kernel.is_in_bins,
            Feature.CHOSEN_STEP: any(walk.given_step is None for walk in walks_in(process)),
        }
    )
    if design is None:
        return features
    coefficient = None if process.marks is None else process.marks.coefficient
    links = [each for link in design.links for each in link.parameters()]
    shapes = [each for each in process.kernel.parameters() if all(each is not link for link in links)]
    moves_decays = design.has_decays or process.renewal is not None
    learns_season = isinstance(process.baseline, Seasonal) and is_learned(process.baseline.coefficients)
    return features | present(
        {
            Feature.FIXED_LINKS: not design.learns_links,
            Feature.OVERDISPERSION: process.overdispersion is not None,
            Feature.PER_PAIR: not design.has_columns,
            Feature.SEASON_AND_PAIRS: learns_season and not design.has_columns,
            Feature.LEARNED_SHAPE: not moves_decays and any(each.requires_grad for each in shapes),
            Feature.LEARNED_COEFFICIENT: coefficient is not None and is_learned(coefficient),
            Feature.LEARNED_BASELINE_SHAPE: design.cells is None and not design.holds_baseline,
        }
    )
