"""A device named "pretend" that computes on the CPU, and is as strict as a GPU.

It refuses to mix with CPU tensors, can refuse float64, and counts operations and waits. Importing
this claims torch's one private back end, so it needs a process of its own.
"""

import contextlib
import functools
import sys
import types
from collections import Counter

import torch
from torch.utils import backend_registration as registration
from torch.utils._mode_utils import no_dispatch

from torchcnl import _backends
from torchcnl._autograd import tracing
from torchcnl._backends import native

from ..cuda_host import launches

aten = torch.ops.aten
state = types.SimpleNamespace(
    float64=True, kernel=True, operations=Counter(), waits=Counter(), in_float64=Counter()
)
_DOUBLE = torch.float64, torch.complex128
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Their results' values or sizes go to the host. So does the error code of a decomposition.
_READING = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero", "masked_select", "bincount"}
_READING |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors"}
_READING |= {"_linalg_svd", "_linalg_eigh", "linalg_eig", "linalg_lstsq", "linalg_pinv"}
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
        if not state.float64 and values.dtype in _DOUBLE:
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
        counts = not (operator.is_view or "empty" in name or name == "_unsafe_view")
        state.operations[name] += counts
        state.in_float64[name] += counts and any(t.dtype in _DOUBLE and t.dim() for t in tensors)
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


def _run(name, like, *arguments):
    """The CPU kernel in the CUDA one's place: as many launches, and no word of the outcome."""
    if like.device != DEVICE:
        return _on_host(name, like, *arguments)
    if not all(isinstance(t, Remote) for t in arguments if torch.is_tensor(t)):
        raise RuntimeError(f"the kernel {name} got a CPU tensor")
    count = launches.of(name, arguments)
    state.operations["kernel"] += count
    state.in_float64["kernel"] += count * (like.dtype in _DOUBLE)
    held = [t.contiguous().held if torch.is_tensor(t) else t for t in arguments]
    _on_host(name, like.held, *held)
    return False


def _select(name, device):
    has_kernel = name == "auto" and device.type == "pretend" and state.kernel
    return native if has_kernel else _real_select(name, device)


def _replace(name, real, stand_in):
    for module in [module for key, module in sys.modules.items() if key.startswith("torchcnl")]:
        if vars(module).get(name) is real:
            setattr(module, name, stand_in)


_on_host, _real_select, _is_plain = native.run, _backends.select, tracing.is_plain_eager
native.run, native.module_for = _run, lambda tensor: native._load("cpu")
_replace("select", _real_select, _select)
# A GPU's tensors are plain ones, so every cache and short cut that they take is taken here.
_replace("is_plain_eager", _is_plain, lambda tensor: _is_plain(_held(tensor)))


def count(step):
    """The operations and waits of one call."""
    for counter in (state.operations, state.waits, state.in_float64):
        counter.clear()
    step()
    return state.operations.total(), +state.waits


@contextlib.contextmanager
def without_float64():
    state.float64 = False
    try:
        yield
    finally:
        state.float64 = True
