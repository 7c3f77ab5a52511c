"""Whether float32 reaches the float64 optimum on the real files. Needs HAWKESTORCH_DATA, and no GPU.

The float32 fits use `backend="triton"`, and the emulator runs the code that is compiled for sm_90. It rounds the
approximate float32 instructions properly, so their last bits may differ on a card.
"""

import torch

import hawkestorch as ht
from tests import emulator

from .common import header, main, quiet_fit, real_file, row
from .release import BINANCE, CHICAGO, USGS


def real_files() -> None:
    emulator.install()
    columns = "Optimum in float64", "The float32 fit falls short by", "Triton's float32 value is off by"
    header("Two decays, with each fit scored in float64", "Data", *columns)
    for name, options in USGS, CHICAGO, BINANCE:
        events = ht.read_events(real_file(name), **options)  # type: ignore[arg-type]
        best = quiet_fit(ht.Hawkes(events.num_nodes, 2), events, accelerator="cpu").log_likelihood
        single = ht.Hawkes(events.num_nodes, 2, backend="triton", dtype=torch.float32)
        with emulator.counting() as launches:
            quiet_fit(single, events, accelerator="cpu")
        if not launches:
            raise RuntimeError("the float32 fit launched no kernel")
        reached = ht.Hawkes(**single.estimates())(events).item()  # type: ignore[arg-type]
        with torch.no_grad():
            engine = single.engine
            scored = engine.log_likelihood(engine.shard(engine.prepare(events))).item()
        row(name, f"{best:.3f}", best - reached, abs(scored - reached))


if __name__ == "__main__":
    main(__doc__, real_files)
