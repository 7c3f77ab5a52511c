"""For each decay, a list of the state's vectors that are not zero, so that a scan can skip the others.

Where events are far apart, or sequences short, most sources have been flushed or never seen. One int64 array holds it
all: for each decay a length and its list, then a flag for each vector. With `listed` false, which is known when
compiling, every vector counts as live and the array is not touched.
"""

from ..jit import inline
from ..simd import LANES, Pointer


def size(num_decays: int, width: int) -> int:
    return num_decays * (2 * width // LANES + 2)


@inline
def _head(k: int, W: int) -> int:
    return k * (W // LANES + 2)  # `add` may write one entry past a full list


@inline
def _flag(at: int, K: int, W: int) -> int:
    return _head(K, W) + at // LANES


@inline
def length(lists: Pointer[int], listed: bool, k: int, W: int) -> int:
    return lists[_head(k, W)] if listed else W // LANES


@inline
def entry(lists: Pointer[int], listed: bool, k: int, j: int, W: int) -> int:
    """Where decay k's j-th live vector starts in the state."""
    return lists[_head(k, W) + 1 + j] if listed else k * W + j * LANES


@inline
def restart(lists: Pointer[int], listed: bool, k: int, W: int) -> None:
    """Empty the list. Its entries stay readable, for a loop that passes each in turn to `keep`."""
    if listed:
        lists[_head(k, W)] = 0


@inline
def keep(lists: Pointer[int], listed: bool, k: int, at: int, alive: bool, K: int, W: int) -> None:
    """List a vector that is not in the list, if it is alive."""
    if listed:
        head = _head(k, W)
        lists[head + 1 + lists[head]] = at
        lists[head] += alive
        lists[_flag(at, K, W)] = alive


@inline
def add(lists: Pointer[int], listed: bool, k: int, at: int, K: int, W: int) -> None:
    if listed:
        keep(lists, listed, k, at, lists[_flag(at, K, W)] == 0, K, W)
        lists[_flag(at, K, W)] = 1
