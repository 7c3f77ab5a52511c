"""What a constructor says of an argument that it does not take, which is mostly another family's."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec

from ..support.display import joined_text

Arguments = ParamSpec("Arguments")
_TAKEN: dict[str, list[str]] = {}  # the arguments of each family


def explaining_keywords(constructor: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """For a family's `__init__`."""
    family = constructor.__qualname__.partition(".")[0]
    _TAKEN[family] = list(inspect.signature(constructor).parameters)[1:]

    @functools.wraps(constructor)
    def checked(*values: Arguments.args, **named: Arguments.kwargs) -> None:
        for name in named:
            if name not in _TAKEN[family]:
                raise TypeError(_refusal(family, name))
        constructor(*values, **named)

    return checked


def _refusal(family: str, name: str) -> str:
    others = [f"ht.{other}" for other, names in _TAKEN.items() if name in names]
    if others:
        return (
            f"{family} cannot be combined with {name}=, which is for {joined_text(others)} only. The nearest that "
            f"works is {others[0]}({name}=...), or ht.{family} without it"
        )
    close = difflib.get_close_matches(name, _TAKEN[family], 1)
    advice = f"did you mean {close[0]}=?" if close else f"it takes {joined_text(_TAKEN[family])}"
    return f"{family} has no argument {name}=; {advice}"
