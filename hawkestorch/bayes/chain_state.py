"""A chain's state as JSON and arrays, and back: its attributes, down to arrays, numbers and random streams.

A state is read into a fresh chain, which gives every class, so a file names no code. A class lists under `rebuilt` the
attributes that are left out because the fresh chain has them right. Arrays that change must not be views of each other.
"""

import copy
from typing import TypeVar, cast

import numpy as np

Value = TypeVar("Value")


class Packer:
    """An array that several chains share is kept once."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.names: dict[int, str] = {}

    def _name_of(self, array: np.ndarray) -> str:
        name = self.names.setdefault(id(array), str(len(self.names)))
        self.arrays[name] = array
        return name

    def packed(self, value: object) -> object:
        """None stands for what never changes."""
        match value:
            case np.ndarray():
                return {"array": self._name_of(value)} if value.flags.writeable else None
            case np.generic():
                return {"number": value.item(), "dtype": value.dtype.name}
            case None | int() | float() | str():
                return value
            case np.random.Generator():
                return {"stream": self.packed(value.bit_generator.state)}
            case list() if _is_table(value):
                return {"rows": self._name_of(np.array(value))}
            case list() | tuple():
                return [self.packed(item) for item in value]
        return {"fields": {name: self.packed(item) for name, item in _fields_of(value).items()}}


def _is_table(items: list[object]) -> bool:
    """Whether they are vectors of one length, which are quicker to write as one array."""
    shapes = {item.shape if isinstance(item, np.ndarray) else () for item in items}
    return len(shapes) == 1 and len(shapes.pop()) == 1


def _fields_of(value: object) -> dict[str, object]:
    fields = value if isinstance(value, dict) else vars(value)
    return {name: item for name, item in fields.items() if name not in getattr(value, "rebuilt", ())}


def unpacked(state: object, arrays: dict[str, np.ndarray], fresh: Value) -> Value:
    """A copy of `fresh` in that state. It raises a `ValueError` if the state is of something else."""
    return cast(Value, _unpacked(state, arrays, fresh))


def _unpacked(state: object, arrays: dict[str, np.ndarray], fresh: object) -> object:
    match state:
        case None:
            return fresh
        case int() | float() | str():
            return state
        case {"array": name}:
            return arrays[name]
        case {"rows": name}:
            return list(arrays[name])
        case {"number": number, "dtype": dtype}:
            return np.dtype(dtype).type(number)
        case {"stream": own} if isinstance(fresh, np.random.Generator):
            stream = copy.deepcopy(fresh)
            stream.bit_generator.state = unpacked(own, arrays, fresh.bit_generator.state)
            return stream
        case [*items] if isinstance(fresh, list):  # whose length may have changed, and whose items are all alike
            return [_unpacked(item, arrays, fresh[min(place, len(fresh) - 1)]) for place, item in enumerate(items)]
        case [*items] if isinstance(fresh, tuple):
            restored = (_unpacked(item, arrays, own) for item, own in zip(items, fresh, strict=True))
            return getattr(fresh, "_make", tuple)(restored)
        case {"fields": dict(fields)} if fields.keys() == _fields_of(fresh).keys():
            whole = copy.copy(fresh)
            own = whole if isinstance(whole, dict) else vars(whole)
            own.update({name: _unpacked(item, arrays, own[name]) for name, item in fields.items()})
            return whole
    raise ValueError(f"it does not hold the state of this version's {type(fresh).__name__}")
