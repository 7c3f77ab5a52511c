"""The check `silences`: periods in which nothing was recorded, which pass for the quiet between bursts."""

import numpy as np

from ...data.clock import Clock
from ...data.clock_step import usual_hours
from ...data.count_record import CountRecord
from ...data.hours import time_of_day_text
from ...data.periods import ALL_NODES, Periods
from ...data.shard import DataRecord
from ...support.display import joined_text, plural
from .checks import OR_AUTO, Finding
from .fitted_model import FittedModel
from .long_gaps import likely_holes, price_of_silence

_NAMED = 12  # periods
_REFIT_WORK = 200_000_000  # events times nodes


def silences(fitted: FittedModel, dispersion: float) -> Finding:
    """Gaps that stand out are holes if the model, fitted again without them, gains their price."""
    finding = Finding("No silence is too long for the process.")
    options = likely_holes(fitted.data)
    if not options:
        return finding
    is_quick = len(fitted.timeline) * fitted.data.num_nodes <= _REFIT_WORK
    before = fitted.refitted(fitted.data).log_likelihood if is_quick else fitted.log_likelihood
    best = 0.0
    for holes in options:
        data = fitted.data.leaving_out(holes)
        mended = fitted.refitted(data) if is_quick else FittedModel(fitted.model, data)
        gain = (mended.log_likelihood - before) / dispersion - price_of_silence(data) * len(holes)
        if gain > best:
            best = gain
            text = (
                f"There is no event {holes_text(holes, data)}. That is too long for a quiet spell, so it looks as if "
                "nothing was recorded, and the rest can then pass for a burst."
            )
            finding = Finding(text, f"If so, {_remedy(holes, fitted.data)}{OR_AUTO}.", mended=mended)
    return finding


def holes_text(holes: Periods, data: DataRecord) -> str:
    """The longest, in the order of time."""
    named = holes[np.sort(np.argsort(-holes.lengths, kind="stable")[:_NAMED])]
    named = named[np.lexsort((named.starts, named.sequences))]
    texts = []
    for sequence, node, (start, end) in zip(named.sequences, named.nodes, _edge_texts(named, data), strict=True):
        where = "" if node == ALL_NODES else f" on {data.labels[node]}"
        where += f" in the sequence at position {sequence}" * (len(data.timeline.starts) > 1)
        texts.append(f"from {start} to {end}{where}")
    return joined_text(texts + [f"in {plural(len(holes) - _NAMED, 'shorter period')}"] * (len(holes) > _NAMED))


def _edge_texts(holes: Periods, data: DataRecord) -> list[tuple[str, str]]:
    edges = data.times_of(holes.edges) if isinstance(data, CountRecord) else holes.edges
    return [(_exact_text(start, data.clock), _exact_text(end, data.clock)) for start, end in edges]


def _exact_text(time: float, clock: Clock) -> str:
    if clock.origin is None:
        return f"{round(time, 200):.15g}"
    return clock.dates(time)[0].isoformat(" ").removesuffix(" 00:00:00")


def _remedy(holes: Periods, data: DataRecord) -> str:
    if isinstance(data, CountRecord):
        return 'make those counts NaN, or leave their cells blank and use missing="unobserved" (--missing unobserved)'
    hours = usual_hours(data)
    if hours is not None and len(holes.common) > 1:
        opens, closes = map(time_of_day_text, hours.spans[0])
        return f'give the opening hours, as hours=("{opens}", "{closes}") (--hours {opens} {closes})'
    if len(holes) > 1 or holes.own or data.num_sequences > 1:
        return "give the periods as unobserved= (--unobserved, with a file of start, end and any node or sequence)"
    start, end = (text if data.origin is None else repr(text) for text in _edge_texts(holes, data)[0])
    unobserved = f"unobserved=[({start}, {end})] (--unobserved {start} {end})"
    if holes.starts[0] == data.start:
        return f"the window has an empty start: begin it with start={end} (--start {end}), or give {unobserved}"
    return f"give {unobserved}"
