"""An array in place of a name, a switch or a count is refused by the option's name."""

from functools import partial

import numpy as np
import pytest

import hawkestorch as ht

EVENTS = ht.Hawkes(baseline=[0.5], excitation=0.5, decay=1).simulate(60, seed=0)
CALLS = [
    (partial(ht.bayes.sample_phases, EVENTS.bin(1), [30]), "kernel overdispersion prior_only max_lag progress resume"),
    (partial(ht.bayes.sample_histogram, EVENTS.bin(1)), "kernel"),
    (partial(ht.bayes.sample_marked, EVENTS), "progress"),
    (ht.bayes.histogram_priors, "setting"),
    (partial(ht.select, ht.Hawkes(), EVENTS), "over criterion"),
    (partial(ht.auto, EVENTS), "progress resume"),
    (ht.Hawkes, "num_nodes num_decays response mark_effect backend"),
]


@pytest.mark.parametrize(("call", "name"), [(call, name) for call, names in CALLS for name in names.split()])
def test_an_array_is_refused_by_the_options_name(call, name):
    with pytest.raises(ValueError, match=f"{name}.* (must|'held_out')"):
        call(**{name: np.array([0.5, 0.3, 0.2])})


def test_one_cut_must_be_in_a_list():
    with pytest.raises(TypeError, match="cuts must be a list"):
        ht.bayes.sample_phases(EVENTS.bin(1), 30)


def test_the_way_to_hold_a_kernel_is_the_one_that_the_error_names():
    model = ht.HistogramHawkes(kernel=[0.5, 0.3, 0.2], fixed=["kernel"])
    posterior = ht.bayes.sample(model, EVENTS.bin(1), chains=1, draws=2, warmup=2, seed=0, progress=False)
    np.testing.assert_allclose(posterior.model().estimates()["kernel"].ravel(), [0.5, 0.3, 0.2])
