"""A device called "standin" that holds values, in plain tensors, and is as strict as a GPU.

It refuses mixed devices, CPU generators and ``.numpy()``. While ``state.has_float64`` is False it
also refuses float64, as MPS does. ``state.waits`` lists each line of torch_cutoff at which the host
would wait for a real device. Importing this registers a backend, which a process cannot undo.
"""

import sys
from types import SimpleNamespace

import torch
from torch import Tensor
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")

DEVICE, aten = torch.device("standin", 0), torch.ops.aten
CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
SET_STORAGE = aten.set_.source_Storage_storage_offset
READS = {"_local_scalar_dense", "nonzero", "_unique2", "masked_select", "equal", "bincount"}
INDEXING = {"index", "index_put_", "_index_put_impl_"}  # their indices may lie on the CPU
TAKE_SCALARS = {"fill_", "masked_fill_", *INDEXING}  # as the pointwise operators do
NO_FLOAT64 = "Cannot convert a standin Tensor to float64, as on MPS."

state = SimpleNamespace(has_float64=True, waits=[])


def is_ours(tensor):
    return not tensor.is_cpu and tensor.device.type == DEVICE.type


def on_host(tensor):
    """A CPU tensor over the same memory."""
    if not is_ours(tensor):
        return tensor
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    host = torch.empty(0, dtype=tensor.dtype, device="cpu")
    return host.set_(tensor.untyped_storage().host, *layout)


def as_storage(host):
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, host.nbytes())
    storage.host = host
    return storage


def on_device(host, tensor=None):
    if host.dtype == torch.float64 and not state.has_float64:
        raise TypeError(NO_FLOAT64)
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype) if tensor is None else tensor
    layout = host.storage_offset(), host.shape, host.stride()
    return SET_STORAGE.redispatch(CPU, tensor, as_storage(host.untyped_storage()), *layout)


def note_wait(cause):
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("torch_cutoff"):
        frame = frame.f_back
    if frame:
        state.waits.append(f"{frame.f_globals['__name__']}:{frame.f_lineno} {cause}")


def check_inputs(op, tensors, indices, keywords):
    takes_scalars = torch.Tag.pointwise in op.tags or op._opname in TAKE_SCALARS
    for tensor in tensors:
        is_index = any(tensor is index for index in indices)
        if not (is_ours(tensor) or is_index or (takes_scalars and tensor.ndim == 0)):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {op}.")
    if keywords.get("generator") is not None:
        raise RuntimeError(f"Expected a 'standin' generator but found 'cpu', in {op}.")


def map_tensors(function, value):
    """For an operator's arguments or results. torch's pytree would take most of the tests' time."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        items = [map_tensors(function, item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, dict):
        return {key: map_tensors(function, item) for key, item in value.items()}
    return value


def run(op, *args, **keywords):
    """Any operator, by the CPU's own kernel."""
    name, tensors = op._opname, []
    map_tensors(tensors.append, (args, keywords))
    indices = [index for index in args[1] if index is not None] if name in INDEXING else []
    check_inputs(op, tensors, indices, keywords)
    if name in READS or any(index.dtype == torch.bool or index.is_cpu for index in indices):
        note_wait(name)
    hosts = {id(tensor): on_host(tensor) for tensor in tensors}
    given = {id(hosts[id(tensor)]): tensor for tensor in tensors}
    args, keywords = map_tensors(lambda tensor: hosts[id(tensor)], (args, keywords))

    def back(host):
        own = given.get(id(host))  # an operator that works in place returns its argument
        if own is not None and not is_ours(own):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {op}.")
        return own if own is not None and own.shape == host.shape else on_device(host, own)

    call = op.overloadpacket if name == "remainder" else op  # its number arrives unwrapped
    result = call(*args, **keywords | ({"device": "cpu"} if "device" in keywords else {}))
    return map_tensors(back, result)


def copy(source, target, non_blocking=False):
    if is_ours(source) != is_ours(target):
        note_wait("copy to device" if is_ours(target) else "copy to host")
    # Nor may we count on MPS to widen on the way out.
    if is_ours(source) and target.dtype == torch.float64 and not state.has_float64:
        raise TypeError(NO_FLOAT64)
    on_host(target).copy_(on_host(source))
    return target


def clone_storage(storage, clone=torch.UntypedStorage.clone):
    """For ``deepcopy``: the backend has no allocator."""
    return as_storage(clone(storage.host)) if hasattr(storage, "host") else clone(storage)


library, fallback = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
fallback.fallback(run, "PrivateUse1")
library.impl("_copy_from", copy, "PrivateUse1")
for view in (aten.as_strided.default, aten.view.default, aten._reshape_alias.default, SET_STORAGE):
    library.impl(view, lambda *args, view=view: view.redispatch(CPU, *args), "PrivateUse1")
torch.UntypedStorage.clone = clone_storage
