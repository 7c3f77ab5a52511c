"""A checkpoint of each search that `families.py` does not reach. `test_promised_fits.py` resumes them.

`checkpoints-v2` was written by commit 428fc11, and `checkpoints-v3` by the commit that added it. To record the fits
that no folder has yet, with RELEASE a copy of the released commit, run this in `tests`:

    PYTHONPATH=RELEASE python -m promises.checkpoints RELEASE FOLDER
"""

import sys
from functools import partial
from pathlib import Path

from helpers import MODELS, RENEWALS, SIGNED, maker, pair_model, with_parts

import hawkestorch as ht

from .families import FAMILIES, PENALTY, Fit, pinned_in, record_fit, record_folder, require_release, unfitted

PER_LINK = ht.penalties.PerLink()

season = maker(ht.baselines.Seasonal, trend=1, breaks=[100], window=[0, 200])
seasonal = with_parts(pair_model, baseline=maker(season, level=[0.6, 0.3], coefficients=[1, 0.5]))
unfitted_seasonal = with_parts(maker(ht.Hawkes, num_nodes=2), baseline=season)
walking = with_parts(maker(ht.DiscreteHawkes, num_nodes=2), transmission=maker(ht.baselines.Walk, pieces=8))
far_too_fast = maker(ht.Hawkes, num_nodes=2, decay=[30])  # the first choice of links is then wrong


def from_data(name, **options):
    return Fit(FAMILIES[name], partial(unfitted, name), **options)


UNFINISHED = {
    "newton": from_data("masked", passes=2),
    "newton, penalised": from_data("periodic", penalty=PENALTY, passes=2),
    "adam": from_data("masked", optimizer="adam"),
    "spline by lbfgs": from_data("spline", optimizer="lbfgs"),
    "per link, newton, first round": Fit(MODELS["masked"], far_too_fast, PER_LINK, passes=3),
    "per link, newton, between rounds": Fit(MODELS["masked"], far_too_fast, PER_LINK, passes=8),
    "per link, newton, second round": Fit(MODELS["masked"], far_too_fast, PER_LINK, passes=9),
    "per link, lbfgs, first round": from_data("power law", penalty=PER_LINK),
    "per link, lbfgs, second round": from_data("power law", penalty=PER_LINK, passes=43),
    "seasonal, first round": Fit(seasonal, unfitted_seasonal, passes=3),
    "seasonal, second round": Fit(seasonal, unfitted_seasonal, passes=7),
    "etas in space, second round": from_data("etas in space, smoothed", passes=16),
    "renewal": Fit(RENEWALS["renewal"], maker(ht.Hawkes, num_nodes=2, renewal=True), passes=3),
    "walk": Fit(MODELS["geometric"], walking),
}
# By default these are solved in one step, whatever `max_passes` is, so their checkpoints hold no search.
SOLVED = {f"{name}, solved": from_data(name) for name in ("spline", *SIGNED)}
SOLVED["rectified, per link, solved"] = from_data("rectified", penalty=PER_LINK)
FITS = UNFINISHED | SOLVED


def record_checkpoint(sample):
    _, entry = record_fit(sample, FITS[sample.name])
    return entry


if __name__ == "__main__":
    release, target = sys.argv[1:]
    require_release(release)
    recorded = {sample.name for sample in pinned_in("checkpoints-v*")}
    names = [name for name in FITS if name not in recorded]
    record_folder(Path(target), names, record_checkpoint)
