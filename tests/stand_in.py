"""A device with real values that is as strict as a GPU, and a process group that is as strict as NCCL.

Its tensors live on the CPU with a mark on their storage. They report the device cpu:1, are not `is_cpu`, cannot meet
an unmarked operand, and cannot become NumPy arrays.
"""

import threading
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
import torch.distributed as dist
from pytorch_lightning.accelerators import CPUAccelerator
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("cpu", 1)
TAKE_CPU_OPERANDS = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "is_set_to"}


class WrongDeviceError(AssertionError):
    pass


def is_marked(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.layout == torch.strided and hasattr(tensor.untyped_storage(), "stands_in")


def marked(tensor):
    with torch._C.DisableTorchFunction():
        tensor.untyped_storage().stands_in = True
    return tensor


def moved(tensor, to_stand_in):
    if is_marked(tensor) == to_stand_in:
        return tensor
    return marked(tensor.clone()) if to_stand_in else tensor.clone()


def destination(name, args, kwargs):
    """True for the stand-in, False for the CPU, and None if the call names no device."""
    named = [kwargs.get("device"), *(args[1:] if name == "to" else ())]
    for place in named:
        if isinstance(place, torch.Tensor):
            return is_marked(place)
        if isinstance(place, str | torch.device):
            return torch.device(place) == DEVICE
    return False if name == "cpu" else None


class StandIn(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        is_here = any(map(is_marked, tensors))
        if name == "__get__" and is_here:
            attribute = getattr(function.__self__, "__name__", "")
            if attribute in ("device", "is_cpu"):
                return DEVICE if attribute == "device" else False
        if name in ("numpy", "__array__") and is_here:
            raise WrongDeviceError("A tensor on the device was read as a NumPy array.")

        wanted = destination(name, args, kwargs)
        if is_here and wanted is None and name not in TAKE_CPU_OPERANDS:
            if name in ("__getitem__", "__setitem__"):  # indices may be on the CPU
                operands = [args[0], *(x for x in args[2:] if isinstance(x, torch.Tensor))]
            else:
                operands = tensors
            if any(x.ndim and not is_marked(x) for x in operands) or "generator" in kwargs:
                raise WrongDeviceError(f"{name} has operands on the CPU and on the device.")

        result = function(*args, **kwargs)
        if wanted is not None and isinstance(result, torch.Tensor):
            is_shared = any(result.data_ptr() == x.data_ptr() for x in tensors)
            return moved(result, wanted) if is_shared or not wanted else marked(result)
        if is_here and name != "copy_" and not (name.endswith("_") and not name.endswith("__") and result is args[0]):
            tree_map_only(torch.Tensor, marked, result if isinstance(result, torch.Tensor) else _plain(result))
        return result


def _plain(result):
    return tuple(result) if isinstance(result, tuple | list) else ()


def _like_nccl(collective):
    def checked(*args, **kwargs):
        is_other_group = any(isinstance(x, dist.ProcessGroup) and x is not dist.group.WORLD for x in args)
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        if not is_other_group and not all(map(is_marked, tensors)):
            raise WrongDeviceError(f"{collective.__name__} got a tensor on the CPU.")
        return collective(*args, **kwargs)

    return checked


def _in_every_thread(run):
    def with_stand_in(thread):
        with StandIn():
            run(thread)

    return with_stand_in


def _in_backward(apply):
    """The engine leaves the mode, and makes its gradients unmarked."""

    def with_stand_in(context, *gradients):
        with StandIn():
            return apply(context, *tree_map_only(torch.Tensor, marked, gradients))

    return with_stand_in


@contextmanager
def standing_in():
    """Lightning takes the stand-in as its root device."""
    replacements = [
        (CPUAccelerator, "get_parallel_devices", staticmethod(lambda devices: [DEVICE])),
        (threading.Thread, "run", _in_every_thread(threading.Thread.run)),
        (BackwardCFunction, "apply", _in_backward(BackwardCFunction.apply)),
        *((dist, name, _like_nccl(getattr(dist, name))) for name in ("all_reduce", "all_gather", "broadcast")),
    ]
    with ExitStack() as stack:
        for replacement in replacements:
            stack.enter_context(patch.object(*replacement))
        with StandIn():
            yield DEVICE
