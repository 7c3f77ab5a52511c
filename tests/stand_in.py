"""A device that is not the CPU. It holds real data, refuses what CUDA refuses, and counts what a GPU would pay for.

Importing this changes the whole process, so `on_stand_in.py` runs in one of its own.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from triton.runtime.jit import KernelInterface

aten = torch.ops.aten
_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)
COUNTS = Counter()  # operations, bytes written, uploads, waits and launches
SETTINGS = {"has float64": True, "runs kernels": True, "most bytes": float("inf")}

_READS = aten._local_scalar_dense.default, aten.equal.default, aten.nonzero.default, aten.is_nonzero.default
_INDEXING = aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64 and not SETTINGS["has float64"]:
            raise TypeError("this device does not support float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, **layout, device=DEVICE)
        tensor.values_ = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        return _dispatch(function, arguments, options or {})

    def __repr__(self):
        return f"Held({self.values_})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        raise TypeError("can't convert a tensor on a device to numpy. Use Tensor.cpu()")

    def new_tensor(self, data, dtype=None):
        return _on_cpu(data, dtype=dtype or self.dtype).to(DEVICE)

    def __setitem__(self, index, value):
        super().__setitem__(index, value if isinstance(value, torch.Tensor) else _on_cpu(value, dtype=self.dtype))

    def __deepcopy__(self, memo):
        copied = Held(self.values_.clone())
        return torch.nn.Parameter(copied, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copied


def _bare(tree):
    return tree_map(lambda each: each.values_ if isinstance(each, Held) else each, tree)


def _check_and_count(function, arguments, options, tensors, ends_here):
    strays = [each for each in tensors if not isinstance(each, Held)]
    if function in (aten.copy_.default, aten._to_copy.default):
        source = arguments[function is aten.copy_.default]
        is_to_device = isinstance(arguments[0], Held) if function is aten.copy_.default else ends_here
        COUNTS["waits"] += isinstance(source, Held) and not is_to_device
        COUNTS["uploads"] += is_to_device and not isinstance(source, Held) and source.ndim > 0
    elif function in _INDEXING:
        if not isinstance(arguments[0], Held):
            raise RuntimeError("indices should be either on the CPU or on the same device as the indexed tensor")
        indices = [each for each in arguments[1] if each is not None]
        COUNTS["uploads"] += sum(not isinstance(each, Held) for each in indices)
        COUNTS["waits"] += sum(each.dtype == torch.bool for each in indices)
    elif "device" not in options and any(each.ndim for each in strays):
        raise RuntimeError(f"Expected all tensors to be on the same device in {function}")
    COUNTS["waits"] += function in _READS


def _dispatch(function, arguments, options):
    tensors = [each for each in tree_leaves((arguments, options)) if isinstance(each, torch.Tensor)]
    starts_here, asked = any(isinstance(each, Held) for each in tensors), options.get("device")
    ends_here = starts_here if asked is None else torch.device(asked).type == DEVICE.type
    if not starts_here and not ends_here:
        return function(*arguments, **options)
    if function.namespace == "hawkestorch":  # whose rows stay on the CPU, and whose own steps are what is checked
        with _Factories():
            return function._op_dk(torch.DispatchKey.CompositeExplicitAutograd, *arguments, **options)
    _check_and_count(function, arguments, options, tensors, ends_here)
    result = function(*_bare(arguments), **_bare(options) | ({} if asked is None else {"device": torch.device("cpu")}))
    outputs = [each for each in tree_leaves(result) if isinstance(each, torch.Tensor)]
    if any(each.nbytes > SETTINGS["most bytes"] for each in outputs):
        raise torch.OutOfMemoryError("the stand-in is out of memory")
    if not function.is_view and "empty" not in function.__name__ and function is not aten._unsafe_view.default:
        COUNTS["operations"] += 1
        COUNTS["bytes"] += sum(each.nbytes for each in outputs)
    if function._schema.is_mutable:
        changed = options.get("out", arguments[0])
        if isinstance(changed, Held) and (changed.shape, changed.stride()) != (result.shape, result.stride()):
            return return_and_correct_aliasing(function, arguments, options, Held(result))
        return changed
    return tree_map(lambda each: Held(each) if isinstance(each, torch.Tensor) and ends_here else each, result)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        return _dispatch(function, arguments, options or {})


def _launcher(kernel, grid):
    def launch(*arguments, **options):
        if not all(isinstance(each, Held) for each in tree_leaves((arguments, options)) if torch.is_tensor(each)):
            raise ValueError("a kernel's pointer cannot be accessed from Triton (cpu tensor?)")
        COUNTS["launches"] += 1
        if SETTINGS["runs kernels"]:
            with torch.utils._python_dispatch._disable_current_modes():
                kernel.run(*_bare(arguments), grid=grid, warmup=False, **_bare(options))

    return launch


_on_cpu = torch.tensor
torch.tensor = lambda data, *, device=None, **options: _on_cpu(data, **options).to(device or "cpu")
KernelInterface.__getitem__ = _launcher
torch.autograd.set_multithreading_enabled(False)
torch.__future__.set_swap_module_params_on_conversion(True)
_Factories().__enter__()
