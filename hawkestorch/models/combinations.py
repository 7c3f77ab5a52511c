"""The one table of what cannot be combined. The constructors and `fit` ask it, and `docs/combinations.md` prints it."""

from collections.abc import Set
from typing import NamedTuple

from .features import Feature


class Conflict(NamedTuple):
    """`feature` cannot be combined with any of `others`."""

    feature: Feature
    others: tuple[Feature, ...]
    reason: str
    nearest: str  # code for the nearest model or fit that works


_SHAPED_KERNELS = Feature.POWER_LAW, Feature.SPLINE, Feature.OWN_KERNEL

MODEL_CONFLICTS = (
    Conflict(
        Feature.PER_TARGET,
        _SHAPED_KERNELS,
        reason="it is for exponential kernels, and this kernel sets its own components",
        nearest="ht.Hawkes(response='rectified', per_target=True)",
    ),
    Conflict(
        Feature.RESPONSE,
        (Feature.POWER_LAW, Feature.OWN_KERNEL),
        reason="the rate's integral needs the zeros of the drive, which are found for exponentials and splines only",
        nearest="ht.Hawkes(kernel=ht.kernels.Spline(max_lag=5, log_from=0.01), response='rectified')",
    ),
    Conflict(
        Feature.RESPONSE,
        (Feature.PER_PAIR,),
        reason="the zeros of a target's drive are found from a few decays that all its sources share",
        nearest="ht.Hawkes(response='rectified', per_target=True)",
    ),
    Conflict(
        Feature.RESPONSE,
        (Feature.MARK_EFFECT,),
        reason="the passes for inhibition give every event the same weight",
        nearest="ht.Hawkes(mark_effect='exponential')",
    ),
    Conflict(
        Feature.RESPONSE,
        (Feature.SMOOTH_BASELINE,),
        reason="the rate is integrated piece by piece, with the baseline constant in each",
        nearest="ht.Hawkes(response='exponential', baseline=ht.baselines.Periodic(1.0, 24))",
    ),
    Conflict(
        Feature.RESPONSE,
        (Feature.LOW_RANK, Feature.GRAPH, Feature.OWN_EXCITATION),
        reason="only a dense or a masked excitation can hold negative links",
        nearest="ht.Hawkes(excitation=ht.excitations.Masked([[1, 0], [1, 1]]), response='rectified')",
    ),
    Conflict(
        Feature.PER_TARGET,
        (Feature.LINEAR,),
        reason="it needs a response, and a linear model's decays are shared or by pair",
        nearest="ht.Hawkes(per_pair=True)",
    ),
    Conflict(
        Feature.PER_PAIR,
        _SHAPED_KERNELS,
        reason="it is for exponential kernels, though a spline gives each pair a curve of its own without it",
        nearest="ht.Hawkes(kernel=ht.kernels.Spline(max_lag=5))",
    ),
    Conflict(
        Feature.DECAY,
        _SHAPED_KERNELS,
        reason="it is for exponential kernels, and this kernel has parameters of its own",
        nearest="ht.Hawkes(decay=[0.1, 1, 10])",
    ),
    Conflict(
        Feature.NUM_DECAYS,
        (Feature.POWER_LAW, Feature.OWN_KERNEL),
        reason="it is for exponential kernels, and this kernel sets its own components",
        nearest="ht.Hawkes(num_decays=3)",
    ),
    Conflict(
        Feature.LOW_RANK,
        (Feature.PER_PAIR,),
        reason="in `Hawkes` it needs shared decays, since a decay for each pair would be M × M again",
        nearest="ht.Hawkes(num_decays=2, excitation=ht.excitations.LowRank(1))",
    ),
    Conflict(
        Feature.SPLINE,
        (Feature.TORCH,),
        reason="its sums over pairs are compiled, for the CPU and for Triton",
        nearest="ht.Hawkes(kernel=ht.kernels.Spline(max_lag=5), backend='auto')",
    ),
    Conflict(
        Feature.SIGNED_SPLINE,
        (Feature.TRITON,),
        reason="its pass is compiled for the CPU only",
        nearest="ht.Hawkes(kernel=ht.kernels.Spline(max_lag=5), response='rectified', backend='auto')",
    ),
    Conflict(
        Feature.NO_EXPONENTIALS,
        (Feature.NUMBA, Feature.TRITON),
        reason="its `density` runs in torch, so it needs the backend 'auto' or 'torch'",
        nearest="ht.Hawkes(kernel=kernel, backend='auto')",
    ),
    Conflict(
        Feature.RENEWAL,
        (*_SHAPED_KERNELS, Feature.PER_PAIR, Feature.RESPONSE, Feature.MARK_EFFECT, Feature.TRANSMISSION),
        reason="its curves stand beside a linear sum of shared exponentials, in which all events weigh the same",
        nearest="ht.Hawkes(num_decays=3, renewal=True)",
    ),
    Conflict(
        Feature.RENEWAL,
        (Feature.LOW_RANK, Feature.GRAPH, Feature.OWN_EXCITATION),
        reason="it has a free curve for each pair that the excitation allows",
        nearest="ht.Hawkes(excitation=ht.excitations.Masked([[1, 0], [1, 1]]), renewal=True)",
    ),
    Conflict(
        Feature.TRANSMISSION,
        (Feature.RESPONSE,),
        reason="it scales each event's offspring, and with a response no event has any, so vary the baseline instead",
        nearest="ht.Hawkes(response='exponential', baseline=ht.baselines.Periodic(1.0, 24))",
    ),
    Conflict(
        Feature.TRANSMISSION,
        (Feature.NO_EXPONENTIALS,),
        reason="that kernel's sums over pairs weigh events by their marks only",
        nearest="ht.Hawkes(kernel=ht.kernels.Spline(max_lag=5), transmission=ht.baselines.Walk())",
    ),
    Conflict(
        Feature.RESPONSE,
        (Feature.WALKING_BASELINE,),
        reason="the fit of a signed model has no prior to keep the walk smooth",
        nearest="ht.Hawkes(response='exponential', baseline=ht.baselines.Piecewise([10, 20]))",
    ),
    Conflict(
        Feature.MASK,
        (Feature.EXCITATION_MODULE,),
        reason="the module says which links there are",
        nearest="ht.DiscreteHawkes(excitation=ht.excitations.Masked([[1, 0], [1, 1]]))",
    ),
    Conflict(
        Feature.PROFILE,
        (Feature.VARYING_BASELINE,),
        reason="it multiplies a constant baseline, so multiply this one by `ht.baselines.Periodic` instead",
        nearest="ht.DiscreteHawkes(baseline=ht.baselines.Trend(2) * ht.baselines.Periodic(7, 7))",
    ),
    Conflict(
        Feature.UNMARKED,
        (Feature.FLAG_VALUES,),
        reason="only a marked model has those parameters",
        nearest="ht.DiscreteHawkes(mark_excitation=0.1, mark_probability=0.2)",
    ),
    Conflict(
        Feature.CONSTANT_JUMPS,
        (Feature.GAMMA_JUMPS,),
        reason="jumps are either constant or drawn from a gamma law",
        nearest="ht.MarkedHawkes(jump_shape=2, jump_rate=4)",
    ),
    Conflict(
        Feature.ETAS,
        (Feature.SEVERAL_NODES,),
        reason="it has one node, so read the catalog with no `node=` (`--node`)",
        nearest="ht.Hawkes(2, kernel=ht.kernels.PowerLaw(), mark_effect='exponential')",
    ),
    Conflict(
        Feature.ETAS_IN_TIME,
        (Feature.GEOGRAPHY,),
        reason="those need a model in space",
        nearest="ht.ETAS(spread=ht.spreads.PowerLaw(), region=[0, 10, 0, 10])",
    ),
    Conflict(
        Feature.ETAS,
        (Feature.OTHER_BACKGROUND,),
        reason="rasters and mixtures are for `SpatioTemporalHawkes`",
        nearest="ht.ETAS(spread=ht.spreads.PowerLaw(), background=ht.backgrounds.Smoothed())",
    ),
)

FIT_CONFLICTS = (
    Conflict(
        Feature.RESPONSE,
        (Feature.SIZE_PENALTY,),
        reason="those penalties are for links that are not negative",
        nearest="ht.fit(model, data, penalty=ht.penalties.PerLink())",
    ),
    Conflict(
        Feature.CAPPED_L1,
        (Feature.LOW_RANK,),
        reason="the cap needs every entry of the matrix, which is never formed",
        nearest="ht.fit(model, data, penalty=ht.penalties.L1(1.0))",
    ),
    Conflict(
        Feature.SMOOTHED,
        (Feature.SEVERAL_RANKS,),
        reason="it is learned from all events at once, so it runs on one device only",
        nearest="ht.fit(model, data, devices=1)",
    ),
    Conflict(
        Feature.PER_LINK,
        (Feature.RANKS_WITHOUT_NEWTON,),
        reason="it chooses each node's links from all its events, and only Newton's method shares out the nodes",
        nearest="ht.fit(model, data, penalty=ht.penalties.PerLink(), devices=1)",
    ),
    Conflict(
        Feature.CHOSEN_STEP,
        (Feature.SEVERAL_RANKS,),
        reason="the step is chosen from all the data at once",
        nearest="ht.fit(model, data, devices=1)",
    ),
    Conflict(
        Feature.PER_LINK,
        (Feature.TRANSMISSION, Feature.COUNT_RESPONSE),
        reason="it weighs links in a rate that is linear in all that is learned",
        nearest="ht.fit(model, data)",
    ),
    Conflict(
        Feature.NEWTON,
        (Feature.TRANSMISSION,),
        reason="the rate is then not linear in what is learned",
        nearest="ht.fit(model, data, optimizer='lbfgs')",
    ),
    Conflict(
        Feature.PER_LINK,
        (Feature.NO_FREE_LINKS, Feature.FIXED_LINKS),
        reason="it adds and drops links one at a time, so each must be free",
        nearest="ht.fit(model, data, penalty=ht.penalties.L1(1.0))",
    ),
    Conflict(
        Feature.PER_LINK,
        (Feature.PER_PAIR, Feature.SPACE),
        reason="it weighs each link by a kernel in time alone that all pairs share",
        nearest="ht.fit(model, data, penalty=ht.penalties.L1(1.0))",
    ),
    Conflict(
        Feature.NEWTON,
        (Feature.RESPONSE,),
        reason="the rate is then not linear in the links, and the default fit has a step of its own for that",
        nearest="ht.fit(model, data, optimizer='auto')",
    ),
    Conflict(
        Feature.NEWTON,
        (Feature.SPACE, Feature.NO_FREE_LINKS, Feature.FIXED_LINKS),
        reason="its steps are in the links, each learned by itself, of a model in time alone",
        nearest="ht.fit(model, data, optimizer='lbfgs')",
    ),
    Conflict(
        Feature.NEWTON,
        (Feature.OVERDISPERSION,),
        reason="its curvature is that of Poisson counts",
        nearest="ht.fit(model, data, optimizer='lbfgs')",
    ),
    Conflict(
        Feature.NEWTON,
        (Feature.LEARNED_SHAPE, Feature.LEARNED_COEFFICIENT, Feature.LEARNED_BASELINE_SHAPE, Feature.SEASON_AND_PAIRS),
        reason="it learns only the links, the baseline's rates and the decays",
        nearest="ht.fit(model, data, optimizer='lbfgs')",
    ),
    Conflict(
        Feature.NEWTON,
        (Feature.OTHER_PENALTY, Feature.RIDGE_WITHOUT_DECAYS),
        reason="its step does not take that penalty",
        nearest="ht.fit(model, data, optimizer='lbfgs')",
    ),
    Conflict(
        Feature.NEWTON,
        (Feature.OTHER_BACKEND,),
        reason="its passes are compiled for the CPU",
        nearest="ht.fit(model, data, optimizer='lbfgs')",
    ),
)

CONFLICTS = MODEL_CONFLICTS + FIT_CONFLICTS


def refusal(features: Set[Feature]) -> str | None:
    """What cannot be combined among `features`, why, and what can. None if they all go together."""
    for conflict in CONFLICTS:
        if conflict.feature not in features:
            continue
        for other in conflict.others:
            if other in features:
                pair = f"{conflict.feature.value} cannot be combined with {other.value}"
                return f"{pair}: {conflict.reason}. The nearest that works is {conflict.nearest}".replace("`", "")
    return None


def require_combinable(features: Set[Feature]) -> None:
    message = refusal(features)
    if message is not None:
        raise ValueError(message)
