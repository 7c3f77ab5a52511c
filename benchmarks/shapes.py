"""Splines beside tick's HawkesEM, on kernels with delayed peaks. It needs HAWKESTORCH_DATA and `make bench`'s peers."""

from typing import Any

import numpy as np
import scipy
import torch

import hawkestorch as ht

from .answers import read_real
from .common import header, in_turn, main, quiet_fit, row

LAGS = (np.arange(5000) + 0.5) / 1000
SIZES = np.array([[0.3, 0, 0.2], [0.4, 0.2, 0], [0, 0.4, 0.2]])
MEANS, DEVIATIONS = [[1, 1, 2.5], [2, 1.5, 1], [1, 3, 1]], [[0.2, 1, 0.4], [0.3, 0.25, 1], [1, 0.4, 0.2]]


def bumps() -> None:
    from tick.hawkes import HawkesEM

    events = read_real("simulated_bumps.csv.gz")
    by_node = [events.times[events.nodes == node] - events.start for node in range(3)]
    found: dict[str, Any] = {}

    def theirs() -> None:
        learner = HawkesEM(kernel_support=5.0, kernel_size=50, max_iter=100, n_threads=torch.get_num_threads())
        learner.fit([by_node], end_times=np.array([events.duration]))
        found["tick, 50 bins"] = learner.kernel[:, :, (LAGS * 10).astype(int)].transpose(2, 0, 1)

    def ours() -> None:
        model = ht.Hawkes(3, kernel=ht.kernels.Spline(5))
        quiet_fit(model, events)
        found["spline"] = model

    seconds = in_turn({"tick, 50 bins": theirs, "spline": ours}, 3)
    header(f"The fit chose {found['spline'].kernel.num_knots} knots", "Method", "Seconds", "Summed error")
    found["spline"] = found["spline"].influence(LAGS)
    truth = SIZES * scipy.stats.norm.pdf(LAGS[:, None, None], MEANS, DEVIATIONS)
    for name, curves in found.items():
        row(name, seconds[name], float(np.abs(curves - truth).sum() / 1000))


if __name__ == "__main__":
    main(__doc__, bumps)
