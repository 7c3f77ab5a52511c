"""The recursion of the scan with gates."""

import numpy as np

from ..jit import jit


@jit
def run_recursion(links: np.ndarray, values: np.ndarray, is_reversed: bool) -> None:
    """In place, on `[B, L, D]`. Link i joins row i − 1 and row i, in either direction."""
    num_sequences, length, width = values.shape
    for sequence in range(num_sequences):
        for step in range(1, length):
            row = length - step if is_reversed else step
            link = links[sequence, row]
            source = values[sequence, row if is_reversed else row - 1]
            target = values[sequence, row - 1 if is_reversed else row]
            for entry in range(width):
                target[entry] += link[entry] * source[entry]
