"""An argument that a family does not take is explained."""

import inspect

import pytest

import hawkestorch as ht

NAMES = "Hawkes", "Poisson", "DiscreteHawkes", "HistogramHawkes", "MarkedHawkes", "SpatioTemporalHawkes", "ETAS"
TAKEN = {name: set(inspect.signature(getattr(ht, name)).parameters) for name in NAMES}


@pytest.mark.parametrize("family", NAMES)
def test_another_familys_argument_names_that_family(family):
    for argument in set.union(*TAKEN.values()) - TAKEN[family]:
        with pytest.raises(TypeError, match=f"^{family} cannot be combined with {argument}=") as caught:
            getattr(ht, family)(**{argument: 1})
        named = {name for name in NAMES if f"ht.{name}" in str(caught.value)} - {family}
        assert named == {name for name in NAMES if argument in TAKEN[name]}


def test_a_misspelt_argument_gets_the_nearest():
    with pytest.raises(TypeError, match="did you mean num_decays="):
        ht.Hawkes(num_decay=2)
    with pytest.raises(TypeError, match="it takes num_nodes, baseline, fixed and dtype"):
        ht.Poisson(zzz=2)
