"""A stand-in for a GPU: a device that computes on the CPU, keeps CUDA's rules, and counts what would be slow there.

    with stand_in() as counts:
        hvs(model, y.to(DEVICE))
    counts.launches.total(), counts.reads.total()

Its tensors say that they are on torch's `meta` device, which every build has, and each hides a CPU tensor that holds
its numbers. As on CUDA, an operator refuses tensors from both devices, except for copies, CPU tensors without axes,
and CPU indices into a tensor on the device. NumPy refuses its tensors, and a generator serves only its own device.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest import mock

import torch
import torch._dynamo  # a dispatch mode loads it, and it must not meet the replacements of `stand_in`
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

DEVICE = torch.device("meta")
_CPU = torch.device("cpu")
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd

# Operators that only reserve memory or describe a tensor, besides the views.
_NO_LAUNCH = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "resize_"),
    *("_nnz", "sparse_dim", "dense_dim", "is_coalesced", "_coalesced_", "_sparse_coo_tensor_with_dims_and_tensors"),
}
# Operators that wait for the device, besides those that torch tags as depending on the data.
_READS = {"_linalg_check_errors", "_coalesce", "_to_sparse", "_to_sparse_csr", "_linalg_eigh", "_linalg_svd"}
_DEPENDS_ON_DATA = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class Counts:
    """What the device was asked for, by the operator's name."""

    launches: Counter = field(default_factory=Counter)  # operators that compute; a GPU runs a kernel or more for each
    reads: Counter = field(default_factory=Counter)  # the host waits for a value, or for a shape that depends on values
    uploads: Counter = field(default_factory=Counter)  # copies from the host

    def clear(self):
        for counter in (self.launches, self.reads, self.uploads):
            counter.clear()


class OnDevice(torch.Tensor):
    """A tensor on the stand-in. `hidden` is the CPU tensor with its numbers."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, hidden):
        if hidden.layout == torch.strided:
            tensor = cls._make_wrapper_subclass(
                cls, hidden.shape, hidden.stride(), hidden.storage_offset(), dtype=hidden.dtype, device=DEVICE
            )
        else:
            with _disable_current_modes():
                shell = torch.empty(hidden.shape, dtype=hidden.dtype, layout=torch.sparse_coo, device=DEVICE)
                if hidden.layout != torch.sparse_coo:
                    shell = hidden.to(DEVICE)
                tensor = cls._make_subclass(cls, shell)
        tensor.hidden = hidden
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        raise RuntimeError("A tensor on the stand-in device was used outside `with stand_in()`.")

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, value):  # by which a module converts its parameters
        torch.Tensor.data.__set__(self, value)
        self.hidden = value.hidden

    def __repr__(self):
        return f"OnDevice({self.hidden!r})"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def __format__(self, specification):
        return format(self.detach().cpu(), specification)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a tensor on the stand-in device to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    # torch would make tensors of these lists and arrays on `meta` itself, and so lose their numbers.

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=DEVICE)

    def __getitem__(self, index):
        return super().__getitem__(_with_tensors(index))

    def __setitem__(self, index, value):
        if not torch.is_tensor(value):
            value = torch.tensor(value, dtype=self.dtype, device=_CPU)
        super().__setitem__(_with_tensors(index), value)


def _with_tensors(index):
    """An index whose lists and arrays are CPU tensors."""
    if isinstance(index, tuple):
        return tuple(_with_tensors(part) for part in index)
    is_sequence = isinstance(index, list | range) or (not torch.is_tensor(index) and getattr(index, "ndim", 0))
    return torch.as_tensor(index, dtype=None if len(index) else torch.int64, device=_CPU) if is_sequence else index


def _is_stand_in(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _mapped(function, value):
    """`value` with `function` applied to each tensor in its lists, tuples and dicts."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, entry) for entry in value])
    if isinstance(value, dict):
        return {name: _mapped(function, entry) for name, entry in value.items()}
    return value


def _hidden(tensor):
    if isinstance(tensor, OnDevice):
        return tensor.hidden
    assert not tensor.is_meta, "This tensor was made in a way that the stand-in does not know, and has no numbers."
    return tensor


def _refuse_mixing(name, operator, args, tensors):
    """Raise as CUDA does, if an operator with a tensor on the device also has one on the CPU that it may not have."""
    on_host = [tensor for tensor in tensors if not isinstance(tensor, OnDevice)]
    if name == "copy_" or not on_host:
        return
    if name in _INDEXING and isinstance(args[0], OnDevice):
        on_host = [tensor for tensor in on_host if not any(tensor is index for index in args[1])]
    is_written = operator._schema.is_mutable and name.endswith("_")
    if any(tensor.ndim or (is_written and tensor is args[0]) for tensor in on_host):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got the stand-in and cpu.")


def _waits(name, operator, args):
    """Whether the host must wait for the device to finish an operator."""
    if name in _INDEXING:  # only a mask makes a shape depend on the data
        return any(isinstance(index, OnDevice) and index.dtype == torch.bool for index in args[1])
    return name in _READS or not _DEPENDS_ON_DATA.isdisjoint(operator.tags)


class _Dispatcher(TorchDispatchMode):
    """Runs each operator on the hidden tensors, after checking and counting it."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = []
        _mapped(tensors.append, (args, kwargs))
        from_device = any(isinstance(tensor, OnDevice) for tensor in tensors)
        to_device = _is_stand_in(kwargs["device"]) if kwargs.get("device") else from_device
        if operator.has_kernel_for_dispatch_key(_COMPOSITE):  # inference mode leaves these whole
            with self:
                return operator._op_dk(_COMPOSITE, *args, **kwargs)
        generator = kwargs.get("generator")
        if generator is not None and (generator._cdata in _GENERATORS_ON_DEVICE) != to_device:
            raise RuntimeError("Expected a generator on the device of the result.")
        if not (from_device or to_device):
            return operator(*args, **kwargs)

        name = operator.__name__.partition(".")[0]
        if name == "copy_":
            to_device, from_device = (isinstance(tensor, OnDevice) for tensor in args[:2])
        elif from_device:
            _refuse_mixing(name, operator, args, tensors)
        self._count(name, operator, args, from_device, to_device)

        if kwargs.get("device"):
            kwargs = kwargs | {"device": _CPU}
        results = operator(*_mapped(_hidden, args), **_mapped(_hidden, kwargs))
        return _mapped(lambda result: _shown(result, operator, tensors), results) if to_device else results

    def _count(self, name, operator, args, from_device, to_device):
        if name in ("copy_", "_to_copy") and from_device != to_device:
            if from_device:
                self.counts.reads[name] += 1
            else:
                self.counts.uploads[name] += 1
        elif _waits(name, operator, args):
            self.counts.reads[name] += 1
        elif not (operator.is_view or name in _NO_LAUNCH or torch.Tag.inplace_view in operator.tags):
            self.counts.launches[name] += 1


def _shown(result, operator, inputs):
    """The tensor on the device for an operator's hidden result. It is an input, if the operator wrote to that."""
    if operator.is_view:
        with torch.inference_mode(inputs[0].is_inference()):  # a view is of the kind of its base
            return OnDevice(result.resolve_conj())  # hidden operators would overlook a lazy conjugate
    for tensor in inputs:
        if operator._schema.is_mutable and getattr(tensor, "hidden", None) is result:
            if result.layout == torch.strided and (tensor.shape, tensor.stride()) != (result.shape, result.stride()):
                with torch._C._DisableTorchDispatch():
                    tensor.resize_(result.untyped_storage().nbytes() // result.element_size())
                    tensor.as_strided_(result.shape, result.stride(), result.storage_offset())
            return tensor
    return OnDevice(result)


def _through_the_host(make):
    """`torch.tensor` or `torch.as_tensor`, made to copy to the stand-in as it would to a GPU."""

    def patched(data, dtype=None, device=None, **options):
        if torch.is_tensor(data) or not _is_stand_in(device or torch.empty(0).device):
            return make(data, dtype=dtype, device=device, **options)
        on_device = make(data, dtype=dtype, device=_CPU).to(DEVICE)
        return on_device.requires_grad_(options.get("requires_grad", False))

    return patched


def _sparse_csr_tensor(starts, columns, values, size, *, make=torch.sparse_csr_tensor, **options):
    """`torch.sparse_csr_tensor`, which does not pass the dispatcher."""
    parts = (starts, columns, values)
    if not any(isinstance(part, OnDevice) for part in parts):
        return make(*parts, size, **options)
    assert all(isinstance(part, OnDevice) for part in parts), "The parts of a CSR tensor are on two devices."
    return OnDevice(make(*(part.hidden for part in parts), size, device=_CPU, check_invariants=True))


_TorchGenerator = torch.Generator
_GENERATORS_ON_DEVICE = {}  # by their addresses, since an operator gets a new Python object for the same generator


class _AnyGenerator(type(_TorchGenerator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _TorchGenerator)


class _Generator(_TorchGenerator, metaclass=_AnyGenerator):
    """A CPU generator that may say that it is on the stand-in."""

    def __new__(cls, device=_CPU):
        return super().__new__(cls)

    def __init__(self, device=_CPU):
        self._device = torch.device(device)
        if _is_stand_in(device):
            _GENERATORS_ON_DEVICE[self._cdata] = self

    @property
    def device(self):
        return self._device


@contextmanager
def stand_in():
    """Make `DEVICE` work in this thread, and yield the `Counts` of what it is asked for."""
    replacements = {
        "tensor": _through_the_host(torch.tensor),
        "as_tensor": _through_the_host(torch.as_tensor),
        "sparse_csr_tensor": _sparse_csr_tensor,
        "Generator": _Generator,
    }
    with _CPU:
        torch.empty(0)  # torch lists its constructors once, here, and must find its own
    counts = Counts()
    with ExitStack() as stack:
        stack.enter_context(_Dispatcher(counts))
        stack.enter_context(mock.patch.multiple(torch, **replacements))
        yield counts
