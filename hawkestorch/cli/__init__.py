"""The `hawkestorch` command. Nothing heavy is imported until the arguments have been parsed."""

import codecs
import contextlib
import gc
import importlib
import io
import os
import sys
from collections.abc import Iterator, Sequence

from ..support.process_wide import warnings_shown_by
from .ahead import compiling_ahead
from .arguments import parse

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Warnings and bad input as single messages. HAWKESTORCH_TRACEBACK=1 brings the traceback back."""

    def show(message: str, _: type[Warning]) -> None:
        print(f"warning: {message}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):  # a label that the terminal cannot show must not end a run
        ascii_only = codecs.lookup(sys.stdout.encoding).name == "ascii"
        sys.stdout.reconfigure(encoding="utf-8" if ascii_only else None, errors="backslashreplace")
    with warnings_shown_by(show):
        try:
            yield
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            sys.exit(130)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(141)
        except (ValueError, TypeError, OSError, MemoryError) as error:
            if os.environ.get("HAWKESTORCH_TRACEBACK") == "1":
                raise
            message = error.strerror if isinstance(error, OSError) and error.errno and not error.filename else error
            print(f"error: {message or 'out of memory'}", file=sys.stderr)
            sys.exit(1)


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Torch, Lightning and Numba create many objects that last. Searching them for garbage costs seconds."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.freeze()  # which spares the search at the interpreter's exit


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse(sys.argv[1:] if argv is None else list(argv))
    with plain_errors(), contextlib.ExitStack() as stack:
        if argv is None:  # only when the process is ours
            stack.enter_context(_seldom_collecting())
            stack.enter_context(compiling_ahead(arguments))
        importlib.import_module(f".{arguments.command}", __name__).run(arguments)
