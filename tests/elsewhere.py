"""A stand-in for a GPU: tensors that hold their values on the CPU, but claim another device.

Meta tensors have no values, so no check of an input could run on them. These refuse what CUDA's
refuse: to meet a CPU tensor that is no scalar and no index, and to become a NumPy array.
"""

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
_MAY_MIX = {"copy_", "expand_as", "reshape_as", "view_as", "type_as", "new_tensor"}


class Elsewhere(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @property
    def device(self):
        return DEVICE


class StandIn(TorchFunctionMode):
    """Within this, what is asked for on `DEVICE`, or computed from an `Elsewhere`, is one."""

    def __torch_function__(self, function, _, given=(), named=None):
        name, named = getattr(function, "__name__", ""), dict(named or {})
        tensors = [one for one in tree_leaves((given, named)) if isinstance(one, Tensor)]
        is_there = any(isinstance(one, Elsewhere) for one in tensors)
        if name == "numpy" and is_there and not named.get("force"):
            raise TypeError("A tensor on another device cannot become a NumPy array.")
        target = _target(name, given, named)
        if target is None and is_there and name not in _MAY_MIX:
            _require_one_device(name, given, tensors)
        given = [torch.device("cpu") if _is_device(one) else one for one in given]
        named |= {"device": "cpu"} if named.get("device") else {}
        result = function(*tree_map_only(Elsewhere, _readable(name), given), **named)
        if name.endswith("_") and name != "__get__" and result is (given or [None])[0]:
            return result
        is_there = is_there if target is None else target == DEVICE
        return tree_map_only(Tensor, lambda one: _placed(one, is_there), result)


def moved(module):
    """As `module.to(device)`."""
    for part in module.modules():
        for name, value in part._parameters.items():
            if value is not None and not isinstance(value, Elsewhere):
                there = value.detach().as_subclass(Elsewhere)
                part._parameters[name] = nn.Parameter(there, value.requires_grad)
        part._buffers.update({name: value.to(DEVICE) for name, value in part._buffers.items()})
    return module


def _is_device(value):
    return isinstance(value, torch.device)


def _target(name, given, named):
    """The device that the call names, if it names one."""
    if name == "cpu":
        return torch.device("cpu")
    places = [named.get("device"), *(given[1:] if name == "to" else ())]
    for place in places:
        if isinstance(place, Tensor | torch.device) or place in ("cpu", "meta"):
            return place.device if isinstance(place, Tensor) else torch.device(place)
    return None


def _require_one_device(name, given, tensors):
    if name in ("__getitem__", "__setitem__") and isinstance(given[0], Elsewhere):
        tensors = [one for one in given[2:] if isinstance(one, Tensor)]
    for one in tensors:
        if not isinstance(one, Elsewhere) and one.dim():
            raise RuntimeError(f"{name} got a stray CPU tensor of the shape {list(one.shape)}.")


def _readable(name):
    return lambda one: one.as_subclass(Tensor) if name in ("tolist", "numpy") else one


def _placed(tensor, is_there):
    if isinstance(tensor, Elsewhere) == is_there:
        return tensor
    return tensor.as_subclass(Elsewhere if is_there else Tensor)
