"""Each family answers as it did in a release, and the fits that a release left unfinished go on to the same optimum.

The samples are described in `promises/families.py` and `promises/checkpoints.py`.
"""

import shutil

import numpy as np
import pytest
from promises import checkpoints, families
from promises.families import flat

import hawkestorch as ht

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped", "ignore:The spectral radius")

FAMILIES = families.pinned_in("families-v*")
CHECKPOINTS = families.pinned_in("checkpoints-v*")
PINNED = FAMILIES | CHECKPOINTS
FITS = {sample: families.fit_of(sample.name) for sample in FAMILIES}
FITS |= {sample: checkpoints.FITS[sample.name] for sample in CHECKPOINTS}
UNFINISHED = [sample for sample in PINNED if sample.name not in checkpoints.SOLVED]

# These use quadrature or a mixture of exponentials, so another method that is as good need not share their last digits.
APPROXIMATED = {"power law", "power law, tapered, marks", "softplus", "softplus spline", *families.QUAKES}
APPROXIMATED |= {"trend", "product", "seasonal"}
# Their data covers a fortieth of the trend's window, so the likelihood has a long ridge. Optimisers that start from the
# same checkpoint stop up to 0.002, 0.011 and 0.7 from the recorded optimum.
RIDGE_TOLERANCES = {"trend": 0.02, "product": 0.02, "seasonal": 1.0}
# In the release itself, a relative change of 10⁻¹² in the parameters moves these by 10⁻⁴ or more. Each such family
# is held to its other set of standard errors.
UNSTABLE_ERRORS = {
    "trend": "errors",
    "jumps, periodic": "errors",
    "histogram, parts": "errors",
    "geometric, all, overdispersed": "fitted errors",
}


def each_of(samples):
    return pytest.mark.parametrize("sample", list(samples), ids=lambda sample: sample.name)


def assert_pinned(now, then, tolerance):
    assert list(now) == list(then)
    for name, values in then.items():
        np.testing.assert_allclose(now[name], values, rtol=tolerance, atol=tolerance, err_msg=name)


def resume(sample, data, folder, **options):
    (folder / "checkpoints").mkdir()
    shutil.copy(sample.path(".ckpt"), folder / "checkpoints/last.ckpt")
    return FITS[sample].run(data, folder, resume=True, **options)


@each_of(FAMILIES)
def test_every_family_answers_as_it_did(sample):
    data = sample.data()
    truth = FITS[sample].truth
    then = PINNED[sample]
    tolerance = 1e-8 if sample.name in APPROXIMATED else 1e-10
    assert_pinned(families.answers(truth(), data), then["answers"], tolerance)
    unstable = UNSTABLE_ERRORS.get(sample.name)
    if unstable != "errors":
        assert_pinned(flat(ht.standard_errors(truth(), data)), then["errors"], 1e-4)
    if "fitted errors" in then and unstable != "fitted errors":
        fitted = sample.model(families.FITTED)
        assert_pinned(flat(ht.standard_errors(fitted, data)), then["fitted errors"], 1e-4)


@each_of(PINNED)
def test_a_model_file_and_a_checkpoints_weights_open(sample):
    halfway = PINNED[sample]["halfway"]
    assert_pinned(flat(sample.model().estimates()), halfway, 1e-14)

    module = ht.training.HawkesModule(FITS[sample].start())
    module.load_state_dict(sample.checkpoint()["state_dict"])
    assert_pinned(flat(module.model.estimates()), halfway, 1e-12)


@each_of(UNFINISHED)
def test_a_checkpoint_restores_its_halfway_point(sample, tmp_path):
    """The limit on passes allows no step, so a fit that began afresh would be elsewhere."""
    passes = FITS[sample].passes
    if FITS[sample].truth is families.QUAKES["etas in space, smoothed"]:
        passes += 1  # its checkpoint has no background, so a new round begins with a pass at the stored point
    model, result = resume(sample, sample.data(), tmp_path, max_passes=1)
    assert result.passes == passes
    assert not result.converged
    assert_pinned(flat(model.estimates()), PINNED[sample]["halfway"], 1e-12)


@each_of(PINNED)
def test_a_checkpoint_resumes_to_the_optimum(sample, tmp_path):
    _, result = resume(sample, sample.data(), tmp_path)
    tolerance = RIDGE_TOLERANCES.get(sample.name, 1e-3)
    assert result.converged
    assert result.log_likelihood == pytest.approx(PINNED[sample]["optimum"], abs=tolerance)


@each_of(sample for sample in CHECKPOINTS if sample.name in checkpoints.SOLVED)
def test_a_checkpoint_that_holds_no_search_is_still_read(sample, tmp_path):
    other_data = sample.data().split(0.5)[1]
    with pytest.raises(ValueError, match="differs in its data"):
        resume(sample, other_data, tmp_path)


@pytest.mark.parametrize(
    ("name", "optimizer", "rounds", "is_mid_descent"),
    [
        ("newton", "Newton", None, True),
        ("newton, penalised", "Newton", None, True),
        ("adam", "Adam", None, True),
        ("spline by lbfgs", "LBFGS", None, True),
        ("per link, newton, first round", "Newton", 1, True),
        ("per link, newton, between rounds", "Newton", 1, False),
        ("per link, newton, second round", "Newton", 2, True),
        ("per link, lbfgs, first round", "LBFGS", 1, True),
        ("per link, lbfgs, second round", "LBFGS", 2, True),
        ("seasonal, first round", "Newton", 1, True),
        ("seasonal, second round", "Newton", 2, True),
        ("etas in space, second round", "LBFGS", 2, True),
    ],
)
def test_a_checkpoint_was_stored_where_its_name_says(name, optimizer, rounds, is_mid_descent):
    checkpoint = families.Sample(families.HERE / "checkpoints-v2", name).checkpoint()
    state = checkpoint["optimizer_states"][0]
    search = state.get("search", state)
    descent = search["descent" if optimizer == "Newton" else "here"]
    assert checkpoint["hawkestorch"]["task"]["optimizer"] == optimizer
    assert state.get("rounds") == rounds
    assert not state.get("is_done")
    assert (descent is not None) == is_mid_descent
