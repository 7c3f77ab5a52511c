"""Choosing how many bumps a renewal has, with the decays held where a fit would start them."""

import copy
import math

import numpy as np

from ..data.shard import DataRecord, DataScales
from ..models.model import Model, adopt
from .newton.held_method import HeldNewton
from .penalties import Separable

MOST_RENEWAL_COLUMNS = 800  # of a target, up to which Newton's method is quicker than L-BFGS
_COUNTS = 6, 9, 12, 18
_MOST_FEATURES = 10**8  # rows times columns, past which a choice would take too long
_ROWS_FOR_A_VALUE = 20  # from which a value is no longer at risk of fitting noise
# AIC's price of 1 is too low for values that rest on a few events each. Held-out sequences were best at about 2.
_PRICE = 2.0


def best_bump_count(model: Model, record: DataRecord) -> int:
    """More bumps for as long as their values pay their price."""
    size = model.num_nodes
    rows = len(record.timeline)
    widest = size * (model.process.kernel.num_components + _COUNTS[-1])
    if widest > MOST_RENEWAL_COLUMNS or rows * widest > _MOST_FEATURES:
        return max(count for count in _COUNTS if count == _COUNTS[0] or _ROWS_FOR_A_VALUE * count * size**2 <= rows)
    best = _COUNTS[-1]
    highest = -math.inf
    for count in _COUNTS:
        score = _score(copy.deepcopy(model).cpu(), record, count)
        if not score > highest:
            break
        best = count
        highest = score
    return best


def _score(model: Model, record: DataRecord, count: int) -> float:
    """It is NaN if the links are not learned."""
    assert model.process.renewal is not None
    model.process.renewal.resize(count)
    adopt(model, record)
    model.process.start_from(DataScales.of(record), 0)
    design = model.engine.design(model.engine.shard(record))
    if not design.learns_links:
        return math.nan
    method = HeldNewton(design, lambda: float(model(record).detach()), Separable(), tolerance=0.5)
    (start,) = method.first_starts()
    assert start is not None
    found = method.solved(start.point)
    return found.log_likelihood - _PRICE * np.count_nonzero(found.point[0].numpy())
