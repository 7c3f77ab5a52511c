"""Whether float32 reaches the float64 optimum on the real files. Needs HAWKESTORCH_DATA.

The compiled CPU pass sums in float64 whatever the dtype, so these fits use `backend="torch"`, whose arithmetic is
float32 where the Triton kernels' is. The interpreter is too slow for a fit, so Triton scores each optimum once.
"""

import os

os.environ.setdefault("TRITON_INTERPRET", "1")

import torch

import hawkestorch as ht

from .common import header, main, quiet_fit, real_file, row
from .release import BINANCE, CHICAGO, USGS


def real_files() -> None:
    columns = "Optimum in float64", "The float32 fit falls short by", "Triton's float32 value is off by"
    header("Two decays, with each fit scored in float64", "Data", *columns)
    for name, options in USGS, CHICAGO, BINANCE:
        events = ht.read_events(real_file(name), **options)  # type: ignore[arg-type]
        best = quiet_fit(ht.Hawkes(events.num_nodes, 2), events).log_likelihood
        single = ht.Hawkes(events.num_nodes, 2, backend="torch", dtype=torch.float32)
        quiet_fit(single, events)
        reached = ht.Hawkes(**single.estimates())(events).item()  # type: ignore[arg-type]
        single.backend = "triton"
        with torch.no_grad():
            engine = single.engine
            scored = engine.log_likelihood(engine.shard(engine.prepare(events))).item()
        row(name, f"{best:.3f}", best - reached, abs(scored - reached))


if __name__ == "__main__":
    main(__doc__, real_files)
