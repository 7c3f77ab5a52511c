"""A rate that follows each sequence's age, as a paper's citations do. A baseline on the common clock cannot."""

import numpy as np
import scipy

from ...data.sequences import EventRecord
from ...optimization.seasonal_shape import ShapeFitter
from ...parts.baselines import Seasonal
from ...training.fitting import trial_fit
from .checks import LEVEL, MOST_ROWS, OR_AUTO, Finding
from .fitted_model import FittedModel
from .seasons import TRENDS, Terms
from .variants import Start, exponential_model

_TERMS = 4  # of the trend that is tested


def ageing(fitted: FittedModel) -> Finding | None:
    data = fitted.data
    if not isinstance(data, EventRecord) or data.num_sequences < 3 or fitted.opens_on_events:
        return None
    if np.ptp(data.openings) < 0.01 * np.mean(data.timeline.ends - data.openings):  # the trend's own check sees it
        return None
    aligned = data.aligned()
    split = fitted.split.thinned(MOST_ROWS)
    fitter = ShapeFitter(split._replace(times=aligned.timeline.times[split.rows], watch=aligned.timeline.watch))
    baseline = Seasonal(trend=_TERMS, window=aligned.timeline.watch.span)
    baseline.attach_to(data.num_nodes)
    shape = fitter.fit(baseline, 0.1, is_added=not fitted.model.process.baseline.is_constant)
    gain = shape.log_likelihood - fitter.present.log_likelihood
    if scipy.stats.chi2.sf(2 * gain, _TERMS) > LEVEL or gain < Terms(trend=_TERMS).price(1, fitter.events.sum()):
        return None
    terms = Terms(trend=TRENDS[-1])
    model = exponential_model(aligned, terms.baseline(), Start())
    trial_fit(model, aligned, fitted.model.process.fitted_under)
    return Finding(
        "The rate follows each sequence's age, which the baseline misses and which can pass for triggering.",
        f"Read the data with align=True (--align), which starts each sequence at 0, and use {terms.option()}{OR_AUTO}.",
        mended=FittedModel(model, aligned),
    )
