"""A pretend CUDA device. Its tensors hold CPU data and report `cuda`. It refuses mixed devices, and notes each wait.

A tensor is on the device if its storage is marked, so autograd, vmap and the recorder see plain tensors. A graph repeats the
operations that were captured and no Python, as a real one does.
"""

import contextlib
import sys
import types
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmanifold_bayes import _constants
from torchmanifold_bayes._torch_private import DispatchMode
from torchmanifold_bayes.recording import cuda_graphs
from torchmanifold_bayes.recording.recorder import tensors_in

# It stands for torch, so its `try` blocks must not be taken for those of a density's author.
__name__ = "torch.pretend_cuda"
CUDA, CPU, HostGenerator = torch.device("cuda", 0), torch.device("cpu"), torch.Generator
READS = {
    "_local_scalar_dense",
    "equal",
    "nonzero",
    "masked_select",
    "_unique2",
    "unique_dim",
    "bincount",
    "allclose",
    "item",
}
READS |= {
    "_linalg_check_errors",
    "_linalg_svd",
    "_linalg_eigh",
    "linalg_eig",
    "linalg_matrix_exp",
    "linalg_lstsq",
    "is_nonzero",
}
READS |= {
    "cholesky_inverse",
    "linalg_cholesky",
    "linalg_inv",
    "linalg_solve",
    "linalg_svd",
    "linalg_eigh",
    "linalg_svdvals",
}
BY_LU = {
    "linalg_inv_ex",
    "_linalg_solve_ex",
    "linalg_solve_ex",
    "_linalg_slogdet",
    "linalg_slogdet",
    "_linalg_det",
}
MAY_MIX = {
    "copy_",
    "to",
    "type_as",
    "expand_as",
    "view_as",
    "reshape_as",
    "__set__",
    "_has_compatible_shallow_copy_type",
}
INDEXING = {"__getitem__", "__setitem__", "index", "index_put_", "index_put"}
PROPERTIES = {Tensor.device: CUDA, Tensor.is_cuda: True, Tensor.is_cpu: False}


def _storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        try:
            values = (
                tensor._values() if tensor.is_sparse else tensor.values() if tensor.is_sparse_csr else tensor
            )
            return values.untyped_storage()
        except (NotImplementedError, RuntimeError):
            return types.SimpleNamespace()


def is_on_device(tensor):
    return getattr(_storage(tensor), "is_pretend", False)


class Generator(
    HostGenerator,
    metaclass=type(
        "Any", (type(HostGenerator),), {"__instancecheck__": lambda _, x: isinstance(x, HostGenerator)}
    ),
):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        with contextlib.suppress(TypeError):
            super().__init__()
        self.place = CUDA if torch.device(device).type == "cuda" else CPU

    @property
    def device(self):
        return self.place


def _named_device(name, args, kwargs):
    """The device that a call asks for, with its arguments as a CPU takes them."""
    asked = kwargs.get("device")
    kwargs = kwargs | {"device": CPU} if asked is not None and torch.device(asked).type == "cuda" else kwargs
    if name in ("to", "type_as", "_parse_to") and len(args) > 1:
        if isinstance(args[1], str | torch.device):
            asked, args = (
                args[1],
                (args[0], CPU if torch.device(args[1]).type == "cuda" else args[1], *args[2:]),
            )
        elif isinstance(args[1], Tensor):
            asked = CUDA if is_on_device(args[1]) else CPU
    asked = name if name in ("cpu", "cuda") else asked
    return asked and torch.device(asked).type, args, kwargs


class _Functions(TorchFunctionMode):
    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs, device = getattr(function, "__name__", ""), kwargs or {}, self.device
        if name == "__get__" and function.__self__ in PROPERTIES:
            return PROPERTIES[function.__self__] if is_on_device(args[0]) else function(*args)
        if name in ("device", "_parse_to") or (
            name == "__get__" and function.__self__.__name__ not in ("T", "mT", "data")
        ):
            return function(*args, **kwargs)
        tensors = tensors_in((args, kwargs))
        marks = [is_on_device(tensor) for tensor in tensors]
        # A replayed operation names the device that the recorder saw, beneath the pretence.
        is_replayed = isinstance(function, torch._ops.OpOverload)
        asked, args, kwargs = (None, args, kwargs) if is_replayed else _named_device(name, args, kwargs)
        is_there = asked == "cuda" if asked else any(marks)
        hosts = [t for t, mark in zip(tensors, marks, strict=True) if not mark and t.ndim and t.numel()]
        is_copy = name == "__setitem__" and not tensors_in(args[1])
        if any(marks) and hosts and not (name in MAY_MIX or is_copy or (name in INDEXING and marks[0])):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} got cuda:0 and cpu."
            )
        if (source := kwargs.get("generator")) is not None and (source.device.type == "cuda") != is_there:
            raise RuntimeError(
                f"Expected a generator of the tensor's device in {name}, but found {source.device}."
            )
        if name in ("numpy", "__array__") and marks[0] and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        moves = bool(
            asked and marks and marks[0] != is_there and name in ("to", "cpu", "cuda", "type_as", "as_tensor")
        )
        crosses = name in ("copy_", *INDEXING) and any(marks) and bool(hosts or not marks[0])
        sends = is_there and name in ("tensor", "as_tensor", "new_tensor") and not is_on_device_arg(args[-1])
        if moves or crosses or sends or (name in ("tolist", "numpy") and marks[0]):
            device.wait(name)
        before, device.is_running = device.is_running, is_there and not (name == "copy_" and not marks[0])
        try:
            result = args[0] if name == "cuda" else function(*args, **kwargs)
            # On a CPU the result may share memory with what it was made from.
            result = result.clone() if moves or sends else result
        finally:
            device.is_running = before
        if is_there:
            given = {id(_storage(t)) for t, mark in zip(tensors, marks, strict=True) if not mark}
            for storage in map(_storage, tensors_in(result)):
                if id(storage) not in given:
                    storage.is_pretend = True
        return result


def is_on_device_arg(item):
    return isinstance(item, Tensor) and is_on_device(item)


class _Operations(DispatchMode):
    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            result, device, name = op(*args, **kwargs or {}), self.device, op.overloadpacket.__name__
            inputs = tensors_in((args, kwargs))
            # None means that no Python call led here, as in a backward pass that the recorder started.
            is_led = not inputs or any(map(is_on_device, inputs))
            if not (is_led and name != "lift_fresh" if device.is_running is None else device.is_running):
                return result
            if self._waits(name, args) and is_on_device(inputs[0]):
                device.wait(name)
            given = {id(storage): storage for storage in map(_storage, inputs)}
            made = [(tensor, _storage(tensor)) for tensor in tensors_in(result)]
            for _, storage in made:
                if id(storage) not in given:
                    storage.is_pretend = True
            if device.graph is not None and (
                op._schema.is_mutable or any(id(s) not in given for _, s in made)
            ):
                device.graph.steps.append((op, args, kwargs or {}, result))
            return result

    def _waits(self, name, args):
        if name in ("index", "index_put_", "index_put"):
            # A number is put through one mask by masked_fill.
            is_fill = name != "index" and args[2].numel() == 1 and len(args[1]) == 1
            return not is_fill and any(index.dtype == torch.bool for index in tensors_in(args[1]))
        if self.device.library != "cusolver" and (name in BY_LU or name == "cholesky_solve"):
            batch = max(tensor.shape[:-2].numel() for tensor in tensors_in(args))
            return min(batch, args[0].shape[-1]) > 16 if name in BY_LU else batch > 1
        return name in READS


class Graph:
    def __init__(self, device):
        self.device, self.steps = device, []

    def capture_begin(self, **options):
        assert not torch.is_inference_mode_enabled(), (
            "Later captures could not write to the generator's state."
        )
        self.device.graph = self

    def capture_end(self):
        self.device.graph = None

    def replay(self):
        assert self.device.graph is None, "A graph cannot be launched during a capture."
        with torch._C.DisableTorchFunction(), torch.inference_mode():
            for op, args, kwargs, old in self.steps:
                new = op(*args, **kwargs)
                for kept, fresh in zip(tensors_in(old), tensors_in(new), strict=True):
                    if kept.data_ptr() != fresh.data_ptr():
                        kept.copy_(fresh)


class PretendCuda(contextlib.ExitStack):
    """`waits` lists what made the host wait, with the package's function that asked."""

    def __init__(self, memory=2**36):
        super().__init__()
        self.waits, self.memory, self.is_running, self.graph, self.library = (
            [],
            memory,
            None,
            None,
            "default",
        )

    def wait(self, name):
        if self.graph is not None:
            raise RuntimeError(f"CUDA error: {name} is not permitted when stream is capturing")
        frame = sys._getframe()
        while frame.f_back and not frame.f_globals.get("__name__", "").startswith("torchmanifold_bayes"):
            frame = frame.f_back
        self.waits.append(f"{name} in {frame.f_code.co_qualname}")

    def _prefer(self, library=None):
        self.library = library or self.library
        return self.library

    def __enter__(self):
        super().__enter__()
        # An optimiser would import this later, and it takes stock of the functions that are replaced here.
        torch._dynamo.trace_rules.get_torch_obj_rule_map()
        stream, nothing = mock.Mock(), lambda *_, **__: contextlib.nullcontext()
        fork = torch.random.fork_rng
        patches = {
            "torch.cuda": {
                **dict.fromkeys(("current_stream", "Stream"), lambda *_: stream),
                **dict.fromkeys(("stream", "device", "manual_seed", "synchronize"), nothing),
                **dict.fromkeys(("memory_reserved", "memory_allocated"), lambda *_: 0),
                "mem_get_info": lambda *_: (self.memory, self.memory),
                "CUDAGraph": lambda: Graph(self),
            },
            "torch.backends.cuda": {"preferred_linalg_library": self._prefer},
            "torch.random": {"fork_rng": lambda **_: fork([])},
            **dict.fromkeys(
                ("torch", "torchmanifold_bayes._random", "torchmanifold_bayes.models.base"),
                {"Generator": Generator},
            ),
        }
        for module, replacements in patches.items():
            self.enter_context(mock.patch.multiple(sys.modules[module], **replacements))
        for kept in (_constants._kept, cuda_graphs._side_stream):
            kept.cache_clear()
            self.callback(kept.cache_clear)
        self.enter_context(_Functions(self))
        self.enter_context(_Operations(self))
        return self
