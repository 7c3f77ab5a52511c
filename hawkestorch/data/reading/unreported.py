"""Which cells of a table of counts were not reported."""

import numpy as np

from ...support.memory import require_memory
from ..count_record import unreported_periods
from ..periods import NO_PERIODS, Periods

MISSING = None, "unobserved"


def unreported_in(
    bins: np.ndarray, nodes: np.ndarray, is_given: np.ndarray, stop: int, num_nodes: int, lacks_absent: bool
) -> Periods:
    """The cells before the bin `stop` that have a blank entry, and if `lacks_absent` those that have no entry."""
    if is_given.all() and not lacks_absent:
        return NO_PERIODS
    first = int(bins.min(initial=0))
    require_memory("looking for counts that were not reported", 3 * (stop - first) * num_nodes, "use wider bins")
    inside = bins < stop
    rows = (bins - first).astype(np.int64)
    is_lacking = np.full((stop - first, num_nodes), lacks_absent)
    is_lacking[rows[inside], nodes[inside]] = False
    is_lacking[rows[inside & ~is_given], nodes[inside & ~is_given]] = True
    rows, nodes = np.nonzero(is_lacking)
    return unreported_periods(rows + first, nodes, num_nodes)


def require_whole_rows(times: np.ndarray, bins: np.ndarray, nodes: np.ndarray) -> None:
    """Where a bin adds up the rows of several times, one that is absent would pass for a low count."""
    cells = len(np.unique(np.stack([bins, nodes]), axis=1).T)
    if len(np.unique(np.stack([times, nodes]), axis=1).T) > cells:
        raise ValueError(
            'missing="unobserved" needs a row for each bin, and bin_width (--bin) joins rows of several times; leave '
            "it out, or use drop_incomplete=True, which takes only blank cells as unobserved"
        )
