"""A device named "pretend" that computes on the CPU, and is as strict as a GPU.

It refuses to mix with CPU tensors, can refuse float64, and counts operations and waits. Importing
this claims torch's one private back end, so it needs a process of its own.
"""

import contextlib
import functools
import types
from collections import Counter

import torch
from torch.utils import backend_registration as registration
from torch.utils._mode_utils import no_dispatch

from torchcnl import _backends
from torchcnl._autograd import functions
from torchcnl._backends import native
from torchcnl._backends.problem import Problem

aten = torch.ops.aten
state = types.SimpleNamespace(float64=True, operations=Counter(), waits=Counter())
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_READING = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero", "masked_select"}
_TAKE_HOST_SCALARS = {"where", "fill_", "masked_fill", "masked_fill_"}
_FACTORIES = (
    "empty.memory_format empty_strided arange arange.start arange.start_step arange.start_out eye "
    "eye.m linspace logspace zeros ones full scalar_tensor rand randn randint randint.low randperm"
)


class _Module(registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


registration._setup_privateuseone_for_python_backend("pretend", _Module())
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("pretend", 0)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if not state.float64 and values.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        self.held = values
        return self

    @classmethod
    def __torch_dispatch__(cls, operator, _, arguments=(), options=None):
        return _dispatch(operator, *arguments, **(options or {}))

    def __repr__(self):
        return f"Remote({self.held})"

    def __format__(self, style):
        return format(self.cpu(), style)

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        is_parameter = isinstance(self, torch.nn.Parameter)
        return memo.setdefault(
            id(self), torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin
        )


def _held(value):
    return value.held if isinstance(value, Remote) else value


def _each(function, value):
    """Over the tensors of an operator's arguments; far quicker than torch's general pytrees."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: _each(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)([_each(function, item) for item in value])
    return value


def _police(operator, name, arguments, options, local):
    """Raises where CUDA would. Returns whether CUDA would wait."""
    if options.get("generator") is not None:
        raise RuntimeError(f"{operator} got a CPU generator")
    if name == "copy_":
        return bool(local) and not any(arguments[2:])
    if name in _INDEXING:
        values = arguments[2] if name != "index" else None
        if not isinstance(arguments[0], Remote) or any(values is t and t.dim() for t in local):
            raise RuntimeError(f"{operator} mixes devices")
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    written = options.get("out", arguments[0] if name.endswith("_") else None)
    lenient = torch.Tag.pointwise in operator.tags or name in _TAKE_HOST_SCALARS
    if any(t.dim() or not lenient or t is written for t in local):
        raise RuntimeError(f"{operator} mixes devices")
    return name in _READING


def _dispatch(operator, *arguments, **options):
    with torch._C.DisableTorchFunction():
        name = operator.overloadpacket.__name__
        tensors = []
        inner, settings = _each(lambda t: tensors.append(t) or _held(t), (arguments, options))
        local = [t for t in tensors if not isinstance(t, Remote)]
        stays = options.get("device") is None or torch.device(options["device"]).type == "pretend"
        state.waits[name] += _police(operator, name, arguments, options, local) or not stays
        state.operations[name] += not (operator.is_view or "empty" in name)
        if name in ("_conj", "_neg_view"):  # a wrapper cannot carry their lazy bits
            return Remote(
                (torch.conj_physical if name == "_conj" else torch.neg)(arguments[0].held)
            )
        if options.get("device") is not None:
            settings["device"] = torch.device("cpu")
        given = {id(_held(t)): t for t in tensors} if operator._schema.is_mutable else {}

        def wrap(result):
            outer = given.get(id(result))
            if outer is None:
                return Remote(result) if stays else result
            if outer.shape != result.shape:  # the wrapper's own shape must follow
                with no_dispatch(), torch._C._PreserveDispatchKeyGuard():
                    torch._C._set_meta_in_tls_dispatch_include(True)
                    operator(*arguments, **options)
            return outer

        return _each(wrap, operator(*inner, **settings))


_library = torch.library.Library("aten", "IMPL")
for _name in _FACTORIES.split():
    _operator = functools.reduce(getattr, f"{_name}.default".split(".")[:2], aten)
    _library.impl(_name, functools.partial(_dispatch, _operator), "PrivateUse1")
_library.impl(
    "_copy_from",
    lambda source, target, eager=False: _dispatch(aten.copy_.default, target, source, eager),
    "PrivateUse1",
)


class _Kernel:
    """The CPU kernel in the CUDA one's place: as many launches, and no word of the outcome."""

    @staticmethod
    def solve(problem, guess=None):
        state.operations["kernel"] += 2
        G, status, _ = native.solve(Problem._make(map(_held, problem)), _held(guess))
        return Remote(G), Remote(status), False

    @staticmethod
    def backward(problem, *tensors):
        state.operations["kernel"] += 4
        found = native.backward(Problem._make(map(_held, problem)), *map(_held, tensors))
        return tuple(map(Remote, found))


_select, _is_plain = _backends.select, functions.is_plain_eager
_backends.select = lambda name, device: (
    _Kernel if name == "auto" and device.type == "pretend" else _select(name, device)
)
functions.is_plain_eager = lambda tensor: _is_plain(_held(tensor))


@contextlib.contextmanager
def without_float64():
    state.float64 = False
    try:
        yield
    finally:
        state.float64 = True
