"""The command line's grammar. Paths and column names are ordinary arguments, since Hydra rejects or retypes many."""

import argparse
import os
from typing import Any

from .. import __version__

READING = (
    *("time", "node", "sequence", "mark", "location", "jumps", "unit", "input_unit", "start", "end", "drop_incomplete"),
    *("day_first", "timezone", "decimal", "delimiter", "encoding", "sheet", "time_format", "rows", "seeds", "duration"),
    *("unobserved", "hours", "align"),
)
COUNTS = ("counts", "count", "labels", "cumulative", "negative", "weeks", "missing")  # any means a table of counts
SHAPING = ("bin", "cell", "smooth", "lonlat", "min_mark")
KNOWN_FILES = ("graph", "population", "covariates", "transmission_covariates", "serial_interval")
KNOWN = (*KNOWN_FILES, "hops", "covariate_lags", "transmission_steps")  # data settings that become parts of the model
# The parts that `warm` compiles. The slowest come first, so that the cores finish together.
WARMED = (
    "samplers",
    "networks",
    "links",
    "pairs",
    "inhibition",
    "newton",
    "scan",
    "spline",
    "etas",
    "space",
    "counts",
    "power_law",
)
WARMED_BY_DEFAULT = WARMED[1:]

_SAMPLING = """Anything else of the form key=value is a Hydra override:

  sampler=histogram sampler.max_lag=30       chains=8 draws=2000 warmup=2000 thin=5
  sampler=nuts model/kernel=power_law        sampler=nuts model=etas
  sampler.region=[0,100,0,100]               'priors.baseline={gamma:[1,0.01]}'
  checkpoint_seconds=600

A run's config.yaml lists every key."""

_OVERRIDES = """Anything else of the form key=value is a Hydra override:

  model.num_decays=3            model/baseline=hour_of_day   penalty=l1 penalty.strength=10
  model/kernel=power_law        model/baseline=seasonal      penalty=per_link
  model.per_pair=true           model/excitation=low_rank    optimizer=adam
  model.decay=[2] model.fixed=[decay]                        restarts=4
  model=etas                    background=smoothed          model.region=[0,9,0,9]
  model=histogram               model.profile=hour_of_day    model.mark_effect=proportional
  model=neural                  model/transmission=walk      model.transmission.step=0.1
  trainer.devices=2             trainer=multi_gpu            max_passes=500
  optimizer=adamw               callbacks=early_stopping     logger=[tensorboard,csv]

The model is hawkes; or discrete for counts, histogram for counts with --serial-interval or --response,
spatiotemporal with --location, and marked with --jump.
A run's config.yaml lists every key."""


def _add_counts(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("counts, bins and places").add_argument
    on: dict[str, Any] = {"action": "store_const", "const": True}
    add("--bin", metavar="WIDTH", help="count events in bins this wide, such as 5min or 1day; or a table's own width")
    add("--counts", help="the file holds counts: long, or with a column for each node or for each date", **on)
    add("--count", metavar="COLUMN", help="the column of counts in a long table")
    add("--label", action="append", dest="labels", metavar="LABEL", help="a node to keep from a table of counts (all)")
    add("--cumulative", help="the counts are running totals", **on)
    add("--negative", choices=["zero", "earlier"], help="make negative counts zero, or take them off earlier bins")
    add("--weeks", choices=["iso", "mmwr", "52"], help="how a table of counts numbers the weeks of a year (iso)")
    add("--missing", choices=["unobserved"], help="blank cells and absent rows were not reported, and are not zeros")
    add("--smooth", type=int, metavar="BINS", help="average counts over this odd number of bins")
    add("--location", nargs=2, metavar=("X", "Y"), help="the two columns of coordinates")
    add("--lonlat", help="they are longitude and latitude, to be projected to kilometres", **on)
    add("--cell", type=float, metavar="WIDTH", help="locations are known only to cells this wide")
    add("--min-mark", type=float, metavar="MARK", help="leave out events with a smaller mark, such as a magnitude")
    add("--jump", action="append", dest="jumps", metavar="COLUMN", help="observed jumps; once for each node, in order")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--renewal", action="store_const", const=True, help="add a curve in the time since the previous event")
    add("--response", choices=["rectified", "softplus", "exponential"], help="lets links be negative")
    add("--overdispersion", choices=["shared", "each"], help="of counts: one for all nodes, or one for each")
    add(
        "--transmission",
        metavar="CURVE",
        help="triggering varies: walk, trend, a file of covariates, or the times of its steps with commas between",
    )
    add("--serial-interval", metavar="FILE", help="of counts: a file of lags and probabilities, or MEAN,SD in bins")
    add("--graph", metavar="FILE", help="tie the links along a square table of weights or hops, or a list of edges")
    add("--hops", type=int, metavar="N", help="the furthest neighbours in the graph that are linked (1)")
    add("--population", metavar="FILE", help="labels and populations, by which the baseline is shared out")
    add("--covariates", metavar="FILE", help="times and covariates of the baseline, such as a stimulus")
    add("--covariate-lags", type=int, metavar="N", help="use each covariate at this many lags, in rows (1)")


def _add_reading(parser: argparse.ArgumentParser, window: bool = True) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add("--time", action="append", metavar="COLUMN", help="the time column; repeat it for a time in several")
    add("--time-format", metavar="FORMAT", help="how times are written, such as '%%y/%%m/%%d %%H:%%M' (detected)")
    add(
        "--node",
        action="append",
        metavar="COLUMN",
        help="the column of node labels, or repeat it for several (one node)",
    )
    add("--sequence", metavar="COLUMN", help="a column that separates independent sequences")
    add("--rows", choices=["sequences", "nodes"], help="each line is the list of times of one of these")
    add("--seeds", action="store_const", const=True, help="each sequence's first event is given, and not scored")
    add("--mark", metavar="COLUMN", help="a number for each event, such as a magnitude, or a flag such as an alarm")
    add("--unit", help="the unit of time for results, such as seconds or hours (days, for dates)")
    add("--input-unit", metavar="UNIT", help="the times are numbers from a clock: s, ms, us, ns or spreadsheet")
    if window:
        add("--start", help="the window's start, or a column of them (the first event); earlier events are history")
        add("--end", help="the window's end, or a column of them (the last event)")
    add("--duration", metavar="LENGTH", help="how long each sequence was watched from its start, such as 10 or 2days")
    add(
        "--unobserved",
        nargs=2,
        action="append",
        metavar=("START", "END"),
        help="a period in which nothing was recorded; or, as one word, a file with the columns node, start and end",
    )
    add("--unobserved-file", help=argparse.SUPPRESS)
    add("--hours", nargs=2, action="append", metavar=("OPEN", "CLOSE"), help="events were recorded only then, each day")
    add("--align", action="store_const", const=True, help="each sequence's clock starts at 0")
    add("--drop-incomplete", action="store_const", const=True, help="leave out rows with no time or node")
    add("--day-first", action="store_const", const=True, help="01/02/2024 is in February")
    add("--month-first", action="store_const", const=False, dest="day_first", help="01/02/2024 is in January")
    add("--timezone", metavar="ZONE", help="the zone of dates with no UTC offset, such as America/Chicago")
    add("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    add("--delimiter", metavar="CHARACTER", help="one character, tab or space (detected)")
    add("--encoding", help="such as cp1250 (detected)")
    add("--sheet", help="the sheet of an xlsx workbook, or the list of a JSON file with several")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="hawkestorch", description="Fit Hawkes processes: events that trigger events.")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, out: str, **options: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False, **options
        )
        if name not in ("fit", "sample", "convert"):
            sub.add_argument("model", help="a run's folder, or the file of a model or a posterior")
        if name not in ("sample", "convert"):
            sub.add_argument("--config-dir", metavar="FOLDER", help="your own configs, for a part of your own class")
        sub.add_argument("--out", metavar="PATH", required=name == "convert", help=out)
        sub.add_argument("--overwrite", action="store_const", const=True, help="replace what is at --out")
        return sub

    layout: dict[str, Any] = {"epilog": _OVERRIDES, "formatter_class": argparse.RawDescriptionHelpFormatter}
    fit = command("fit", "fit a model to a file of events", "the run's folder (the first free runs/N)", **layout)
    fit.add_argument("file", nargs="?", help="a table or an event store; without one, a simulated example")
    fit.add_argument("--auto", action="store_const", const=True, help="choose the baseline, the kernel and the links")
    fit.add_argument("--goal", choices=["explain", "predict"], help="of --auto, which it implies (explain)")
    fit.add_argument("--holdout", type=float, metavar="SHARE", help="score this last share of the window, unfitted")
    fit.add_argument("--validation", metavar="FILE", help="held-out events, scored as the fit goes")
    fit.add_argument("--test", metavar="FILE", help="held-out events, scored once at the end")
    fit.add_argument("--seed", type=int, help="makes a fit on mini-batches repeatable")
    fit.add_argument("--select", choices=["strength", "num_decays"], help="choose the penalty's strength or the decays")
    fit.add_argument("--criterion", choices=["held_out", "bic"], help="what --select goes by (held_out)")
    fit.add_argument("--jitter", metavar="WIDTH", help="test which links are faster than this, such as 10ms")
    _add_model(fit)
    _add_reading(fit)

    layout["epilog"] = _SAMPLING
    sample = command("sample", "draw from a Bayesian posterior", "the run's folder (the first free runs/N)", **layout)
    sample.add_argument("file", nargs="?", help="a table of events or counts; without one, a simulated example")
    sample.add_argument("--sampler", choices=["aggregated", "histogram", "marked", "nuts"], help="(aggregated)")
    sample.add_argument("--priors", metavar="FILE", help="YAML, with lines such as baseline: {gamma: [1, 0.01]}")
    sample.add_argument("--phase", action="append", dest="phases", metavar="CUT", help="a bin or date to cut counts at")
    sample.add_argument("--seed", type=int, help="makes the result repeatable")
    _add_reading(sample)
    for sub in fit, sample:
        sub.add_argument("--resume", action="store_const", const=True, help="go on from the checkpoint in --out")

    simulate = command("simulate", "draw events from a model", "a CSV file (standard output)")
    simulate.add_argument("--end", dest="until", metavar="END", required=True, help="a time or a date to stop at")
    simulate.add_argument("--history", dest="file", metavar="FILE", help="go on from the end of these events")
    _add_reading(simulate, window=False)

    forecast = command("forecast", "forecast the events that follow a history", "a CSV file to write as well")
    forecast.add_argument("file", nargs="?", help="the history (the file that the run was fitted to)")
    forecast.add_argument("--horizon", required=True, help="how far ahead: the model's units or bins, 7days, or inf")
    forecast.add_argument("--paths", type=int, default=1000, help="simulated futures (1000)")
    forecast.add_argument("--level", type=float, default=0.9, help="the intervals' coverage (0.9)")
    forecast.add_argument(
        "--catalogs", metavar="FILE", help="of ETAS: write the simulated catalogs, for pyCSEP if they can be"
    )
    forecast.add_argument("--magnitude", type=float, help="of ETAS: give the chance of an event at least this large")
    _add_reading(forecast)

    backtest = command("backtest", "score forecasts from rolling origins", "a folder for its table, scores and plot")
    backtest.add_argument(
        "file", nargs="?", help="the events (the run's own file, from its held-out part if it has one)"
    )
    backtest.add_argument("--horizon", required=True, help="of each forecast, and between origins, such as 1day")
    backtest.add_argument("--from", dest="first_origin", metavar="TIME", help="the first origin that is scored")
    backtest.add_argument("--paths", type=int, default=1000, help="simulated futures at each origin (1000)")
    backtest.add_argument("--level", type=float, default=0.9, help="the intervals' coverage (0.9)")
    backtest.add_argument("--seed", type=int, default=0, help="of the paths (0)")
    backtest.add_argument("--refit", action="store_true", help="fit again at each origin, to all that came before it")
    _add_reading(backtest)
    for sub in forecast, backtest:
        sub.add_argument("--calibrate", action="store_true", help="correct the intervals by the last 100 errors")
    for sub in simulate, forecast:
        sub.add_argument("--seed", type=int, help="makes the result repeatable")
        sub.add_argument(
            "--max-events", type=int, metavar="N", help="the limit on simulated events (100 million a path)"
        )

    evaluate = command("evaluate", "score a model on a file of events", "a JSON file to write as well")
    evaluate.add_argument("file", nargs="?", help="a table or an event store (the one that the run was fitted to)")
    _add_reading(evaluate)

    convert = command("convert", "stream tables of any size into an event store", "the store, a folder")
    convert.add_argument("files", nargs="+", metavar="file", help="tables with the same columns, in any order")
    _add_reading(convert)
    for sub in fit, sample, simulate, forecast, backtest, evaluate:
        _add_counts(sub)

    purpose = "compile the CPU kernels now, as for an image or a cluster"
    warm = commands.add_parser("warm", help=purpose, description=f"C{purpose[1:]}.", allow_abbrev=False)
    warm.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(WARMED)} (all but samplers)")
    warm.add_argument("--nodes", type=int, nargs="+", default=[1, 8], metavar="N", help="the scan's sizes (1 8)")
    warm.add_argument("--decays", type=int, nargs="+", default=[1], metavar="K", help="and its numbers of decays (1)")
    warm.add_argument("--jobs", type=int, metavar="N", help="processes that compile at once (one for each core)")
    warm.set_defaults(unobserved_file=None)
    return top


def parse(words: list[str]) -> argparse.Namespace:
    top = parser()
    arguments, rest = top.parse_known_args(_with_file_of_periods(words) or ["--help"])
    if arguments.unobserved_file is not None:
        if arguments.unobserved is not None:
            top.error("--unobserved takes a file or periods, and not both")
        arguments.unobserved = os.path.abspath(os.path.expanduser(arguments.unobserved_file))
    if hasattr(arguments, "file") and arguments.command != "simulate":
        # argparse gives up on an optional positional once it has met an option, and cannot tell one from an override.
        rest = [*filter(None, [arguments.file]), *rest]
        arguments.file = next((word for word in rest if not word.startswith("-") and not _is_override(word)), None)
        if arguments.file is not None:
            rest.remove(arguments.file)
    if strays := [word for word in rest if arguments.command not in ("fit", "sample") or not _is_override(word)]:
        top.error(f"unrecognised arguments: {' '.join(strays)}; see hawkestorch {arguments.command} --help")
    if getattr(arguments, "goal", None):
        arguments.auto = True
    arguments.overrides = rest
    return arguments


def _with_file_of_periods(words: list[str]) -> list[str]:
    """argparse cannot take either two values or one, so a file's name gets a flag of its own."""
    words = [part for word in words for part in (word.split("=", 1) if word.startswith("--unobserved=") else [word])]
    names_a_file = [os.path.isfile(word) or os.path.splitext(word)[1][1:].isalpha() for word in [*words[1:], ""]]
    pairs = zip(words, names_a_file, strict=False)
    return ["--unobserved-file" if word == "--unobserved" and is_file else word for word, is_file in pairs]


def _is_override(word: str) -> bool:
    key = word.partition("=")[0]
    looks = ("=" in word or word.startswith("~")) and not key.startswith(("-", "/", ".", "~/"))
    return looks and not os.path.exists(word)


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The reading options that were given."""
    options = {
        name: value for name in (*READING, *COUNTS, *SHAPING) if (value := getattr(arguments, name, None)) is not None
    }
    return options | ({"node": options["node"][0]} if len(options.get("node", ())) == 1 else {})


def flag(name: str) -> str:
    if name.startswith("transmission_"):
        return "--transmission"
    return "--" + {"jumps": "jump", "labels": "label"}.get(name, name).replace("_", "-")
