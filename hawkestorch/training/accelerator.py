"""Which device a fit runs on, and why."""

import contextlib
import copy
import importlib.util
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch

from ..models.model import Model
from ..ops.device import free_devices
from ..optimization.job import Job
from ..optimization.optimizers import Newton
from .estimate import MARGIN, Card, Estimate, estimate_fit
from .training_data import TrainingData

CPU = torch.device("cpu")
_MOST_DETERMINISTIC = 1 << 14  # parameters
_NAMES = ("auto", "cpu", "cuda", "gpu")


class Choice(NamedTuple):
    device: torch.device
    reason: str = ""  # a sentence, if "auto" had a GPU to consider


def is_plain(options: Mapping[str, object]) -> bool:
    """Whether these options of a `Trainer` ask only for one device, for which Lightning is not needed."""
    accelerator = options.get("accelerator", "auto")
    if set(options) - {"accelerator", "devices", "num_nodes"} or accelerator not in _NAMES:
        return False
    if _named_gpu(options) is None:
        return _is_any_one_device(options)
    return accelerator != "cpu" and str(options.get("num_nodes", 1)) == "1"


def _is_any_one_device(options: Mapping[str, object]) -> bool:
    return str(options.get("devices", 1)) == str(options.get("num_nodes", 1)) == "1"


def _named_gpu(options: Mapping[str, object]) -> int | None:
    """The index in `devices=[index]`."""
    match options.get("devices"):
        case [int(index)]:
            return index
    return None


def choose_device(job: Job, events: TrainingData, options: Mapping[str, object]) -> Choice:
    """For `accelerator` "auto", "cpu", "cuda" or "gpu". Only CUDA counts, since Apple's GPU has no float64."""
    choice = _settled_choice(job.model, options)
    if choice is not None:
        return choice
    events.cut_ahead(job.model)
    return _faster_device(planned_for_cpu(job, events), _gpu_for(job.model, options))


def choose_device_for_batches(model: Model, options: Mapping[str, object]) -> Choice:
    reason = "the time of a fit on mini-batches is not estimated; accelerator='gpu' takes the GPU"
    return _settled_choice(model, options) or _cpu_because(reason)


def _settled_choice(model: Model, options: Mapping[str, object]) -> Choice | None:
    """None if the options, the machine and the model leave it open."""
    accelerator = options.get("accelerator", "auto")
    if accelerator == "cpu":
        return Choice(CPU)
    if not torch.cuda.is_available():
        if accelerator != "auto":
            raise ValueError(
                f"accelerator={accelerator!r} needs a CUDA or ROCm GPU, and torch sees none; use 'auto' or 'cpu'"
            )
        return Choice(CPU)
    gpu = _gpu_for(model, options)
    if accelerator != "auto":
        return Choice(gpu)
    if model.backend == "numba":
        return _cpu_because("the model has backend='numba'")
    if model.process.device.type == "cuda":
        return _gpu_because(gpu, "the model is on it")
    if model.backend != "auto":
        return _gpu_because(gpu, f"the model has backend={model.backend!r}")
    if not _is_any_one_device(options):
        return _gpu_because(gpu, "devices or num_nodes asks for it")
    return None


def _gpu_for(model: Model, options: Mapping[str, object]) -> torch.device:
    index = _named_gpu(options)
    if index is None:
        return model.process.device if model.process.device.type == "cuda" else torch.device("cuda", 0)
    if not 0 <= index < torch.cuda.device_count():
        raise ValueError(f"devices=[{index}] names no GPU: torch sees {torch.cuda.device_count()}, counted from 0")
    return torch.device("cuda", index)


def planned_for_cpu(job: Job, events: TrainingData) -> Job:
    """A copy of the job, with the optimiser that it would have on the CPU. The model is left as it is."""
    planned = copy.copy(job)
    planned.shard = events.shard
    planned.summary = events.summary
    planned.device = CPU
    planned.optimizer = Newton()
    with contextlib.suppress(ValueError):  # the fit itself refuses what it cannot do, on the device that it gets
        planned.choose(job.asked)
    return planned


def _faster_device(job: Job, gpu: torch.device) -> Choice:
    """The questions come in order of cost, so that a small fit starts neither CUDA nor Triton."""
    work = job.model.engine.work_on_gpu(len(job.shard.timeline))
    if work is None:
        return _cpu_because("there are no GPU kernels for this model and data")
    if (need := _need_of_cpu(job)) is not None:
        return _cpu_because(need)
    estimate = estimate_fit(job, work)
    if not estimate.favours(None):
        return _cpu_because(_comparison(estimate, None))
    if importlib.util.find_spec("triton") is None:
        return _cpu_because("the GPU kernels need Triton, which is not installed")
    try:
        card = Card.at(gpu)
        if not estimate.favours(card):
            return _cpu_because(_comparison(estimate, card))
        free_bytes = torch.cuda.mem_get_info(gpu)[0]
    except RuntimeError as error:  # as from a card that another process holds for itself
        first_line = str(error).partition("\n")[0]
        return _cpu_because(f"the GPU could not be started ({first_line})")
    if 2 * estimate.device_bytes > free_bytes:  # a pass needs room of its own
        return _cpu_because(f"the fit may not fit in the {free_bytes / 2**30:.1f} GiB that are free on the {card.name}")
    if not _kernels_work(job.model, gpu):
        return _cpu_because(f"the kernels failed their check on the {card.name}")
    return _gpu_because(gpu, _comparison(estimate, card))


def _need_of_cpu(job: Job) -> str | None:
    """What in the fit a GPU could not take over."""
    if not job.num_parameters:
        return "the model has nothing to learn"
    if isinstance(job.asked, Newton):
        return "optimizer='newton' runs only there"
    if job.per_link is not None:
        return "PerLink chooses its links there"
    if torch.are_deterministic_algorithms_enabled() and job.num_parameters > _MOST_DETERMINISTIC:
        return "torch is set to be deterministic, and a GPU would then sum so large a gradient in very few programs"
    if job.takes_inhibitions_step or job.method_name().startswith("held newton"):
        return "this model has a solver of its own there"
    return None


def _kernels_work(model: Model, gpu: torch.device) -> bool:
    """The engine runs the first-use check of the kernels that this model needs."""
    with moved_to(model, gpu):
        return model.engine.backend_in_use() == "triton"


def _comparison(estimate: Estimate, card: Card | None) -> str:
    on_gpu = _seconds_text(estimate.gpu_seconds(card))
    on_gpu = f"at least {on_gpu} on any GPU" if card is None else f"{on_gpu} on the {card.name}"
    text = f"the fit was estimated at {_seconds_text(estimate.cpu_seconds)} on the CPU and {on_gpu}, start-up included"
    if estimate.gpu_seconds(card) < estimate.cpu_seconds and not estimate.favours(card):
        return f"{text}, and a gain of less than {MARGIN} times outside the search for decays is too uncertain"
    return text


def _seconds_text(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def _cpu_because(reason: str) -> Choice:
    return Choice(CPU, f"The CPU was chosen, because {reason}.")


def _gpu_because(gpu: torch.device, reason: str) -> Choice:
    return Choice(gpu, f"The GPU was chosen, because {reason}.")


@contextlib.contextmanager
def moved_to(model: Model, device: torch.device) -> Iterator[None]:
    """Afterwards the model is back where it was, and what its passes put on the device is freed."""
    home = model.process.device
    if home == device == CPU:
        yield
        return
    try:
        # Triton launches on the current GPU, wherever its arguments are.
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            model.to(device)
            yield
    finally:
        model.to(home)
        free_devices()
