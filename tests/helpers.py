import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import hawkestorch as ht
from hawkestorch import reference

ROOT = Path(__file__).parent.parent
CASES = json.loads((ROOT / "tests/cases.json").read_text())
FAULTS = ROOT / "tests/faults"
NAMES = ("baseline", "excitation", "decay")
COMMAND = [str(Path(sys.executable).with_name("hawkestorch"))]


def model_p(**options):
    return ht.Hawkes(baseline=[0.5], excitation=[[[0.5]]], decay=[2.0], **options)


def pair_model(**options):
    """Two nodes whose parameters all differ, so that a transposed matrix shows."""
    options = {"baseline": [0.6, 0.2], "excitation": [[[0.3], [0.05]], [[0.4], [0.2]]], "decay": [1.5]} | options
    return ht.Hawkes(**options)


def sparse_network(size):
    return ht.Hawkes(baseline=0.1, excitation=0.5 * np.roll(np.eye(size), 1, 0)[:, :, None], decay=[3])


def random_parameters(random, nodes, decays, per_pair=False):
    decay = 10 ** random.uniform(-1, 1, (nodes, nodes, decays) if per_pair else decays)
    excitation = random.uniform(0, 1 / nodes, (nodes, nodes, decays)) * (random.random((nodes, nodes, decays)) < 0.8)
    return random.uniform(0.05, 1, nodes), excitation, decay


def random_sequence(random, size, nodes, style):
    gaps = {
        "plain": lambda: random.exponential(0.3, size),
        "ties": lambda: random.exponential(0.5, size) * (random.random(size) < 0.5),
        "long ties": lambda: random.exponential(0.5, size) * (random.random(size) < 0.015),
        "extreme gaps": lambda: 10 ** random.uniform(-9, 9, size),
        "growing gaps": lambda: np.sort(10 ** random.uniform(-9, 9, size)),
        "sparse": lambda: random.exponential(40, size),
    }[style]()
    times = np.cumsum(gaps)
    start = float(random.choice([0, *times[size // 3 :][:1]]))
    end = float(times.max(initial=0) + random.choice([0, 0.7]))
    order = random.permutation(size)
    return {"times": times[order], "nodes": random.integers(0, nodes, size), "start": start, "end": end}


def literal(sequences, parameters):
    """The reference value and gradients, summed over sequences."""
    parts = [
        reference.double_sum(each["times"], each["nodes"], *parameters, **{k: each[k] for k in ("start", "end")})
        for each in sequences
    ]
    return [sum(values) for values in zip(*parts, strict=True)]


def value_and_gradients(events, parameters, engine, dtype=torch.float64, **options):
    backend, device = engine
    tensors = [torch.tensor(values, dtype=dtype, device=device, requires_grad=True) for values in parameters]
    value = ht.ops.log_likelihood(events, *tensors, backend=backend, **options)
    assert value.dtype == dtype
    return [value.item(), *(gradient.cpu().numpy() for gradient in torch.autograd.grad(value, tensors))]


def assert_same(actual, expected, tolerance=1e-9, names=("value", *NAMES)):
    for name, ours, theirs in zip(names, actual, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, err_msg=name, equal_nan=False)


def run(*arguments, cwd=None, check=True, env=None, timeout=600):
    done = subprocess.run(
        list(map(str, arguments)),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | (env or {}),
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def quiet_fit(model, data, **options):
    on_cpu = {"accelerator": "cpu"} if torch.cuda.is_available() or "devices" in options else {}
    return ht.fit(model, data, **{"progress": False} | on_cpu | options)


def dense_parameters(model):
    values = model.estimates()
    return values["baseline"], model.process.excitation.matrix().detach().numpy(), values["decay"]


BASELINES = {
    "piecewise": lambda: ht.baselines.Piecewise([4, 15, 4000], [[0.5, 0.1, 0.9, 0.3], [0.2, 0.6, 0.3, 0.4]]),
    "periodic": lambda: ht.baselines.Periodic(7, 3, [[0.5, 0.1, 0.9], [0.2, 0.6, 0.3]]),
    "fourier": lambda: ht.baselines.Fourier(5, 1, level=[0.6, 0.3], coefficients=[[[0.5, -0.2]], [[0.1, 0.6]]]),
    "shared fourier": lambda: ht.baselines.Fourier(5, 2, True, [0.6, 0.3], [[0.4, -0.2], [0.1, 0.3]]),
    "log-linear": lambda: ht.baselines.LogLinear(
        np.arange(0, 8000, 4.0), np.sin(np.arange(4000.0) ** 2).reshape(-1, 2), False, [0.6, 0.3], [[1, 0], [-0.5, 0.4]]
    ),
    "sum": lambda: BASELINES["periodic"]() + BASELINES["shared fourier"](),
}
MODELS = {
    "dense": lambda **k: pair_model(
        excitation=[[[0.2, 0.1], [0.1, 0.05]], [[0.1, 0.3], [0.1, 0.2]]], decay=[0.7, 9], **k
    ),
    "per pair": lambda **k: pair_model(decay=[[[6.0], [0.8]], [[1.5], [3.0]]], **k),
    "masked": lambda **k: pair_model(excitation=ht.excitations.Masked([[1, 0], [1, 1]], 0.3), **k),
    "low rank": lambda **k: ht.Hawkes(
        baseline=[0.5, 0.2, 0.3],
        excitation=ht.excitations.LowRank(
            2, [[[0.3], [0.05]], [[0.1], [0.4]], [[0.05], [0.2]]], [[1, 0.1], [0.2, 0.5], [0.4, 0.9]]
        ),
        decay=[2.0],
        **k,
    ),
    "poisson": lambda **k: ht.Poisson(baseline=BASELINES["periodic"](), **k),
    **{name: lambda make=make, **k: pair_model(baseline=make(), **k) for name, make in BASELINES.items()},
}

PAIRS = {"baseline": [0.6, 0.2], "excitation": [[0.3, 0.05], [0.4, 0.2]]}
JUMPS = {"baseline": [0.6, 0.2], "decay": [[6.0, 2.0], [3.0, 5.0]], "initial": [[1.0, 0.5], [0.3, 2.0]]}
GAMMAS = {"jump_shape": [[4.0, 2.0], [1.0, 6.0]], "jump_rate": [[2.0, 5.0], [4.0, 3.0]]}
SPACE = PAIRS | {"decay": [[1.0, 2.0], [0.5, 1.5]], "variance": [[0.3, 0.1], [0.6, 0.2]], "region": [0, 20, 0, 10]}
KERNELS = [[[0.5, 0.3, 0.2], [0.2, 0.2, 0.6]], [[0.1, 0.8, 0.1], [0.4, 0.4, 0.2]]]
RASTER = [[1, 0, 2, 5], [3, 1, 1, 0.5]]


def mixture():
    centres, roads = [[4, 3], [[15, 7], [18, 2]]], [[[0, 0], [10, 6], [20, 6]]]
    return ht.backgrounds.Mixture(
        centres, roads, resolution=30, weight=[0.3, 0.7], centre_variance=[4, 12], road_variance=3
    )


def maker(kind, **arguments):
    return lambda **options: kind(**arguments | options)


MODELS |= {
    "proportional marks": maker(pair_model, mark_effect="proportional", marks=[0.2, 0.5, 2.0]),
    "exponential marks": maker(
        pair_model, mark_effect="exponential", mark_coefficient=0.7, mark_reference=5, marks=[4, 4.5, 6]
    ),
    "marks, per pair": maker(MODELS["per pair"], mark_effect="exponential", mark_coefficient=-0.5, marks=[-1, 0, 2]),
    "marks, low rank": maker(MODELS["low rank"], mark_effect="exponential", mark_coefficient=0.3, marks=[-1, 0, 1]),
    "marks, periodic": maker(MODELS["periodic"], mark_effect="exponential", mark_coefficient=0.3, marks=[-1, 0, 1]),
    "geometric": maker(ht.DiscreteHawkes, **PAIRS, decay=0.3),
    "geometric, all": maker(
        ht.DiscreteHawkes,
        **PAIRS,
        decay=[[0.4, 0.7], [0.2, 0.6]],
        mark_excitation=[[0.2, 0.3], [0.1, 0.4]],
        mark_probability=0.25,
        profile=[0.5, 1, 1.5],
    ),
    "histogram": maker(ht.HistogramHawkes, **PAIRS, kernel=KERNELS),
    "gamma jumps": maker(ht.MarkedHawkes, **JUMPS, **GAMMAS),
    "constant jumps": maker(ht.MarkedHawkes, **JUMPS, jump_size=[[2.0, 0.4], [0.9, 1.5]]),
    "space": maker(ht.SpatioTemporalHawkes, **SPACE),
    "space, raster": maker(ht.SpatioTemporalHawkes, **SPACE, background=RASTER),
    "space, mixture": lambda **options: ht.SpatioTemporalHawkes(**SPACE | options, background=mixture()),
}


class Weibull(ht.kernels.Kernel):
    """A user's own kernel, with a delayed peak."""

    def __init__(self, scale=0.6, shape=1.7):
        super().__init__()
        self.log_scale = torch.nn.Parameter(torch.tensor(scale, dtype=torch.float64).log())
        self.log_shape = torch.nn.Parameter(torch.tensor(shape, dtype=torch.float64).log())

    def density(self, lags):
        powers = (lags / self.log_scale.exp()) ** self.log_shape.exp()
        return self.log_shape.exp() * powers / lags * torch.exp(-powers)

    def cdf(self, lags):
        return -torch.expm1(-((lags / self.log_scale.exp()) ** self.log_shape.exp()))


def load(path, model):
    """A model file, with a new one of any part that is a user's own."""
    return ht.load(path, **{"kernel": Weibull(1, 1)} if isinstance(getattr(model, "kernel", None), Weibull) else {})


def with_parts(make, **parts):
    """Parts are modules, so each model needs new ones."""
    return lambda **options: make(**{name: part() for name, part in parts.items()} | options)


def trend():
    return ht.baselines.Trend(2, True, [0, 8000], [1, 1], [0.4, -0.2])


def masked():
    return ht.excitations.Masked([[1, 0], [1, 1]], 0.3)


def seasonal():
    return ht.baselines.Seasonal(
        trend=2, breaks=[12], window=[0, 8000], level=[0.6, 0.3], coefficients=[-0.2, 0.3, 0.1]
    )


def low_rank():
    return ht.excitations.LowRank(1, [[[0.3]], [[0.4]]], [[1], [0.4]])


BUMPS = np.multiply.outer([[0.4, 0.3], [0.4, 0.35]], [0.2, 0.3, 0.3, 0.2])
no_decay = maker(pair_model, decay=None)
MODELS |= {
    "seasonal": with_parts(pair_model, baseline=seasonal),
    "power law": with_parts(no_decay, kernel=lambda: ht.kernels.PowerLaw(0.2, 1.6, span=8000)),
    "power law, tapered, marks": with_parts(
        maker(MODELS["exponential marks"], decay=None), kernel=lambda: ht.kernels.PowerLaw(0.05, 0.8, 3, span=8000)
    ),
    "spline": with_parts(maker(no_decay, excitation=BUMPS), kernel=lambda: ht.kernels.Spline(4, 2)),
    "spline, all": with_parts(
        no_decay,
        kernel=lambda: ht.kernels.Spline(8, 3, 2),
        excitation=lambda: ht.excitations.Masked([[1, 0], [1, 1]], 0.09),
        baseline=BASELINES["periodic"],
    ),
    "spline, proportional marks": with_parts(
        maker(MODELS["proportional marks"], decay=None, excitation=BUMPS), kernel=lambda: ht.kernels.Spline(4, 2)
    ),
    "spline, exponential marks": with_parts(
        maker(MODELS["exponential marks"], decay=None, excitation=0.8 * BUMPS), kernel=lambda: ht.kernels.Spline(4, 2)
    ),
    "own kernel": with_parts(no_decay, kernel=Weibull),
    "own kernel, all": with_parts(
        maker(MODELS["exponential marks"], decay=None),
        kernel=Weibull,
        excitation=masked,
        baseline=BASELINES["periodic"],
    ),
    "trend": with_parts(pair_model, baseline=lambda: ht.baselines.Trend(2, False, [0, 8000], [0.6, 0.3], 0.3)),
    "product": with_parts(pair_model, baseline=lambda: BASELINES["periodic"]() * trend()),
    "space, all": with_parts(
        maker(MODELS["space"], mark_effect="exponential", mark_coefficient=0.5, marks=[-1, 0, 1]),
        baseline=BASELINES["periodic"],
        excitation=masked,
    ),
    "space, low rank": with_parts(MODELS["space"], excitation=low_rank),
    "jumps, periodic": with_parts(MODELS["gamma jumps"], baseline=BASELINES["periodic"]),
    "geometric, parts": with_parts(MODELS["geometric"], baseline=BASELINES["fourier"], excitation=low_rank),
    "geometric, overdispersed": maker(MODELS["geometric"], overdispersion=[0.8, 0.4]),
    "geometric, all, overdispersed": maker(MODELS["geometric, all"], overdispersion=[0.5, 0.9]),
    "histogram, profile": maker(MODELS["histogram"], profile=[0.5, 1, 1.5]),
    "histogram, overdispersed": with_parts(
        maker(MODELS["histogram"], overdispersion=[0.8, 0.4]), baseline=BASELINES["periodic"]
    ),
    "histogram, parts": with_parts(MODELS["histogram"], baseline=BASELINES["periodic"], excitation=masked),
}


def spikes():
    """The manual's neuron, which pauses and then bursts."""
    cell = ht.Hawkes(baseline=[5], excitation=[[[0.5, -0.2]]], decay=[10, 100], response="rectified")
    return cell.simulate(end=300, seed=0)


neuron = maker(ht.Hawkes, num_nodes=1, num_decays=2, response="rectified", per_target=True)
PAUSES = {"baseline": [1, 0.6], "excitation": [[[0.5, -0.2], [-0.3, -0.05]], [[0.3, 0.1], [0.4, -0.25]]]}
DIPS = [[[-0.3, -0.1, 0.3, 0.2], [0.2, 0.1, -0.2, -0.1]], [[0.3, 0.2, 0.1, -0.1], [-0.25, -0.2, 0.2, 0.2]]]
SIGNED = {
    "rectified": maker(ht.Hawkes, **PAUSES, decay=[[1.5, 12], [2, 15]], response="rectified"),
    "softplus": with_parts(maker(ht.Hawkes, **PAUSES, decay=[1.5, 12]), response=lambda: ht.responses.Softplus(0.3)),
    "rectified spline": with_parts(
        maker(ht.Hawkes, baseline=[1, 0.6], excitation=DIPS, response="rectified"),
        kernel=lambda: ht.kernels.Spline(1.5, 2),
    ),
    "softplus spline": with_parts(
        maker(ht.Hawkes, baseline=[1, 0.6], excitation=np.pad(DIPS, [(0, 0), (0, 0), (0, 1)])),
        kernel=lambda: ht.kernels.Spline(2, 3, 0.6),
        response=lambda: ht.responses.Softplus(0.3),
    ),
}


def walk(end=18, level=1.0):
    """Forecasts stay inside its window, past which they would walk on."""
    return ht.baselines.Walk(0.3, 4, window=[0, end], level=level, changes=[0.4, -0.7, 0.2])


def switch(**arguments):
    """Its covariate is 1 in half of the first 8,000 units of time, and −1 in the other half."""
    return ht.baselines.LogLinear([0, 4.5, 13.5, 4009], [[1], [-1], [1], [-1]], **arguments)


def with_shared_overdispersion(make):
    def made(**options):
        model = make(overdispersion="shared", **options)
        model.overdispersion.assign(0.5)
        model.overdispersion.mark_given()
        return model

    return made


def renewal():
    """The seed is on node 1, since `HOLES` hides the start of node 0."""
    value = [[[0.15, 0.3], [0.35, 0.1]], [[0.3, 0.15], [0.1, 0.25]]]
    return ht.Renewal(value=value, centres=[0.1, 0.8], widths=[0.3, 0.4], first=[0, 1], window=[0, 8000])


weak_spline = maker(MODELS["spline"], excitation=0.7 * BUMPS)  # stable at the walk's peak too
# A fit scales a transmission to a mean of 1, and these have that mean over 8,000 units of time.
TIED_OR_VARYING = {
    "transmission, marks": with_parts(
        MODELS["exponential marks"],
        transmission=lambda: ht.baselines.Fourier(5, 1, level=[1], coefficients=[[[0.3, -0.2]]]),
    ),
    "transmission, spline": with_parts(weak_spline, transmission=walk),
    "transmission, power law": with_parts(
        MODELS["power law"], transmission=lambda: switch(level=[1 / np.cosh(0.4)], coefficients=0.4)
    ),
    "walking baseline": with_parts(pair_model, baseline=lambda: walk(level=[0.6, 0.3])),
    "graph, offset": with_parts(
        maker(ht.Hawkes, decay=[1.5]),
        baseline=lambda: switch(offset=[30, 10, 20], level=0.015, coefficients=[0.3]),
        excitation=lambda: ht.excitations.Graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]], 2, [0.3], [[0.15], [0.08]]),
    ),
    "geometric, transmission": with_parts(MODELS["geometric, all"], transmission=walk),
    "histogram, regions": with_parts(
        with_shared_overdispersion(maker(ht.HistogramHawkes, kernel=KERNELS)),
        baseline=lambda: ht.baselines.LogLinear(offset=[30, 10], level=0.02),
        excitation=lambda: ht.excitations.Graph([[0, 0.7], [1.5, 0]], own=0.3, neighbours=0.25),
        transmission=lambda: ht.baselines.Periodic(5, 2, [[1.4, 0.6]]),  # which changes in the middle of a bin
    ),
}
LAGS = [[[-0.4, -0.15], [0.1, -0.2]], [[0.15, -0.1], [-0.3, -0.2]]]
stimulus = maker(switch, level=[1, 0.6], coefficients=[[0.4], [-0.3]])
SIGNED_STEPS = {
    "exponential, steps": with_parts(
        maker(ht.Hawkes, excitation=[[[-0.4], [0.1]], [[-0.2], [-0.3]]], decay=[3], response="exponential"),
        baseline=BASELINES["periodic"],
    ),
    "exponential spline, steps": with_parts(
        maker(SIGNED["rectified spline"], excitation=np.subtract(DIPS, 0.15), response="exponential"), baseline=stimulus
    ),
    "rectified, steps": with_parts(SIGNED["rectified"], baseline=stimulus),
}
SIGNED_COUNTS = {
    "exponential counts": with_parts(
        maker(ht.HistogramHawkes, excitation=LAGS, response="exponential"), baseline=stimulus
    ),
    "softplus counts, overdispersed": with_parts(
        maker(ht.HistogramHawkes, baseline=[1, 0.6], excitation=LAGS, overdispersion=[0.5, 0.3]),
        response=lambda: ht.responses.Softplus(0.3),
    ),
    # No sum of its weights cancels a baseline, where the rate would have no gradient.
    "rectified counts": maker(ht.HistogramHawkes, baseline=[2.02, 1.52], excitation=LAGS, response="rectified"),
}
RENEWALS = {
    "renewal": with_parts(pair_model, renewal=renewal),
    "renewal, parts": with_parts(pair_model, renewal=renewal, baseline=BASELINES["periodic"], excitation=masked),
}
LINEAR = MODELS | TIED_OR_VARYING
WITHOUT_ORIGINS = SIGNED | SIGNED_STEPS | SIGNED_COUNTS | RENEWALS
EVERY_MODEL = LINEAR | WITHOUT_ORIGINS
# A fit spreads a walk's pieces over its data, so these are the truths that it can find.
OVER_8000 = EVERY_MODEL | {
    "transmission, spline": with_parts(weak_spline, transmission=lambda: walk(8000)),
    "walking baseline": with_parts(pair_model, baseline=lambda: walk(8000, [0.6, 0.3])),
    "geometric, transmission": with_parts(MODELS["geometric, all"], transmission=lambda: walk(8000)),
}


# Both nodes miss 9 to 11, and the last period is open at the window's end.
HOLES = {0: [(0, 2), (7, 11)], 1: [(4, 5), (9, 14), (18, 20)]}
COMMON = {0: [(9, 11)], 1: [(9, 11)], 2: [(9, 11)]}


def without(data, holes):
    """The data as a recorder that missed these periods has them, and the same with no word of the periods."""
    holes = {node: periods for node, periods in holes.items() if node < data.num_nodes}
    if isinstance(data, ht.Counts):
        counts = data.counts
        for node, periods in holes.items():
            for start, end in periods:
                counts[start:end, node] = np.nan
        holed = ht.Counts(counts, marks=data.marks)
        return holed, holed
    is_kept = np.ones(len(data), bool)
    for node, periods in holes.items():
        for start, end in periods:
            is_kept &= ~((data.nodes == node) & (data.times >= start) & (data.times < end))
    columns = {name: getattr(data, name) for name in ("marks", "jumps", "locations")}
    given = {name: values[is_kept] for name, values in columns.items() if values is not None}
    given |= {"times": data.times[is_kept], "nodes": data.nodes[is_kept], "end": data.end, "num_nodes": data.num_nodes}
    if data.start > 0:  # a renewal's simulation starts from a seed
        padded = data.to_padded()
        given["times"] = np.append(padded.times[0, 0].item(), given["times"])
        given["nodes"] = np.append(padded.nodes[0, 0].item(), given["nodes"])
        given["start"] = data.start
    if holes == {node: COMMON.get(node) for node in range(data.num_nodes)}:
        return ht.Events(**given, unobserved=COMMON[0]), ht.Events(**given)
    return ht.Events(**given, unobserved=holes), ht.Events(**given)
