"""`hawkestorch convert`."""

import argparse

from ..analysis.tables import describe
from ..data.reading.convert import convert
from ..data.reading.options import Options
from .arguments import reading_options


def run(arguments: argparse.Namespace) -> None:
    options = Options(**reading_options(arguments))
    events = convert(arguments.files, arguments.out, options, overwrite=bool(arguments.overwrite))
    print(f"Stored {describe(events)}\nWrote {arguments.out}")
