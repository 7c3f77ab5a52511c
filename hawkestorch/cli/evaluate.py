"""`hawkestorch evaluate`."""

import argparse
import math

from ..analysis.evaluation import evaluate
from ..analysis.prediction.next_event import score_lines
from ..analysis.tables import describe, write_json
from ..bayes.posterior import central_model
from ..reports.fit_run import Checks
from ..support.display import aligned_text
from . import inputs, models


def run(arguments: argparse.Namespace) -> None:
    model = models.load_run(arguments)
    out = inputs.output_file(arguments)
    events = inputs.read_for(model, arguments)
    model = central_model(model)
    print(f"Read {describe(events)}\n", flush=True)
    scores = evaluate(model, events)
    checks = Checks(model, events)
    lines = scores._lines() | {"Residuals": checks.verdict}
    predictions = (scores if checks.events is events else evaluate(model, checks.events))._predictions
    if not math.isnan(predictions.accuracy):
        lines |= score_lines(predictions, model.num_nodes, model.unit)
    print(aligned_text(lines))
    if out:
        pvalues = dict(zip(map(str, model.labels), checks.residuals.ks_pvalue.tolist(), strict=True))
        plain = {name: value for name, value in vars(scores).items() if not name.startswith("_")}
        by_node = dict(zip(pvalues, scores.by_node.tolist(), strict=True)) if checks.events is events else None
        more = {"per_event": scores.per_event, "unit": model.unit, "ks_pvalue": pvalues, "by_node": by_node}
        write_json(plain | more | predictions._asdict(), out)
