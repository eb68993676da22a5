"""A GPU for machines without one.

Meta and fake tensors hold no numbers, so no training runs on them. Here tensors stay on the CPU,
but their storage is marked as being on "cuda", and whatever CUDA would refuse is refused.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
# These take tensors of two devices, and their result, if any, is on the first one's.
CROSSING = {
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
        there = any(map(on_gpu, given))
        if name in CROSSING or name.startswith("new_"):
            there = bool(given) and on_gpu(given[0])
            indexed = name in ("__getitem__", "__setitem__") and not there
            assert not (indexed and any(on_gpu(t) and t.dim() for t in tensors(args[1]))), name
        elif kwargs.get("device") is None:
            assert not (there and any(t.dim() and not on_gpu(t) for t in given)), (
                f"{name} got tensors on two devices"
            )
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
            if name in ("as_tensor", "tensor") and not (given and on_gpu(given[0]) == there):
                return self.marked(function(*args, **kwargs).clone(), there)
        assert not (there and kwargs.get("generator")), f"{name} got a generator of the CPU"
        return self.marked(function(*args, **kwargs), there, given)

    def moved(self, name, args, kwargs):
        tensor, *rest = args
        copy = kwargs.pop("copy", False)
        if name != "to":
            there, dtype = name == "cuda", None
        elif rest and isinstance(rest[0], torch.Tensor):
            there, dtype = on_gpu(rest[0]), rest[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*rest, **kwargs)
            there = on_gpu(tensor) if device is None else device.type == "cuda"
        return self.marked(tensor.to(CPU, dtype, copy=copy or there != on_gpu(tensor)), there)

    @staticmethod
    def marked(result, there, given=()):
        for tensor in tensors(result) if there else ():
            if not any(storage(tensor) is storage(old) for old in given):  # views stay put
                storage(tensor).on_gpu = True
        return result
