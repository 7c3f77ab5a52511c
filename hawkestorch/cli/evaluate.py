"""`hawkestorch evaluate`."""

import argparse

from ..analysis.evaluation import evaluate
from ..analysis.run import Checks
from ..analysis.tables import aligned_text, describe_events, write_json
from ..models.files import load
from . import inputs


def run(arguments: argparse.Namespace) -> None:
    model, out = load(arguments.model), inputs.output_file(arguments)
    events = inputs.read_for_model(arguments)
    print(f"Read {describe_events(events)}\n", flush=True)
    scores, checks = evaluate(model, events), Checks(model, events)
    print(aligned_text({**scores.lines(), "Residuals": checks.verdict}))
    if out:
        pvalues = dict(zip(map(str, model.labels), checks.residuals.ks_pvalue.tolist(), strict=True))
        write_json(vars(scores) | {"per_event": scores.per_event, "unit": model.unit, "ks_pvalue": pvalues}, out)
