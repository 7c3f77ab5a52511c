"""The power law: a fit beside intensify's, and a pass against the number of events."""

import time
import warnings
from functools import partial

import numpy as np

import hawkestorch as ht

from .common import header, in_turn, main, model_pass, quiet_fit, real_file, row, stream


def _intensify_fit(events: ht.Events) -> tuple[float, float]:
    """Seconds, and the log-likelihood."""
    import intensify

    model = intensify.Hawkes(mu=0.5 * len(events) / events.duration, kernel=intensify.PowerLawKernel(0.1, 0.2, 0.05))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = time.perf_counter()
        result = model.fit(np.array(events.times), T=events.end)
    return time.perf_counter() - began, result.log_likelihood


def fit() -> None:
    if (path := real_file("japan_2015_2019.csv.gz")) is None:
        return
    events = ht.read_events(path, start="2015-01-01", end="2020-01-01")

    def ours() -> float:
        return quiet_fit(ht.Hawkes(kernel=ht.kernels.PowerLaw()), events).log_likelihood

    rounds = [(in_turn({"ours": ours}, 3)["ours"], *_intensify_fit(events)) for _ in range(3)]
    seconds, theirs, their_value = np.min(rounds, 0)
    header("A power law fitted to Japan 2015–19", "Ours, s", "intensify, s", "Ratio", "Our maximum", "intensify's")
    row(seconds, theirs, theirs / seconds, f"{ours():.4f}", f"{their_value:.4f}")


def length() -> None:
    header("A power-law pass against length", "Nodes", "10^5 events, ns per event", "10^7", "Ratio")
    for nodes in 1, 10:
        jobs = {}
        for size in 10**5, 10**7:
            events = stream(nodes, size)
            model = ht.Hawkes(nodes, kernel=ht.kernels.PowerLaw(0.04, 1.1, span=events.end))
            once = model_pass(model, events)
            jobs[str(size)] = partial(lambda once, times: [once() for _ in range(times)], once, 10**7 // size)
        short, long = (seconds / 10**7 * 1e9 for seconds in in_turn(jobs, 2).values())
        row(nodes, short, long, long / short)


if __name__ == "__main__":
    main(__doc__, fit, length)
