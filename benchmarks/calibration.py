"""Whether intervals, tests and forecasts are as often right as they say, over 200 simulated data sets."""

import numpy as np

import hawkestorch as ht

from .common import header, main, quiet_fit, row

DATA_SETS, WINDOW, HORIZON = 200, 3000, 50


def calibration() -> None:
    excitation = np.array([[0.35, 0.0, 0.15], [0.25, 0.2, 0.0], [0.0, 0.3, 0.25]])[:, :, None]
    truth = ht.Hawkes(baseline=[0.5, 0.3, 0.2], excitation=excitation, decay=[2.0])
    hits: dict[tuple[str, str], list[bool]] = {}
    for seed in range(DATA_SETS):
        events, model = truth.simulate(WINDOW + HORIZON, seed=seed), ht.Hawkes(3)
        past, future = events.window(0, WINDOW), np.bincount(events.window(WINDOW).nodes, minlength=3)
        quiet_fit(model, past)
        errors, found = ht.standard_errors(model, past), {}
        for name, value in truth.estimates().items():
            low, high = errors.interval(name)  # an estimate that has no interval counts as a miss
            found[f"95% interval covers: {name}", "95%"] = ((low <= value) & (value <= high))[value > 0]
        found["95% interval covers: all off the boundary", "92 to 98%"] = np.concatenate(list(found.values()))
        found["KS rejects the true model", "5%"] = ht.residuals(truth, past).ks_pvalue < 0.05
        found["KS rejects the fitted model", "under 5%"] = ht.residuals(model, past).ks_pvalue < 0.05
        low, high = ht.forecast(model, past, HORIZON, seed=DATA_SETS + seed).quantile([0.05, 0.95])
        found["90% forecast interval covers, from the fit", "90%"] = (low <= future) & (future <= high)
        for key, values in found.items():
            hits.setdefault(key, []).extend(values)
    header(
        f"{DATA_SETS} data sets of about {len(past):,} events on 3 nodes", "How often", "Should be", "Found", "Trials"
    )
    for (name, nominal), trials in hits.items():
        row(name, nominal, f"{np.mean(trials):.1%}", len(trials))


if __name__ == "__main__":
    main(__doc__, calibration)
