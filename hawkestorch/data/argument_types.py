"""The kinds of value that the public functions take. Each is checked and converted where it comes in."""

import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .labels import Label

Date: TypeAlias = str | datetime.date | np.datetime64
Moment: TypeAlias = float | Date
"""A time on the data's clock, or a date."""
Moments: TypeAlias = Moment | Sequence[Moment] | ArrayLike
Length: TypeAlias = float | str | datetime.timedelta | np.timedelta64
"""A length of time: a number, a `Timedelta` or words such as "1 week"."""
Widths: TypeAlias = Length | Sequence[Length] | Mapping[Label, Length] | np.ndarray
"""One for all nodes, or one for each."""
Nodes: TypeAlias = Label | Iterable[Label]
Seed: TypeAlias = int | np.random.Generator | None
Bound: TypeAlias = Moments | Mapping[Label, Moment]
"""An edge of the windows: one for all sequences, one for each, or the name of a column."""
TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Sequence[ArrayLike]
"""A file, a data frame, or a list with an array of times for each node."""
