"""Checking the arguments of the likelihood."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..support.arguments import as_array, as_floats, is_one_of, require, warn_caller
from .modes import is_autocast


def is_by_sequence(reduction: object) -> bool:
    if not is_one_of(reduction, "sum", "sequence"):
        raise ValueError(f'reduction must be "sum" or "sequence"; got {reduction!r}')
    return reduction == "sequence"


def as_tensors(given: dict[str, Tensor | ArrayLike]) -> dict[str, Tensor]:
    """Of one dtype. Under autocast a network gives several, of which this takes the best, and at least float32."""
    given = {name: _stacked(value) for name, value in given.items()}
    tensors = {name: value for name, value in given.items() if isinstance(value, Tensor)}
    devices = [value.device for value in tensors.values()]
    dtypes = [value.dtype for name, value in tensors.items() if name != "weights"] or [torch.float64]
    device = devices[0] if devices else torch.device("cpu")
    dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    is_alike = all(each.is_floating_point if is_autocast(device) else each == dtype for each in dtypes)
    if not is_alike or any(each != device for each in devices):
        found = ", ".join(f"{name} in {value.dtype} on {value.device}" for name, value in tensors.items())
        raise ValueError(
            "baseline, excitation and decay must be all float64 or all float32, unless under torch.autocast, and on "
            f"one device with any weights; got {found}"
        )

    def converted(name: str, value: Tensor | ArrayLike) -> Tensor:
        if isinstance(value, Tensor):
            if value.is_complex():
                raise ValueError(f"{name} must be real numbers; got values of type {value.dtype}")
            return value if name == "weights" else value.to(dtype)
        if torch.compiler.is_compiling():
            return torch.as_tensor(value, dtype=dtype, device=device)
        array = as_array(name, value) if name == "weights" else as_floats(name, value)  # the padding may be NaN
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} must be real numbers; got values of type {array.dtype}")
        return torch.tensor(array, dtype=dtype, device=device)

    return {name: converted(name, value) for name, value in given.items()}


def _stacked(value: Tensor | ArrayLike) -> Tensor | ArrayLike:
    """A list of tensors, such as a baseline for each sequence, keeps its gradients."""
    if not isinstance(value, list | tuple):
        return value
    tensors = [each for each in value if isinstance(each, Tensor)]
    if not any(each.requires_grad for each in tensors):
        return value
    if len(tensors) < len(value) or any(each.shape != tensors[0].shape for each in tensors):
        raise ValueError("a list with a tensor that requires a gradient must hold only tensors, all of one shape")
    return torch.stack(tensors)


def require_shapes(baseline: Tensor, excitation: Tensor, decay: Tensor, num_sequences: int, nodes: int) -> None:
    decays = decay.shape[-1] if decay.ndim else 0
    if decays == 0 or not _has_shape(decay, [decays], [num_sequences, decays], [nodes, nodes, decays]):
        raise ValueError(
            f"decay must have shape [K], [{num_sequences}, K] for each sequence or [{nodes}, {nodes}, K] for each "
            f"pair; got {list(decay.shape)}"
        )
    for name, value, shape in ("baseline", baseline, [nodes]), ("excitation", excitation, [nodes, nodes, decays]):
        if not _has_shape(value, shape, [num_sequences, *shape]):
            raise ValueError(
                f"{name} must have shape {shape} for these events and decays, or {[num_sequences, *shape]} for each "
                f"sequence; got {list(value.shape)}"
            )


def _has_shape(tensor: Tensor, *shapes: list[int]) -> bool:
    """Size by size, since the compiler takes a list of symbolic sizes to differ from one of numbers."""
    alike = [shape for shape in shapes if len(shape) == tensor.ndim]
    return any(all(size == wanted for size, wanted in zip(tensor.shape, shape, strict=True)) for shape in alike)


def require_signs(parameters: dict[str, Tensor]) -> None:
    """One wait for the device, before the pass. Models skip it, since their parameters cannot go wrong."""
    ranges = torch.stack([torch.stack(value.detach().aminmax()) for value in parameters.values()]).tolist()
    for (name, value), (least, most) in zip(parameters.items(), ranges, strict=True):
        if not (least > 0 or (least == 0 and name != "decay")) or most == torch.inf:
            require_sign(name, value.detach(), strict=name == "decay")


def require_sign(name: str, value: Tensor | ArrayLike, strict: bool) -> None:
    array = as_floats(name, value)
    require(array > 0 if strict else array >= 0, f"{name} must {'be positive' if strict else 'not be negative'}", array)


def warn_of_unused_marks() -> None:
    warn_caller(
        "The events have marks, which ht.ops.log_likelihood does not use. Pass weights=, such as "
        "events.to_padded().marks or any function of them, or use a model with a mark_effect"
    )
