"""Putting another part in the place of one of a model's, as `model.excitation = other` does."""

from torch import nn

from ..parts.baselines import Baseline
from ..parts.excitations import Dense, Excitation, Masked, built
from ..parts.kernels import Spline
from ..parts.kernels.base import Kernel
from ..parts.process import Process
from ..parts.quantity import Quantity

PART_NAMES = {"baseline", "excitation", "kernel", "decay", "response", "renewal", "transmission"}
PART_NAMES |= {"overdispersion", "profile", "mark_coefficient"}


def holds(process: Process, part: object) -> bool:
    return any(each is part for each in process.modules())


def replace_part(process: Process, old: object, new: object) -> None:
    """Make the process use `new` wherever it used `old`. If it cannot, it stays as it was, and the error says why."""
    if old is process.baseline and isinstance(new, Baseline):
        _ready_baseline(process, new)
    elif not process.is_excited and old is not process.baseline:
        raise ValueError("a Poisson model has only a baseline")
    elif old is process.excitation and isinstance(new, Excitation):
        _ready_excitation(process, new)
    elif old is process.kernel and isinstance(new, Kernel) and type(new) is type(old):
        if new.num_components != process.kernel.num_components:
            raise ValueError(f"the model's kernel has {process.kernel.num_components} component(s)")
        new.attach_to(process.num_nodes)
    elif isinstance(old, Quantity) and isinstance(new, Quantity):
        if (new.kind, new().shape) != (old.kind, old().shape) or old.mask is not None or new.mask is not None:
            raise ValueError(f"it must be {old.kind} and of shape {list(old().shape)}, and neither may have a mask")
    else:
        raise ValueError(f"a {type(new).__name__} cannot stand in that place in this model")
    assert isinstance(new, nn.Module)
    new.to(process.device, process.dtype)
    for module in list(process.modules()):
        for name, child in list(module.named_children()):
            if child is old:
                setattr(module, name, new)
    if isinstance(process.kernel, Spline) and isinstance(new, Excitation | Kernel):
        process.kernel.is_free = False  # since other knots would start the excitation afresh
    process.set_clock_of_parts(process.clock)
    process.set_labels_of_parts(process.given_labels)


def _ready_baseline(process: Process, new: Baseline) -> None:
    if not new.is_constant and (process.profile or process.season):
        raise ValueError("a model with a profile takes only a constant baseline")
    if process.response is not None and not process.kernel.is_in_bins and new.points_per_panel() > 1:
        raise ValueError("on events, a model with a response takes only a baseline of steps")
    new.attach_to(process.num_nodes)
    if process.renewal is not None:
        process.renewal.join(process.num_nodes, new, process.renewal.mask)


def _ready_excitation(process: Process, new: Excitation) -> None:
    is_signed = process.response is not None
    if is_signed and type(new) not in (Dense, Masked):
        raise ValueError("a model with a response takes only a dense or a masked excitation")
    if isinstance(new, Dense):
        if is_signed and not hasattr(new, "value"):
            new.allow_inhibition()
        if (new.kind == "real") != is_signed:
            raise ValueError("a model's links are signed if it has a response, and only then")
    built(new, process.num_nodes, process.excitation.factors()[0].shape[2])
