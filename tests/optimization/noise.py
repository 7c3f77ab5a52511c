"""Small data with nothing in it, and an unfitted model of every kind."""

import numpy as np

import hawkestorch as ht

END = 100
REGION = [0, 10, 0, 10]


def noise(seed, nodes):
    """Poisson times, which odd seeds round into ties, with marks, jumps and places that mean nothing."""
    random = np.random.default_rng(seed)
    size = int(random.choice([12, 60, 200]))
    times = np.sort(random.uniform(0, END, size))
    marks = 3 + random.exponential(0.43, size)
    places = random.uniform(0, 10, (size, 2))
    if seed % 2:
        times = times.round()
        marks = marks.round(1)
        places = places.round(1)
    jumps = random.gamma(2, 0.2, (size, nodes))
    sources = random.integers(0, nodes, size)
    return ht.Events(times, sources, end=END, num_nodes=nodes, marks=marks, locations=places, jumps=jumps)


def counts(seed, nodes):
    events = noise(seed, nodes)
    return ht.Events(events.times, events.nodes, end=END, num_nodes=nodes).bin(1)


MARKED = {"mark_effect": "exponential"}
KINDS = {
    "one decay": lambda: ht.Hawkes(2),
    "three decays": lambda: ht.Hawkes(2, 3),
    "per pair": lambda: ht.Hawkes(2, per_pair=True),
    "low rank": lambda: ht.Hawkes(2, excitation=ht.excitations.LowRank(1)),
    "masked": lambda: ht.Hawkes(excitation=ht.excitations.Masked([[1, 0], [1, 1]])),
    "periodic": lambda: ht.Hawkes(2, baseline=ht.baselines.Periodic(7, 3)),
    "trend": lambda: ht.Hawkes(2, baseline=ht.baselines.Trend(2)),
    "exponential marks": lambda: ht.Hawkes(2, **MARKED),
    "proportional marks": lambda: ht.Hawkes(2, mark_effect="proportional"),
    "power law": lambda: ht.Hawkes(2, kernel=ht.kernels.PowerLaw()),
    "tapered, marks": lambda: ht.Hawkes(2, kernel=ht.kernels.PowerLaw(taper=10), **MARKED),
    "spline, marks": lambda: ht.Hawkes(2, kernel=ht.kernels.Spline(5, 3), **MARKED),
    "rectified": lambda: ht.Hawkes(2, 2, response="rectified", per_target=True),
    "softplus": lambda: ht.Hawkes(2, response=ht.responses.Softplus(0.1)),
    "signed spline": lambda: ht.Hawkes(2, kernel=ht.kernels.Spline(5, 3), response="rectified"),
    "gamma jumps": lambda: ht.MarkedHawkes(2),
    "constant jumps": lambda: ht.MarkedHawkes(2, constant_jumps=True),
    "space": lambda: ht.SpatioTemporalHawkes(2, region=REGION),
    "space, mixture": lambda: ht.SpatioTemporalHawkes(
        2, region=REGION, background=ht.backgrounds.Mixture([[4, 3]], resolution=16)
    ),
    "etas": lambda: ht.ETAS(),
    "etas, tapered": lambda: ht.ETAS(taper=10),
    "etas in space": lambda: ht.ETAS(spread=ht.spreads.PowerLaw(), region=REGION),
    "geometric": lambda: ht.DiscreteHawkes(2),
    "geometric, overdispersed": lambda: ht.DiscreteHawkes(2, per_pair=True, overdispersion=True),
    "histogram": lambda: ht.HistogramHawkes(2, max_lag=4),
}


def model_and_noise(kind, seed):
    model = KINDS[kind]()
    make = counts if model.process.kernel.is_in_bins else noise
    return model, make(seed, model.num_nodes)
