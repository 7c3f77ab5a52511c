"""The features of a model and of a fit, each named once. `combinations.py` says which of them cannot go together."""

from collections.abc import Mapping
from enum import Enum

from torch import nn

from ..parts.excitations import Dense, LowRank, Masked
from ..parts.kernels import PowerLaw, Spline
from ..parts.kernels.base import Kernel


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

    # Responses
    RESPONSE = "a `response`"
    LINEAR = "a model with no `response`"

    # Excitations
    LOW_RANK = "a low-rank excitation"
    OWN_EXCITATION = "an excitation of your own"
    EXCITATION_MODULE = "an excitation module"
    MASK = "`mask`"

    # Baselines
    VARYING_BASELINE = "a baseline that varies"
    PROFILE = "`profile`"

    # Marks and jumps
    MARK_EFFECT = "a `mark_effect`"
    UNMARKED = "`marked=False`"
    FLAG_VALUES = "`mark_excitation` or `mark_probability`"
    CONSTANT_JUMPS = "constant jumps (`jump_size`)"
    GAMMA_JUMPS = "gamma jumps (`jump_shape` or `jump_rate`)"

    # Counts and space
    COUNTS = "a model of counts"
    SPACE = "a model in space"
    ETAS = "`ETAS`"
    ETAS_IN_TIME = "`ETAS` with no `spread`"
    SEVERAL_NODES = "more than one node"
    GEOGRAPHY = "`region`, `background` or `lonlat`"
    OTHER_BACKGROUND = "a background that is neither uniform nor `Smoothed`"

    # Backends
    NUMBA = "`backend='numba'`"
    TORCH = "`backend='torch'`"
    TRITON = "`backend='triton'`"


_BACKENDS = {"numba": Feature.NUMBA, "torch": Feature.TORCH, "triton": Feature.TRITON}


def present(is_present: Mapping[Feature, bool]) -> set[Feature]:
    return {feature for feature, holds in is_present.items() if holds}


def backend_features(backend: str) -> set[Feature]:
    return {feature for name, feature in _BACKENDS.items() if name == backend}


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
    return {Feature.LOW_RANK if isinstance(excitation, LowRank) else Feature.OWN_EXCITATION}
