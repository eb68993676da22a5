"""A simulated GPU, to test device placement on machines without one.

PyTorch's meta and fake tensors hold no values, so training cannot run on them. Here tensors stay on
the CPU, but their storage is marked as "cuda", and operations that CUDA would reject raise errors.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
# These functions accept tensors on different devices. Any result is on the first tensor's device.
CROSS_DEVICE = {
    *("copy_", "__getitem__", "__setitem__", "_has_compatible_shallow_copy_type", "__set__"),
    *("expand_as", "view_as", "reshape_as", "is_same_size", "module_load", "__deepcopy__"),
}


def storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    if tensor.layout != torch.strided:
        tensor = tensor._values() if tensor.is_sparse else tensor.values()
    return tensor.untyped_storage()


def on_gpu(tensor):
    return getattr(storage(tensor), "on_gpu", False)


def tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class FakeGPU(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        given = tensors((args, kwargs))
        if name == "__get__" and function.__self__.__name__ == "device":
            return CUDA if on_gpu(args[0]) else CPU
        if name == "_parse_to" and given and on_gpu(given[0]):
            return function(CUDA, given[0].dtype)
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda"):
            return self.moved(name, args, kwargs)
        if name in ("numpy", "__array__") and on_gpu(args[0]) and not kwargs.get("force"):
            raise TypeError("a CUDA tensor cannot become a NumPy array")
        to_gpu = any(map(on_gpu, given))
        if name in CROSS_DEVICE or name.startswith("new_"):
            to_gpu = bool(given) and on_gpu(given[0])
            indexed = name in ("__getitem__", "__setitem__") and not to_gpu
            assert not (indexed and any(on_gpu(t) and t.dim() for t in tensors(args[1]))), name
        elif kwargs.get("device") is None:
            assert not (to_gpu and any(t.dim() and not on_gpu(t) for t in given)), (
                f"{name} got tensors on two devices"
            )
        if kwargs.get("device") is not None:
            to_gpu, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
            if name in ("as_tensor", "tensor") and not (given and on_gpu(given[0]) == to_gpu):
                return self.marked(function(*args, **kwargs).clone(), to_gpu)
        assert not (to_gpu and kwargs.get("generator")), f"{name} got a generator of the CPU"
        return self.marked(function(*args, **kwargs), to_gpu, given)

    def moved(self, name, args, kwargs):
        tensor, *rest = args
        copy = kwargs.pop("copy", False)
        if name != "to":
            to_gpu, dtype = name == "cuda", None
        elif rest and isinstance(rest[0], torch.Tensor):
            to_gpu, dtype = on_gpu(rest[0]), rest[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*rest, **kwargs)
            to_gpu = on_gpu(tensor) if device is None else device.type == "cuda"
        return self.marked(tensor.to(CPU, dtype, copy=copy or to_gpu != on_gpu(tensor)), to_gpu)

    @staticmethod
    def marked(result, to_gpu, given=()):
        for tensor in tensors(result) if to_gpu else ():
            if not any(storage(tensor) is storage(old) for old in given):  # a view keeps its device
                storage(tensor).on_gpu = True
        return result
