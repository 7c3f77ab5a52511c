"""The check of the fit itself: that it converged, inside its limits, and is explosive only if the events grow."""

from dataclasses import replace

import numpy as np
import scipy

from ...data.shard import DataScales
from ...optimization.limits import limits_reached
from .checks import LEVEL, Finding
from .fitted_model import FittedModel

_GROWTH = 2  # from the first third of the windows to the last, which an explosive fit must have behind it


def estimates(fitted: FittedModel) -> Finding:
    model = fitted.model
    process = model.process
    if process.fitted_to is None and not process.is_described:
        return Finding("It does not apply: the model was not fitted.")
    faults = list(process.shortfalls) or [each.text() for each in limits_reached(model, DataScales.of(fitted.data))]
    radius = process.spectral_radius()
    # With a transmission the radius is the mean reproduction number, and an outbreak's may well be over 1.
    # Under inhibition it is only a bound, since pauses can hold a rate down.
    if radius >= 1 and process.transmission is None and fitted.has_parents and not _has_grown(fitted):
        faults.append(
            f"The spectral radius is {radius:.3g}, so the model is explosive, but the rate of events does not grow. "
            "Do not forecast with it; try a baseline with a trend, or a penalty."
        )
    if not faults:
        return Finding("No estimate stopped short or ran away.")
    return Finding("The estimates cannot be taken as they are.", " ".join(faults))


def _has_grown(fitted: FittedModel) -> bool:
    timeline = fitted.data.timeline
    is_scored = timeline.in_window()
    starts, ends = timeline.windows[timeline.sequences()[is_scored]].T
    elapsed = timeline.times[is_scored] - starts
    counts = np.ones(len(elapsed)) if timeline.counts is None else timeline.counts[is_scored]
    early = round(float(counts[3 * elapsed < ends - starts].sum()))
    late = round(float(counts[3 * elapsed >= 2 * (ends - starts)].sum()))
    third = (timeline.ends - timeline.starts) / 3
    early_time, late_time = (
        replace(timeline, starts=start, ends=start + third).watch.duration
        for start in (timeline.starts, timeline.ends - third)
    )
    if not (early_time and late * early_time >= _GROWTH * early * late_time):
        return False
    return bool(scipy.stats.binom.cdf(early, early + late, early_time / (early_time + late_time)) < LEVEL)
